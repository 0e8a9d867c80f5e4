"""Learn: follow the emulator down in temperature, testing it on a small batch at every step."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore import SKETCH
from smcdar_jax.auto.frontier import frontier
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import POSTERIOR, Population, Powers, Target
from smcdar_jax.core.weights import effective_share, highest_power, log_mean
from smcdar_jax.kernels.stage import Moves, Place, Step

# The effective share of a test's weights for the emulator to lead on: at first, and at the least.
_FIRST_PASS, _LEAST_PASS = 0.7, 0.35
_UNTESTED_PASS = 0.85  # the same, of foreseen errors, for it to lead on with no test
_WANDERERS = 768  # explorers among which the frontier is sought, at the least
_HASTE = 300  # evaluations at one temperature, after which the least will do
_MAX_OFFSET = 1.5  # in the log of their mean, which shows a guide that is wrong throughout


@dataclass
class LearnState:
    tested: np.ndarray | None = None  # the log-likelihood at the latest random draws, if enough
    trusted: Guide | None = None  # the last to pass its test short of the posterior
    trusted_seams: np.ndarray | None = None


def efficiency(surprise: np.ndarray) -> float:
    """The share of a guide's draws that count, given log(target / guide) at some."""
    share = effective_share(surprise)
    is_level = share and abs(log_mean(surprise)) < _MAX_OFFSET
    return share if is_level else 0.0


class Tested(NamedTuple):
    surprise: np.ndarray  # log(target / guide)
    values: np.ndarray  # the log-likelihood


def try_guide(
    learner: Learner, guide: Guide, points: Scored, tests: int, far: int
) -> Tested | None:
    """Test the guide on some of its draws, and evaluate its frontier. None if it is a mirage."""
    ledger, tested = learner.workshop.ledger, points.rows(slice(tests))

    def chosen() -> np.ndarray:
        return frontier(
            learner.explorer, guide, points.rows(slice(-max(_WANDERERS, 2 * far), None)), far
        )

    if together := learner.plan.round_size is not None:
        ledger.log_likelihood_once(np.vstack([tested.position, chosen()]))
    if learner.is_mirage(learner.surprise(guide, tested.rows(slice(FULL_TEST)))[0]):
        return None
    outcome = Tested(*learner.surprise(guide, tested))
    if not together:
        ledger.log_likelihood_once(chosen())
    return outcome


def learn(learner: Learner, state: LearnState, goal: float, patience: float) -> Step | None:
    """One step in temperature, up to `goal`. None if `patience` evaluations do not secure it.

    With no end to its patience, it moves on once the stage has had its share of the budget.
    """
    workshop, ledger, plan = learner.workshop, learner.workshop.ledger, learner.plan
    explorers, most = learner.state.explorers, workshop.method.max_cycles
    assert explorers is not None
    values = state.tested
    if values is None:
        values = explorers.emulated / explorers.powers.likelihood
    powers = _next_powers(explorers.powers, values, goal, workshop.method.ess_fraction)
    before, earlier, has_climbed = ledger.num_full, np.empty(0), False
    allowance = plan.stage_allowance if patience == math.inf else math.inf
    for rounds in range(1, most + 1):
        if (spent := ledger.num_full - before) >= patience:
            break
        guide, (points, log_mass), at_rest, foreseen = learner.refit(powers, SKETCH)
        is_last = patience == math.inf and (rounds == most or not plan.spare)
        if is_last or (foreseen is not None and at_rest and efficiency(foreseen) >= _UNTESTED_PASS):
            surprise, state.tested = np.zeros(1) if foreseen is None else foreseen, None
            learner.gain_trust()
            return _passed(learner, state, log_mass.value, rounds, surprise, surprise)
        if (
            tested := try_guide(learner, guide, points, *plan.round(guide, spent, allowance))
        ) is None:
            continue
        bar = np.interp(spent, [0, _HASTE], [_FIRST_PASS, _LEAST_PASS])
        is_good = (at_rest or spent > 2 * _HASTE) and efficiency(tested.surprise) >= bar
        if is_good or ledger.num_full - before >= allowance:
            state.tested = tested.values if len(tested.values) >= FULL_TEST else None
            both = np.append(earlier, tested.surprise)
            return _passed(learner, state, log_mass.value, rounds, tested.surprise, both)
        earlier = tested.surprise
        if not has_climbed and spent > 2 * _HASTE:
            has_climbed, start = True, ledger.num_full
            found = np.isfinite(learner.follow_leads(guide, log_mass.value, _HASTE))
            # Climbs teach the emulator nothing, and with a new peak its work begins again.
            before += ledger.num_full - (before if found else start)
    return None


def _passed(
    learner: Learner,
    state: LearnState,
    log_mass: float,
    rounds: int,
    surprise: np.ndarray,
    with_earlier: np.ndarray,
) -> Step:
    guide, share = learner.state.guide, efficiency(surprise)
    assert guide is not None
    # A test can pass by luck, so to be fallen back on takes the one before it too.
    if guide.powers != POSTERIOR and efficiency(with_earlier) >= _LEAST_PASS:
        state.trusted, state.trusted_seams = guide, learner.workshop.base.seams
    modes = int(np.count_nonzero(guide.mixture.weights))
    moves = Moves(learner.explorer.step_size(guide), rounds, 1.0, share, share, 1.0, modes)
    return Step(_place(learner, log_mass), share * learner.explorer.size, moves)


def _next_powers(powers: Powers, tested: np.ndarray, goal: float, share: float) -> Powers:
    """Real values are better for this: the emulator's small errors would pass for a slope."""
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
