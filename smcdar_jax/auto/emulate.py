"""Emulate: when a budget cannot confirm the draws, spend it on the emulator, and then test that."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore import MEASURE, PROPOSE, Draws
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.learn import efficiency, try_guide
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.lost_mass import lost_share
from smcdar_jax.core.evidence import Estimate, PathEvidence, importance
from smcdar_jax.core.particles import POSTERIOR, Powers, Target, distinct_share
from smcdar_jax.core.weights import draw_rows, effective_share, log_mean, normalised
from smcdar_jax.kernels.stage import Moves, Place, Step
from smcdar_jax.results.records import EmulationTest

_SPARE = 1.2  # draws for each particle, since those on the envelope's floor are dropped
_FIRST_LOOK = 1 / 3  # of the final test; if that shows a false peak, there is one more fit


class Emulated(NamedTuple):
    step: Step
    evidence: Estimate
    test: EmulationTest


def emulate(learner: Learner, search_allowance: float) -> Emulated:
    workshop, plan = learner.workshop, learner.plan
    rounds = _refine(learner, search_allowance)
    remaining = int(plan.total - workshop.ledger.num_full)
    workshop.ledger.allowance = plan.total
    first = remaining if plan.round_size else int(_FIRST_LOOK * remaining)
    guide, points, log_mass = _draw(learner)
    surprise = learner.surprise(guide, points.rows(slice(first)))[0]
    if first < remaining and learner.is_mirage(surprise):
        (guide, points, log_mass), remaining = _draw(learner), remaining - first
    surprise = learner.surprise(guide, points.rows(slice(remaining)))[0]

    # For normal errors this is their sd, and a few wild ones count for what they weigh.
    share = effective_share(surprise)
    error = float(np.sqrt(-np.log(np.clip(share, 1 / len(surprise), 1))))
    correction = importance(surprise) if share else Estimate(0.0, np.inf)
    # So few draws may not show the heaviest weights, whose part is about half the variance.
    evidence = log_mass.times(correction).times(Estimate(0.0, error**2 / 2))
    points = points.rows(slice(workshop.num_particles))
    particles = points.as_particles(np.full(workshop.num_particles, np.nan))
    place = Place(
        particles._replace(surrogate=points.log_guide - points.log_prior),
        Target(Powers(0.0, 1.0, 0.0), 0.0),
        PathEvidence.start(workshop.num_particles)._replace(log_evidence=evidence.value),
    )
    modes, moved = int(np.count_nonzero(guide.mixture.weights)), distinct_share(points.position)
    moves = Moves(learner.explorer.step_size(guide), rounds, 1.0, share, share, moved, modes)
    test = EmulationTest(len(surprise), error if efficiency(surprise) else max(error, 1.0))
    return Emulated(Step(place, float(workshop.num_particles), moves), evidence, test)


def _refine(learner: Learner, search_allowance: float) -> int:
    """Spend what the budget has left on learning. Returns the number of fits."""
    plan, ledger, rounds = learner.plan, learner.workshop.ledger, 1
    before, has_looked = ledger.num_full, False
    while plan.spare and rounds < learner.workshop.method.max_cycles:
        guide, (points, log_mass), *_ = learner.refit(POSTERIOR, PROPOSE)
        sizes = plan.round(guide, ledger.num_full - before, plan.spare)
        tested, rounds = try_guide(learner, guide, points, *sizes), rounds + 1
        if tested is not None and plan.can_climb and not has_looked:
            learner.follow_leads(guide, log_mass.value, search_allowance)
            has_looked = True
            if plan.can_climb:
                lost_share(learner, guide, points.position, tested.surprise)
    return rounds


def _draw(learner: Learner) -> tuple[Guide, Scored, Estimate]:
    """Draws of a new guide without its floor, which no weights will now take off; and its mass."""
    guide, exploration, *_ = learner.refit(POSTERIOR, MEASURE)
    count = max(learner.workshop.num_particles, learner.plan.final_test)
    draws = Draws(learner.explorer, guide, exploration, MEASURE)
    points = draws.take(int(_SPARE * count) + 100)
    floorless = guide._replace(envelope=guide.envelope._replace(low=-np.inf, typical=-np.inf))
    bare = learner.runner.score(floorless, points.position)
    log_weights = np.minimum(bare.log_guide - points.log_guide, 0)
    if not np.isfinite(log_weights).any():
        return guide, points, draws.log_mass
    rows = draw_rows(normalised(log_weights), count, learner.workshop.generator)
    return floorless, bare.rows(rows), draws.log_mass.times(Estimate(log_mean(log_weights), 0.0))
