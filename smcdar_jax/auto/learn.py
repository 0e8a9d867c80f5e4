"""Learn: follow the emulator towards the posterior, testing it on a small batch at every step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.effort import PROPOSE, SKETCH
from smcdar_jax.auto.explore import Draws
from smcdar_jax.auto.frontier import frontier
from smcdar_jax.auto.guide import UNBOUNDED, Guide, Scored, log_target
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.auto.teacher import GOOD_FORESIGHT, StandIn
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import POSTERIOR, Population, Powers, Target
from smcdar_jax.core.weights import effective_share, highest_power, log_mean
from smcdar_jax.evaluation.noise import JITTER
from smcdar_jax.kernels.stage import Place, Step

# The effective share of a test's weights for the emulator to lead on: at first, and at the least.
_FIRST_PASS, LEAST_PASS = 0.7, 0.35
_UNTEMPERED_PASS = 1.0  # with no earlier stage, only the frontier teaches the tails
_WANDERERS = 768  # explorers among which the frontier is sought, at the least
_NOISE_DOUBT = 1.15  # noise is measured roughly, and blaming the emulator for it gets nowhere
_HASTE = 300  # evaluations at one temperature, after which the least will do
_MAX_OFFSET = 1.5  # in the log of their mean, which shows a guide that is wrong throughout

Draw = Callable[[int], Scored]  # so many new draws of a guide


@dataclass
class LearnState:
    tested: np.ndarray | None = None  # the log-likelihood at the latest random draws
    trusted: Guide | None = None  # the last to pass its test short of the posterior
    trusted_seams: np.ndarray | None = None


def efficiency(log_weights: np.ndarray, noise: float = 0.0) -> float:
    """The share of a guide's draws that count, given log(target / guide) at some.

    With a random likelihood, it is what the share would be without noise of this sd.
    """
    log_weights = without_noise(log_weights, noise)
    share = effective_share(log_weights)
    is_level = share and abs(log_mean(log_weights)) < _MAX_OFFSET
    return share if is_level else 0.0


def without_noise(log_weights: np.ndarray, noise: float) -> np.ndarray:
    """Shrunk towards their centre, by as much as the noise could account for."""
    finite = log_weights[np.isfinite(log_weights)]
    if noise <= JITTER or len(finite) < 2:
        return log_weights
    centre, gaps = np.median(finite), np.minimum(abs(finite - np.median(finite)), 4 * noise)
    kept = max(1 - (_NOISE_DOUBT * noise) ** 2 / (np.mean(gaps**2) + 1e-100), 0) ** 0.5
    return log_weights - (1 - kept) * np.clip(log_weights - centre, -4 * noise, 4 * noise)


class Tested(NamedTuple):
    log_weights: np.ndarray  # log(target / guide)
    values: np.ndarray  # the log-likelihood
    is_false_peak: bool
    tried: int  # points, by the likelihood or by what stood in for it


def try_guide(learner: Learner, guide: Guide, draw: Draw, tried: int, allowance: float) -> Tested:
    """Test the guide on some of its draws, and evaluate its frontier.

    The round grows with the points `tried` at this temperature, and fits in the `allowance`.
    """
    if learner.stand_in is not None:
        return _try_cheaply(learner, learner.stand_in, guide, draw, tried)
    ledger, (tests, far) = learner.context.ledger, learner.plan.round(guide, tried, allowance)
    before, points = ledger.num_full, draw(tests)
    if together := learner.plan.round_size is not None:
        ledger.log_likelihood_once(
            np.vstack([points.position, _frontier(learner, guide, draw, far)])
        )
    log_weights, values = learner.weigh(guide, points.rows(slice(FULL_TEST)))
    is_false_peak = learner.is_false_peak(log_weights)
    if not is_false_peak or learner.state.teacher.follows_ridge:  # whose fits are dear
        log_weights, values = learner.weigh(guide, points)
        if not together:
            ledger.log_likelihood_once(_frontier(learner, guide, draw, far))
    return Tested(log_weights, values, is_false_peak, ledger.num_full - before)


def _try_cheaply(
    learner: Learner, stand_in: StandIn, guide: Guide, draw: Draw, tried: int
) -> Tested:
    tests, far, real = learner.plan.cheap_round(guide, tried, learner.context.cost_ratio)
    points = draw(tests)
    position = np.vstack([points.position, _frontier(learner, guide, draw, far)])
    values = stand_in(position)[:tests]
    rows = learner.context.generator.permutation(len(position))[:real]
    learner.context.ledger.log_likelihood_once(position[rows])
    log_weights = log_target(points, guide.powers, values) - points.log_guide
    return Tested(log_weights, values, learner.is_false_peak(log_weights), len(position))


def _frontier(learner: Learner, guide: Guide, draw: Draw, count: int) -> np.ndarray:
    if not count:
        return np.empty((0, learner.runner.space.dimension))
    return frontier(learner.explorer, guide, draw(max(_WANDERERS, 2 * count)), count)


def learn(learner: Learner, state: LearnState, goal: float, patience: float) -> Step | None:
    """One step in temperature, up to `goal`. None if `patience` evaluations do not secure it.

    With no end to its patience, it moves on once the stage has had its share of the budget.
    """
    context, ledger, plan = learner.context, learner.context.ledger, learner.plan
    explorers, most = learner.state.explorers, context.method.max_cycles
    assert explorers is not None and state.tested is not None
    powers = _next_powers(explorers.powers, state.tested, goal, context.method.ess_fraction)
    before, tried, earlier, has_climbed = ledger.num_full, 0, np.empty(0), False
    allowance = plan.stage_allowance if patience == math.inf else math.inf
    is_untempered = explorers.powers == POSTERIOR
    first_bar, effort = (_UNTEMPERED_PASS, PROPOSE) if is_untempered else (_FIRST_PASS, SKETCH)
    for rounds in range(1, most + 1):
        if ledger.num_full - before >= patience:
            break
        guide, exploration, at_rest, foreseen = learner.refit(powers, effort)
        (points, log_mass), draw = (
            exploration,
            Draws(learner.explorer, guide, exploration, effort).take,
        )
        is_last = patience == math.inf and (rounds == most or not plan.spare)
        if is_last or (
            foreseen is not None
            and at_rest
            and efficiency(foreseen, learner.noise) >= GOOD_FORESIGHT
        ):
            log_weights = np.zeros(1) if foreseen is None else foreseen
            state.tested = _predicted(learner, guide, points)
            learner.gain_trust()
            # Foresight sees no better fit beyond the explorers. Earlier runs have looked already.
            if guide.outputs is not None and not ledger.account.num_reused:
                ledger.log_likelihood_once(
                    _frontier(learner, guide, draw, plan.round(guide, 0, allowance)[1])
                )
            return _passed(learner, state, log_mass.value, rounds, log_weights, log_weights)
        tested = try_guide(learner, guide, draw, tried, allowance)
        bar, is_late = np.interp(tried, [0, _HASTE], [first_bar, LEAST_PASS]), tried > 2 * _HASTE
        tried += tested.tried
        if tested.is_false_peak:
            continue
        may_pass = at_rest or (is_late and not is_untempered)
        is_good = may_pass and efficiency(tested.log_weights, learner.noise) >= bar
        if is_good or ledger.num_full - before >= allowance:
            is_enough = len(tested.values) >= FULL_TEST
            state.tested = tested.values if is_enough else _predicted(learner, guide, points)
            both = np.append(earlier, tested.log_weights)
            return _passed(learner, state, log_mass.value, rounds, tested.log_weights, both)
        earlier = tested.log_weights
        if is_late and not (has_climbed or is_untempered) and ledger.num_full - before > 2 * _HASTE:
            has_climbed, start = True, ledger.num_full
            found = np.isfinite(learner.follow_leads(guide, log_mass.value, _HASTE))
            # Climbs teach the emulator nothing, and with a new peak its work begins again.
            before, tried = (
                (ledger.num_full, 0) if found else (before + ledger.num_full - start, tried)
            )
    return None


def _predicted(learner: Learner, guide: Guide, points: Scored) -> np.ndarray:
    """The emulator's log-likelihood at some explorers, for when too few have met the real one."""
    free = learner.runner.score(guide._replace(envelope=UNBOUNDED), points.position[:_WANDERERS])
    values = (free.log_guide - log_target(free, guide.powers, 0.0)) / guide.powers.likelihood
    values = values[np.isfinite(values)]
    # As in a real test, the top is no more than the best of a few dozen.
    return (
        np.minimum(values, np.quantile(values, 1 - 1 / FULL_TEST)) if len(values) else np.zeros(1)
    )


def _passed(
    learner: Learner,
    state: LearnState,
    log_mass: float,
    rounds: int,
    log_weights: np.ndarray,
    with_earlier: np.ndarray,
) -> Step:
    guide, share = learner.state.guide, efficiency(log_weights, learner.noise)
    assert guide is not None
    # A test can pass by luck, so to be fallen back on takes the one before it too.
    if guide.powers != POSTERIOR and efficiency(with_earlier, learner.noise) >= LEAST_PASS:
        state.trusted, state.trusted_seams = guide, learner.context.base.seams
    moves = learner.explorer.moves(guide, rounds, share, 1.0)
    return Step(_place(learner, log_mass), share * learner.explorer.size, moves)


def _next_powers(powers: Powers, tested: np.ndarray, goal: float, share: float) -> Powers:
    """Real values are better for this: the emulator's small errors would pass for a slope."""
    if powers == POSTERIOR:
        return powers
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
