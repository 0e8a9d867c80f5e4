"""Emulated draws: a budget too small to confirm them goes on the emulator, and on a test of it."""

import math

import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.confirm.witnesses import call_witnesses, lacks_optimum, share_gained
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.effort import MEASURE, PROPOSE
from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.auto.learn.learner import Fit, Learner
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, PathEvidence, importance
from smcdar_jax.core.particles import (
    POSTERIOR,
    Array,
    Population,
    Powers,
    Target,
    concatenated,
    distinct_share,
)
from smcdar_jax.core.weights import effective_share, normalised
from smcdar_jax.evaluation.account import find_rows
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.kernels.stage import Context, Moves, Place, Step
from smcdar_jax.results.records import EmulationTest

_WITNESSES_COST = 160  # evaluations that must be left, so that probes take about a quarter
_WORTH_A_HEARING = 0.5  # the efficiency of a test
_SURPLUS, _MOST_DRAWN = 1.2, 8  # draws for each particle: at first, and at the most
_ONE_SD = 0.68  # the share of normal errors that are within it


class Refinement:
    """A goal that is never met, so that learning takes all of the budget. It calls witnesses."""

    powers, effort = POSTERIOR, PROPOSE

    def __init__(self, learner: Learner) -> None:
        self.learner, self.is_contradicted = learner, True

    def is_met(self, trial: Trial) -> bool:
        has_room = self.learner.plan.remaining >= _WITNESSES_COST
        if self.is_contradicted and has_room and trial.weights.efficiency > _WORTH_A_HEARING:
            found = call_witnesses(self.learner, trial.fit, trial.weights.logs)
            self.is_contradicted = found.is_contradicted
        return False


def emulate(learner: Learner) -> tuple[Step, Ending]:
    context, plan, goal = learner.context, learner.plan, Refinement(learner)
    cycles = 1 + (learn(learner, goal, plan.remaining)[0].cycle if plan.remaining else 0)
    earlier = learner.state.proposal
    fit = learner.refit(POSTERIOR, MEASURE)
    lost = share_gained(learner, [earlier], fit) if earlier and earlier.powers == POSTERIOR else 0.0
    points, log_mass = _best_draws(learner, fit, max(context.num_particles, plan.final_test))
    tested = points.rows(slice(int(plan.total - context.ledger.num_full)))
    log_weights = errors_at(context.ledger, tested.position, tested.log_proposal - tested.log_prior)

    points = _without_impossible(learner, fit.proposal, points.rows(slice(context.num_particles)))
    particles = points.as_particles(np.full(context.num_particles, np.nan))
    particles = particles._replace(surrogate=points.log_proposal - points.log_prior)
    share, distinct = effective_share(log_weights), distinct_share(points.position)
    moves = learner.explorer.moves(fit.proposal, cycles, share, distinct)
    return emulated_step(
        context,
        particles,
        moves,
        log_mass,
        log_weights,
        1.0 if len(log_weights) and lacks_optimum(learner, log_weights) else lost,
    )


def errors_at(ledger: Ledger, position: np.ndarray, emulated: Array) -> np.ndarray:
    """The log-likelihood less its emulator. A run that was given up is no part of the test."""
    return (ledger.log_likelihood_once(position) - np.asarray(emulated))[ledger.is_known(position)]


def emulated_step(
    context: Context,
    particles: Population,
    moves: Moves,
    log_mass: Estimate,
    log_weights: np.ndarray,
    lost: float,
    remedy: str = "",
) -> tuple[Step, Ending]:
    """The weights are the test's, and `lost` is the share that may be lacking."""
    test, count = judged(log_weights, context.ledger.noise), context.num_particles
    # So few draws may not show the heaviest weights, whose part is about half the variance.
    allowance = math.hypot(test.error**2 / 2, lost) if test.is_measured else math.inf
    evidence = log_mass.times(importance(log_weights)) if effective_share(log_weights) else log_mass
    evidence = evidence.times(Estimate(0.0, allowance))
    place = Place(
        particles, Target(Powers(0.0, 1.0, 0.0), 0.0), PathEvidence.start(count, evidence.value)
    )
    warnings = list(doubts.about_emulation(test, lost, context, remedy))
    return Step(place, float(count), moves), Ending(evidence, allowance, warnings, test)


def judged(log_weights: np.ndarray, noise: float) -> EmulationTest:
    """Noise counts against the emulator, since it can hide an error of its own size."""
    finite, size = log_weights[np.isfinite(log_weights)], len(log_weights)
    if not len(finite):
        return EmulationTest(size, math.inf, size)
    # For normal errors this is their sd, and a few wild ones count for what they weigh.
    error = max(math.sqrt(abs(math.log(effective_share(log_weights)))), noise)
    if error >= EmulationTest.reach or not Weights(log_weights).efficiency:
        # Weights cannot show more than the root of the log of their number.
        error = max(error, EmulationTest.reach, float(np.quantile(abs(finite), _ONE_SD)))
    return EmulationTest(size, error, size - len(finite))


def _without_impossible(learner: Learner, proposal: Proposal, points: Scored) -> Scored:
    """Draws that the likelihood has ruled out give way to copies of others."""
    position, values = learner.context.ledger.history(points.position.shape[1])
    is_out = find_rows(position[np.isneginf(values)], points.position) >= 0
    if is_out.all():  # then the best evaluations are all that there is
        best = np.argsort(-values)[: min(np.isfinite(values).sum(), len(is_out))]
        return learner.runner.score(proposal, position[np.resize(best, len(is_out))])
    rows = np.arange(len(is_out))
    rows[is_out] = np.resize(rows[~is_out][::-1], is_out.sum())
    return points.rows(rows)


def _best_draws(learner: Learner, fit: Fit, count: int) -> tuple[Scored, Estimate]:
    """Of the referee's best density, since no real weights will mend them now; and its mass."""

    def weighted(size: int) -> tuple[Scored, np.ndarray]:
        points = fit.draws.take(size)
        log_density = fit.referee.best_density(fit.proposal, points)
        return points._replace(log_proposal=log_density), log_density - points.log_proposal

    points, log_ratios = weighted(int(_SURPLUS * count) + 100)
    share = effective_share(log_ratios)
    if not share:
        return fit.draws.take(count), fit.draws.log_mass
    more = int(min(1 / share, _MOST_DRAWN) * count) - len(log_ratios)
    if more > 0:
        points, log_ratios = concatenated((points, log_ratios), weighted(more))
    rows = balanced_rows(points.position, normalised(log_ratios), count, learner.context.generator)
    return points.rows(rows), fit.draws.log_mass.times(importance(log_ratios))
