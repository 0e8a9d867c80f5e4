"""Choosing the evaluations that an emulator learns from, and the modes that it tells apart."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.proposal import Scored, log_target
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture, group_into_modes
from smcdar_jax.core.particles import Population, Powers, concatenated

_LATEST, _BEST = 15_000, 200  # evaluations that are considered, so that a fit's time is bounded
_EVENNESS = 0.3  # the power by which sparse places are preferred to the crowded centre
_CORRECTION_COST, _CORRECTED = 40, (100, 600)  # in full evaluations; the bounds on the number


class Known(NamedTuple):
    """Evaluations, as they bear on one target and one mixture."""

    points: Scored
    values: np.ndarray  # the log-likelihood
    log_target: np.ndarray
    level: float  # the lowest log density that matters

    @property
    def drop(self) -> np.ndarray:
        """How far each lies below that level."""
        return np.maximum(self.level - self.log_target, 0)


class Training(NamedTuple):
    """The training set of one fit, and what the fit is for."""

    powers: Powers
    mixture: Mixture
    modes: list[Cloud]  # the main one first
    reference: np.ndarray  # rough draws of the target
    log_mixture: np.ndarray  # at those
    known: Known
    particles: Population | None  # real ones, whose own values it must not see

    @property
    def witnesses(self) -> np.ndarray:
        """Real points that fit the data, wherever the emulator may think that the mass lies."""
        return self.known.points.position[self.known.drop == 0]

    def drop_of(self, runner: Runner, position: np.ndarray, values: np.ndarray) -> np.ndarray:
        heights = log_target(runner.locate(self.mixture, position), self.powers, values)
        return np.maximum(self.known.level - heights, 0)

    def with_values(self, runner: Runner, position: np.ndarray, values: np.ndarray) -> "Training":
        """With these log-likelihoods too, as if they were real."""
        if not len(values):
            return self
        points, values = runner.locate(self.mixture, position[-_LATEST:]), values[-_LATEST:]
        new = points, values, log_target(points, self.powers, values)
        return self._replace(
            known=Known._make((*concatenated(self.known[:3], new), self.known.level))
        )


def recall(
    runner: Runner,
    mixture: Mixture,
    powers: Powers,
    expected: np.ndarray,
    without: Population | None,
) -> Known:
    """`expected` is the log density, as far as it is known, at some draws of the target."""
    dimension = mixture.means.shape[1]
    position, values = runner.context.ledger.history(dimension)
    rows = np.union1d(np.arange(len(values))[-_LATEST:], np.argsort(values)[-_BEST:])
    if without is not None:
        others = rows[
            ~np.isin(position[rows].sum(axis=1), np.asarray(without.position).sum(axis=1))
        ]
        rows = others if np.isfinite(values[others]).sum() > dimension else rows
    points = runner.locate(mixture, position[rows])
    heights = log_target(points, powers, values[rows])
    # The second level is that of a normal distribution's tail, below the best that is known.
    level = min(
        np.quantile(expected, 0.05, method="lower") - 1,
        heights.max() - dimension / 2 - 3 * (dimension / 2) ** 0.5 - 2,
    )
    return Known(points, values[rows], heights, level)


def by_relevance(
    known: Known, log_mixture: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The rows in a random order that favours those that are high, or lie where the mixture is."""
    inside = known.points.log_mixture - np.quantile(log_mixture, 0.02)
    relevance = np.minimum(np.maximum(inside, -known.drop), 0) - _EVENNESS * np.maximum(inside, 0)
    relevance[known.log_target.argmax()] = np.inf
    return np.argsort(-relevance - generator.gumbel(size=len(relevance)))


def num_corrected(cost_ratio: float) -> int:
    """The most evaluations at which a cheap model is run, to learn its error."""
    return int(np.clip(_CORRECTION_COST * cost_ratio, *_CORRECTED))


def rows_by_mode(runner: Runner, mixture: Mixture, cloud: Cloud) -> list[np.ndarray]:
    """The cloud's rows by mode, the heaviest first, but for any too slight to have a shape."""
    components = runner.locate(mixture, cloud.position).responsibilities.argmax(axis=1)
    labels = group_into_modes(mixture)[components]
    masses, least = np.bincount(labels, cloud.weights), 2 * cloud.position.shape[1] + 2
    order = np.argsort(-masses)[: np.count_nonzero(masses)]
    modes = (np.flatnonzero(labels == label) for label in order)
    return [rows for rows in modes if _part(cloud, rows).ess > least] or [np.arange(len(labels))]


def split_into_modes(runner: Runner, mixture: Mixture, cloud: Cloud) -> list[Cloud]:
    return [_part(cloud, rows) for rows in rows_by_mode(runner, mixture, cloud)]


def _part(cloud: Cloud, rows: np.ndarray) -> Cloud:
    return Cloud(cloud.position[rows], cloud.weights[rows] / cloud.weights[rows].sum())
