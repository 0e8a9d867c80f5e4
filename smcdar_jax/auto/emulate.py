"""Emulate: when a budget cannot confirm the draws, spend it on the emulator, and then test that."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.effort import MEASURE, PROPOSE
from smcdar_jax.auto.explore import Draws
from smcdar_jax.auto.frontier import frontier
from smcdar_jax.auto.guide import Guide, Scored, log_target
from smcdar_jax.auto.learn import efficiency, try_guide
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.lost_mass import MAX_LOST, UNDERSTATEMENT, lost_share
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, PathEvidence, importance
from smcdar_jax.core.particles import POSTERIOR, Powers, Target, concatenated, distinct_share
from smcdar_jax.core.weights import effective_share, normalised
from smcdar_jax.evaluation.account import find_rows
from smcdar_jax.evaluation.ledger import AllowanceSpent
from smcdar_jax.kernels.stage import Place, Step
from smcdar_jax.results.records import EmulationTest

_SPARE = 1.2  # draws for each particle, since those on the envelope's floor are dropped
_FIRST_SHARE = 0.3  # of what is left, for the first correction of a surrogate
_SIEVED, _MOST_SIEVED = (
    0.4,
    8,
)  # the efficiency that will do with a stand-in; draws for each particle
_FIRST_LOOK = 1 / 3  # of the final test; if that shows a false peak, there is one more fit
_ONE_SD = 0.68  # the share of normal errors that are within it


class Emulated(NamedTuple):
    step: Step
    evidence: Estimate
    allowance: float  # the part of its error bar that is for bias
    test: EmulationTest
    lost: float


def meet_likelihood(learner: Learner) -> None:
    """Evaluate in and around the posterior of a surrogate that has so far been taken on trust."""
    guide, (points, _), *_ = learner.refit(POSTERIOR, PROPOSE)
    half = int(_FIRST_SHARE * learner.plan.spare / 2)
    far = frontier(learner.explorer, guide, points.rows(slice(half, None)), half)
    learner.context.ledger.log_likelihood_once(np.vstack([points.position[:half], far]))
    learner.state.teacher.takes_surrogate_on_trust = False


def emulate(learner: Learner, search_allowance: float) -> Emulated:
    context, plan = learner.context, learner.plan
    rounds, lost = _refine(learner, search_allowance)
    remaining = int(plan.total - context.ledger.num_full)
    context.ledger.allowance = plan.total
    first = remaining if plan.round_size else int(_FIRST_LOOK * remaining)
    guide, points, log_mass = _draw(learner)
    log_weights = learner.weigh(guide, points.rows(slice(first)))[0]
    if first < remaining and learner.is_false_peak(log_weights):
        (guide, points, log_mass), remaining = _draw(learner), remaining - first
    log_weights = learner.weigh(guide, points.rows(slice(remaining)))[0]

    test, share = _judged(log_weights, learner.noise), effective_share(log_weights)
    # So few draws may not show the heaviest weights, whose part is about half the variance.
    allowance = math.hypot(test.error**2 / 2, UNDERSTATEMENT * lost)
    allowance = allowance if test.is_measured else math.inf
    evidence = log_mass.times(importance(log_weights)) if share else log_mass
    evidence = evidence.times(Estimate(0.0, allowance))
    points = _without_impossible(learner, guide, points.rows(slice(context.num_particles)))
    particles = points.as_particles(np.full(context.num_particles, np.nan))
    place = Place(
        particles._replace(surrogate=points.log_guide - points.log_prior),
        Target(Powers(0.0, 1.0, 0.0), 0.0),
        PathEvidence.start(context.num_particles)._replace(log_evidence=evidence.value),
    )
    moves = learner.explorer.moves(guide, rounds, share, distinct_share(points.position))
    step = Step(place, float(context.num_particles), moves)
    return Emulated(step, evidence, allowance, test, lost)


def _judged(log_weights: np.ndarray, noise: float) -> EmulationTest:
    """Noise counts against the emulator, since it can hide an error of its own size."""
    finite, size = log_weights[np.isfinite(log_weights)], len(log_weights)
    if not len(finite):
        return EmulationTest(size, math.inf, size)
    # For normal errors this is their sd, and a few wild ones count for what they weigh.
    error = max(math.sqrt(abs(math.log(effective_share(log_weights)))), noise)
    if error >= EmulationTest.reach or not efficiency(log_weights):
        # Weights cannot show more than the root of the log of their number.
        error = max(error, EmulationTest.reach, float(np.quantile(abs(finite), _ONE_SD)))
    return EmulationTest(size, error, size - len(finite))


def _without_impossible(learner: Learner, guide: Guide, points: Scored) -> Scored:
    """Draws that the likelihood has ruled out give way to copies of others."""
    position, values = learner.context.ledger.history(points.position.shape[1])
    is_out = find_rows(position[np.isneginf(values)], points.position) >= 0
    if is_out.all():  # then the best evaluations are all that there is
        best = np.argsort(-values)[: min(np.isfinite(values).sum(), len(is_out))]
        return learner.runner.score(guide, position[np.resize(best, len(is_out))])
    rows = np.arange(len(is_out))
    rows[is_out] = np.resize(rows[~is_out][::-1], is_out.sum())
    return points.rows(rows)


def _refine(learner: Learner, search_allowance: float) -> tuple[int, float]:
    """Spend what the budget has left on learning.

    Returns the number of fits, and the share of the posterior that was last seen beyond one.
    """
    plan, ledger, rounds = learner.plan, learner.context.ledger, 1
    tried, has_climbed, lost = 0, False, None
    while plan.spare and rounds < learner.context.method.max_cycles:
        guide, exploration, *_ = learner.refit(POSTERIOR, PROPOSE)
        draws = Draws(learner.explorer, guide, exploration, PROPOSE)
        tested = try_guide(learner, guide, draws.take, tried, plan.spare)
        tried, rounds = tried + tested.tried, rounds + 1
        if learner.stand_in is not None and efficiency(tested.log_weights) > _SIEVED:
            # The stand-in will weight the draws, so only its own correction is left to improve.
            ledger.log_likelihood_once(draws.take(int(plan.spare)).position)
        elif not tested.is_false_peak:
            if plan.can_follow_leads and not has_climbed:
                learner.follow_leads(guide, exploration.log_mass.value, search_allowance)
                has_climbed = True
            # Mass that was seen to be lacking is looked for again, until it has been taken in.
            if plan.can_follow_leads if lost is None else lost > MAX_LOST:
                with suppress(AllowanceSpent):
                    points = exploration.points.position
                    lost = lost_share(learner, guide, points, tested.log_weights)
    return rounds, lost or 0.0


def _draw(learner: Learner) -> tuple[Guide, Scored, Estimate]:
    """Draws of the best density that there is, scored on it, and its mass.

    That is a new guide without its floor, which no real weights will take off now; or else the
    cheap model that stands in.
    """
    guide, exploration, *_ = learner.refit(POSTERIOR, MEASURE)
    count, stand_in = max(learner.context.num_particles, learner.plan.final_test), learner.stand_in
    draws = Draws(learner.explorer, guide, exploration, MEASURE)
    floorless = guide._replace(envelope=guide.envelope._replace(low=-np.inf, typical=-np.inf))

    def weighted(size: int) -> tuple[Scored, np.ndarray]:
        points = draws.take(size)
        if stand_in is None:
            log_density = learner.runner.score(floorless, points.position).log_guide
        else:
            log_density = log_target(points, POSTERIOR, stand_in(points.position))
        return points._replace(log_guide=log_density), log_density - points.log_guide

    points, log_ratios = weighted(int(_SPARE * count) + 100)
    if not (share := effective_share(log_ratios)):
        return guide, draws.take(count), draws.log_mass
    if (more := int(min(1 / share, _MOST_SIEVED) * count) - len(log_ratios)) > 0:
        points, log_ratios = concatenated((points, log_ratios), weighted(more))
    rows = balanced_rows(points.position, normalised(log_ratios), count, learner.context.generator)
    return guide, points.rows(rows), draws.log_mass.times(importance(log_ratios))
