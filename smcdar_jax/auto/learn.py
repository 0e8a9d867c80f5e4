"""Learn: follow the emulator down in temperature, testing it on a small batch at every step."""

from dataclasses import dataclass

import numpy as np

from smcdar_jax.auto.explore import SKETCH
from smcdar_jax.auto.frontier import evaluate_frontier
from smcdar_jax.auto.guide import Guide
from smcdar_jax.auto.learner import Learner
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import POSTERIOR, Population, Powers, Target
from smcdar_jax.core.weights import effective_share, highest_power, log_mean
from smcdar_jax.kernels.stage import Moves, Place, Step

FIRST_TEST = 48  # random explorers in a test; half as many again come from the frontier
_NETWORK_TEST = 256  # a network takes long to fit, and learns little from a few more examples
_GROWTH = 0.3  # a test's size, over what has been spent at its temperature
# The effective share of a test's weights for the emulator to lead on: at first, and at the least.
_FIRST_PASS, _LEAST_PASS = 0.7, 0.35
_HASTE = 300  # evaluations at one temperature, after which the least will do
_MAX_OFFSET = 1.5  # in the log of their mean, which shows a guide that is wrong throughout


@dataclass
class LearnState:
    tested: np.ndarray | None = None  # the log-likelihood at the latest random draws
    trusted: Guide | None = None  # the last to pass its test short of the posterior
    trusted_seams: np.ndarray | None = None


def efficiency(surprise: np.ndarray) -> float:
    """The share of a guide's draws that count, given log(target / guide) at some."""
    share = effective_share(surprise)
    is_level = share and abs(log_mean(surprise)) < _MAX_OFFSET
    return share if is_level else 0.0


def batch_size(guide: Guide, spent: int) -> int:
    return max(_NETWORK_TEST if guide.emulator.has_network else FIRST_TEST, int(_GROWTH * spent))


def learn(learner: Learner, state: LearnState, goal: float, patience: int) -> Step | None:
    """One step in temperature, up to `goal`. None if `patience` evaluations do not secure it."""
    workshop, ledger, explorers = learner.workshop, learner.workshop.ledger, learner.state.explorers
    assert explorers is not None and state.tested is not None
    powers = _next_powers(explorers.powers, state.tested, goal, workshop.method.ess_fraction)
    before, earlier, has_climbed = ledger.num_full, np.empty(0), False
    for rounds in range(1, workshop.method.max_cycles + 1):
        if (spent := ledger.num_full - before) >= patience:
            break
        guide, (points, log_mass), at_rest = learner.refit(powers, SKETCH)
        surprise, values = learner.surprise(guide, points.rows(slice(FIRST_TEST)))
        if learner.is_mirage(surprise):
            continue
        if (size := batch_size(guide, spent)) > FIRST_TEST:
            more = learner.surprise(guide, points.rows(slice(FIRST_TEST, size)))
            surprise, values = np.append(surprise, more[0]), np.append(values, more[1])
        evaluate_frontier(learner.explorer, guide, points.rows(slice(-768, None)), size // 2)
        share = efficiency(surprise)
        if (at_rest or spent > 2 * _HASTE) and share >= np.interp(
            spent, [0, _HASTE], [_FIRST_PASS, _LEAST_PASS]
        ):
            # A test can pass by luck, so to be fallen back on takes the one before it too.
            if powers != POSTERIOR and efficiency(np.append(earlier, surprise)) >= _LEAST_PASS:
                state.trusted, state.trusted_seams = guide, workshop.base.seams
            state.tested = values
            modes = int(np.count_nonzero(guide.mixture.weights))
            moves = Moves(learner.explorer.step_size(guide), rounds, 1.0, share, share, 1.0, modes)
            return Step(_place(learner, log_mass.value), share * len(points.position), moves)
        earlier = surprise
        if not has_climbed and spent > 2 * _HASTE:
            has_climbed, start = True, ledger.num_full
            found = np.isfinite(learner.follow_leads(guide, log_mass.value, _HASTE))
            # Climbs teach the emulator nothing, and with a new peak its work begins again.
            before += ledger.num_full - (before if found else start)
    return None


def _next_powers(powers: Powers, tested: np.ndarray, goal: float, share: float) -> Powers:
    """Real values choose the step: the emulator's small errors would pass for a slope."""
    destination = Powers(powers.initial * (1 - goal) / (1 - powers.likelihood), 0.0, goal)
    return powers.towards(destination, highest_power((goal - powers.likelihood) * tested, share))


def _place(learner: Learner, log_mass: float) -> Place:
    """The explorers as particles, with the emulator for their surrogate."""
    explorers = learner.state.explorers
    assert explorers is not None
    initial, _, temperature = explorers.powers
    with np.errstate(over="ignore"):
        values = explorers.emulated / temperature
    unknown = np.full(len(values), np.nan)
    return Place(
        Population(explorers.position, explorers.log_prior, explorers.log_initial, values, unknown),
        Target(Powers(initial, temperature, 0.0), 0.0),
        PathEvidence.start(len(values))._replace(log_evidence=log_mass),
    )
