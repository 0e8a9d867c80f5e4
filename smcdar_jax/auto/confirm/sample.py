"""Draws of one proposal that have met the likelihood, and how many of them the particles need."""

import numpy as np

from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Scored
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, importance
from smcdar_jax.core.particles import Population, concatenated
from smcdar_jax.core.weights import normalised
from smcdar_jax.evaluation.noise import MAX_NOISE

SURPLUS = 1.05  # effective draws for each particle, so that few are taken twice
LEAST_EFFICIENCY = 0.25  # below this the weights' tail is too heavy to be trusted


def dilution(noise: float) -> float:
    """How many draws of a random likelihood are worth one. Past a limit, more will not help."""
    return float(np.exp(min(noise, MAX_NOISE) ** 2))


def draws_needed(weights: Weights, num_particles: int, distinct_share: float) -> float:
    """With weights like these, for particles whose copies leave them worth that share."""
    if (efficiency := weights.efficiency) < LEAST_EFFICIENCY or weights.is_heavy:
        return np.inf
    relative = len(weights.logs) * normalised(weights.steady)
    size = min(SURPLUS, efficiency**-0.5) * num_particles / efficiency  # even weights need fewer
    while True:
        copies = relative * num_particles / size
        squares = copies**2 + (copies % 1) * (1 - copies % 1)
        if size * squares.mean() * distinct_share <= num_particles:
            return size * dilution(weights.noise)
        size *= 1.05


class Sample:
    def __init__(self, learner: Learner, draws: Draws, points: Scored) -> None:
        """`points` are some of the draws."""
        self.learner, self.draws, self.points = learner, draws, points
        self.log_weights, self.values = learner.weigh(draws.proposal, points)

    def __len__(self) -> int:
        return len(self.values)

    def extend(self, count: int) -> None:
        """By so many draws, and any more that fill the last round."""
        if (count := int(min(count, self.learner.plan.remaining))) <= 0:
            return
        points = self.draws.take(count + self.learner.plan.top_up(count))
        new = (points, *self.learner.weigh(self.draws.proposal, points))
        self.points, self.log_weights, self.values = concatenated(
            (self.points, self.log_weights, self.values), new
        )

    @property
    def weights(self) -> Weights:
        return Weights(self.log_weights, self.learner.noise)

    @property
    def evidence(self) -> Estimate:
        found = importance(self.log_weights)
        # A sample seldom shows the whole variance of log-normal weights.
        least = np.sqrt(np.expm1(min(self.learner.noise**2, 50)) / len(self))
        return self.draws.log_mass.times(found._replace(standard_error=max(found[1], float(least))))

    def resampled(self) -> Population:
        context, weights = self.learner.context, normalised(self.log_weights)
        count, generator = context.num_particles, context.generator
        rows = balanced_rows(self.points.position, weights, count, generator)
        return self.points.rows(rows).as_particles(self.values[rows])
