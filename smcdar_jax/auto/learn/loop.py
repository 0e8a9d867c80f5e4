"""The one loop of learning: fit, explore and test, until a goal is met or the allowance ends."""

from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from smcdar_jax.auto.explore.effort import Effort
from smcdar_jax.auto.explore.proposal import Scored
from smcdar_jax.auto.learn.frontier import frontier
from smcdar_jax.auto.learn.learner import Fit, Learner
from smcdar_jax.auto.learn.referees import usual_batch
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.particles import Population, Powers

# Batches grow unless a test is this efficient, or the best log-likelihood rises by so much.
_GOOD, _RISE = 0.9, 0.3


class Trial(NamedTuple):
    """One cycle's proposal, and how it did in its test."""

    fit: Fit
    points: Scored  # random draws of it
    values: np.ndarray  # the referee's log-likelihood at those
    weights: Weights
    cycle: int
    tried: int  # points in the loop's earlier cycles
    spent: int  # real evaluations in those, without climbs


class Goal(Protocol):
    """What a phase wants of a proposal. To judge one, it may make evaluations of its own."""

    powers: Powers
    effort: Effort

    def is_met(self, trial: Trial) -> bool: ...


def learn(
    learner: Learner, goal: Goal, allowance: float, particles: Population | None = None
) -> tuple[Trial, bool]:
    """The last trial, and whether it met the goal. No cycle starts after `allowance` evaluations.

    Real `particles`, if there are any, hold the proposal near them.
    """
    began, tried, failed, spent = learner.num_spent, 0, 0, 0
    account = learner.context.ledger.account
    for cycle in count(1):
        best = account.best_log_likelihood
        fit = learner.refit(goal.powers, goal.effort, particles)
        room = min(allowance, learner.plan.remaining)
        batch = fit.referee.batch(usual_batch(fit.proposal, failed), room)
        points = fit.draws.take(batch.tests)
        far = frontier(learner.runner, fit.proposal, fit.explorers, fit.outskirts, batch.frontier)
        log_weights, values = fit.referee.judge(fit.proposal, points, far, batch)
        weights = Weights(log_weights, learner.noise)
        learner.take_in(fit, weights)
        trial = Trial(fit, points, values, weights, cycle, tried, spent)
        is_met = goal.is_met(trial)
        tried, spent = tried + batch.tests + batch.frontier, learner.num_spent - began
        is_going_well = weights.efficiency > _GOOD or account.best_log_likelihood > best + _RISE
        failed += 0 if is_going_well else batch.tests + batch.frontier
        is_out = spent >= allowance or not learner.plan.remaining
        if is_met or is_out or cycle == learner.context.method.max_cycles:
            break
    return trial, is_met
