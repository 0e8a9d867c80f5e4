"""Emulate: when a budget cannot confirm the draws, spend it on the emulator, and then test that."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.effort import MEASURE, PROPOSE
from smcdar_jax.auto.explore import Draws
from smcdar_jax.auto.frontier import frontier
from smcdar_jax.auto.guide import Guide, Scored, log_target
from smcdar_jax.auto.learn import efficiency, try_guide, without_noise
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.lost_mass import lost_share
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, PathEvidence, importance
from smcdar_jax.core.particles import POSTERIOR, Powers, Target, concatenated, distinct_share
from smcdar_jax.core.weights import effective_share, normalised
from smcdar_jax.kernels.stage import Place, Step
from smcdar_jax.results.records import EmulationTest

_SPARE = 1.2  # draws for each particle, since those on the envelope's floor are dropped
_FIRST_SHARE = 0.3  # of what is left, for the first correction of a surrogate
_SIEVED, _MOST_SIEVED = (
    0.4,
    8,
)  # the efficiency that will do with a stand-in; draws for each particle
_FIRST_LOOK = 1 / 3  # of the final test; if that shows a false peak, there is one more fit


class Emulated(NamedTuple):
    step: Step
    evidence: Estimate
    test: EmulationTest


def meet_likelihood(learner: Learner) -> None:
    """Evaluate in and around the posterior of a surrogate that has so far been taken on trust."""
    guide, (points, _), *_ = learner.refit(POSTERIOR, PROPOSE)
    half = int(_FIRST_SHARE * learner.plan.spare / 2)
    far = frontier(learner.explorer, guide, points.rows(slice(half, None)), half)
    learner.context.ledger.log_likelihood_once(np.vstack([points.position[:half], far]))
    learner.state.teacher.takes_surrogate_on_trust = False


def emulate(learner: Learner, search_allowance: float) -> Emulated:
    context, plan = learner.context, learner.plan
    rounds = _refine(learner, search_allowance)
    remaining = int(plan.total - context.ledger.num_full)
    context.ledger.allowance = plan.total
    first = remaining if plan.round_size else int(_FIRST_LOOK * remaining)
    guide, points, log_mass = _draw(learner)
    log_weights = learner.weigh(guide, points.rows(slice(first)))[0]
    if first < remaining and learner.is_false_peak(log_weights):
        (guide, points, log_mass), remaining = _draw(learner), remaining - first
    log_weights = learner.weigh(guide, points.rows(slice(remaining)))[0]

    # For normal errors this is their sd, and a few wild ones count for what they weigh.
    share = effective_share(without_noise(log_weights, learner.noise))
    error = float(np.sqrt(np.log(np.clip(1 / (share + 1e-300), 1, len(log_weights)))))
    correction = importance(log_weights) if share else Estimate(0.0, np.inf)
    # So few draws may not show the heaviest weights, whose part is about half the variance.
    evidence = log_mass.times(correction).times(Estimate(0.0, error**2 / 2))
    points = points.rows(slice(context.num_particles))
    particles = points.as_particles(np.full(context.num_particles, np.nan))
    place = Place(
        particles._replace(surrogate=points.log_guide - points.log_prior),
        Target(Powers(0.0, 1.0, 0.0), 0.0),
        PathEvidence.start(context.num_particles)._replace(log_evidence=evidence.value),
    )
    moves = learner.explorer.moves(guide, rounds, share, distinct_share(points.position))
    test = EmulationTest(
        len(log_weights), error if efficiency(log_weights, learner.noise) else max(error, 1.0)
    )
    return Emulated(Step(place, float(context.num_particles), moves), evidence, test)


def _refine(learner: Learner, search_allowance: float) -> int:
    """Spend what the budget has left on learning. Returns the number of fits."""
    plan, ledger, rounds = learner.plan, learner.context.ledger, 1
    tried, has_looked = 0, False
    while plan.spare and rounds < learner.context.method.max_cycles:
        guide, exploration, *_ = learner.refit(POSTERIOR, PROPOSE)
        (points, log_mass), draws = (
            exploration,
            Draws(learner.explorer, guide, exploration, PROPOSE),
        )
        tested = try_guide(learner, guide, draws.take, tried, plan.spare)
        tried, rounds = tried + tested.tried, rounds + 1
        if learner.stand_in is not None and efficiency(tested.log_weights) > _SIEVED:
            # The stand-in will weight the draws, so only its own correction is left to improve.
            ledger.log_likelihood_once(draws.take(int(plan.spare)).position)
        elif not tested.is_false_peak and plan.can_climb and not has_looked:
            learner.follow_leads(guide, log_mass.value, search_allowance)
            has_looked = True
            if plan.can_climb:
                lost_share(learner, guide, points.position, tested.log_weights)
    return rounds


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
