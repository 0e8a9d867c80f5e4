"""Draws that have met the likelihood, of one proposal or of several. None is ever thrown away."""

import numpy as np
from scipy.special import logsumexp

from smcdar_jax.auto.confirm.witnesses import share_astray
from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Scored, log_target
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, importance
from smcdar_jax.core.particles import POSTERIOR, Population, concatenated, take
from smcdar_jax.core.weights import normalised
from smcdar_jax.evaluation.noise import MAX_NOISE

SURPLUS = 1.05  # effective draws for each particle, so that few are taken twice


def dilution(noise: float) -> float:
    """How many draws of a random likelihood are worth one. Past a limit, more will not help."""
    return float(np.exp(min(noise, MAX_NOISE) ** 2))


def draws_needed(weights: Weights, num_particles: int, distinct_share: float) -> float:
    """With weights like these, for particles whose copies leave them worth that share."""
    efficiency = weights.efficiency
    if not efficiency:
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
    """Each draw is weighed against the mixture of all the proposals (Veach and Guibas 1995).

    So a heavy weight shrinks once a later proposal has covered its place.
    """

    def __init__(self, learner: Learner) -> None:
        self.learner, self.sources, self.counts = learner, list[Draws](), list[int]()
        self.points: Population = learner.runner.as_particles(np.zeros((1, learner.plan.dimension)))
        self.points = take(self.points, slice(0))
        self.log_proposals: list[np.ndarray] = []  # of each source, at all the points

    def __len__(self) -> int:
        return sum(self.counts)

    def begin(self, draws: Draws, points: Scored) -> None:
        """Go on with another proposal. `points` are some of its draws."""
        position, runner = np.asarray(self.points.position), self.learner.runner
        known = runner.score(draws.proposal, position).log_proposal if len(self) else np.empty(0)
        self.sources.append(draws)
        self.counts.append(0)
        self.log_proposals.append(known)
        self._add(points)

    def extend(self, count: float) -> None:
        """By so many draws of the latest proposal, and any more that fill the last round."""
        count = int(min(count, self.learner.plan.remaining))
        if count > 0:
            self._add(self.sources[-1].take(count + self.learner.plan.top_up(count)))

    @property
    def weights(self) -> Weights:
        """Over the latest proposal's mass, so that their mean is about 1."""
        masses = np.array([each.log_mass.value for each in self.sources])
        log_density = logsumexp(
            self.log_proposals + (masses[-1] - masses)[:, None], axis=0, b=self._shares[:, None]
        )
        return Weights(self._heights - log_density, self.learner.noise)

    @property
    def latest(self) -> Weights:
        """Those of the latest proposal's draws, against it alone."""
        logs = self._heights - self.log_proposals[-1]
        return Weights(logs[len(self) - self.counts[-1] :], self.learner.noise)

    @property
    def evidence(self) -> Estimate:
        found = importance(self.weights.logs)
        # A sample seldom shows the whole variance of log-normal weights.
        least = np.sqrt(np.expm1(min(self.learner.noise**2, 50)) / len(self))
        errors = self._shares * [each.log_mass.standard_error for each in self.sources]
        mass = Estimate(self.sources[-1].log_mass.value, float(np.linalg.norm(errors)))
        return mass.times(found._replace(standard_error=max(found.standard_error, float(least))))

    @property
    def kinship(self) -> float:
        """The variance of a mean, in sds, that comes from draws of the same chain."""
        return float(self._shares**2 @ [each.kinship for each in self.sources])

    @property
    def share_astray(self) -> float:
        """Of the latest draws."""
        proposal, logs = self.sources[-1].proposal, self.latest.steady
        if not len(logs):
            return 0.0
        points = self.learner.runner.score(proposal, np.asarray(self.points.position)[-len(logs) :])
        return share_astray(proposal, points, logs)

    def resampled(self) -> Population:
        context, weights = self.learner.context, normalised(self.weights.logs)
        position, count = np.asarray(self.points.position), context.num_particles
        return take(self.points, balanced_rows(position, weights, count, context.generator))

    @property
    def _shares(self) -> np.ndarray:
        return np.array(self.counts) / len(self)

    @property
    def _heights(self) -> np.ndarray:
        return log_target(self.points, POSTERIOR, self.points.log_likelihood)

    def _add(self, points: Scored) -> None:
        if not len(points.position):
            return
        *earlier, latest = (each.proposal for each in self.sources)
        values = self.learner.weigh(latest, points)[1]
        scored = [*(self.learner.runner.score(each, points.position) for each in earlier), points]
        self.log_proposals = [
            np.append(old, new.log_proposal)
            for old, new in zip(self.log_proposals, scored, strict=True)
        ]
        self.points = concatenated(self.points, points.as_particles(values))
        self.counts[-1] += len(values)
