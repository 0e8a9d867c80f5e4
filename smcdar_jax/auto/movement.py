"""Measuring real movement: who has left their starting place, and whether the cloud is drifting."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from smcdar_jax.core.box import to_box
from smcdar_jax.core.covariance import whitener
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import pooled_cholesky

_MAX_COPY_VARIANCE = 0.2  # that unmoved copies may add to the variance of a posterior mean
_FALSE_DRIFT = 0.01  # the chance that a settled population is made to move again


class MoveMetric(NamedTuple):
    whiten: np.ndarray
    threshold: float  # nearly every independent draw from one mode would go this far
    is_bounded: np.ndarray | None

    @classmethod
    def of(cls, mixture: Mixture) -> "MoveMetric":
        threshold = 2 * chdtri(mixture.means.shape[1], 0.95)
        return cls(whitener(pooled_cholesky(mixture)), threshold, mixture.is_bounded)

    def progress(self, position: Any, origin: Any) -> Any:
        """How much of a real move, from 0 to 1, lies between two positions."""
        way = to_box(position, self.is_bounded) - to_box(origin, self.is_bounded)
        distance = ((way @ self.whiten) ** 2).sum(axis=1)
        return (distance / self.threshold).clip(max=1.0)


class Movement:
    """Follows particles from `origin`."""

    def __init__(self, origin: np.ndarray, mixture: Mixture) -> None:
        self.origin, self.progress = origin, MoveMetric.of(mixture).progress
        self.moved = np.zeros(len(origin), bool)

    def update(self, position: np.ndarray, hopped: np.ndarray) -> None:
        """`hopped` selects the rows that accepted an independent draw, however near it fell."""
        self.moved[hopped] = True
        self.moved |= self.progress(position, self.origin) == 1

    def shortfall(self, wanted_share: float, families: np.ndarray) -> float:
        """The factor by which too many are unmoved, or are still copies within these families."""
        factor = (1 - self.moved.mean()) / (1 - wanted_share)
        copies = np.bincount(families, ~self.moved)
        copy_variance = (copies * (copies - 1)).sum() / len(self.moved)
        return max(factor, math.sqrt(copy_variance / _MAX_COPY_VARIANCE))


def has_drifted(before: np.ndarray, after: np.ndarray, families: np.ndarray) -> bool:
    """Whether the mean or spread of any column changed by more than chance.

    A kernel changes nothing at equilibrium, so a change shows that the particles had fallen behind
    their target, and may be behind still. Ranks keep heavy tails from hiding it.
    """
    both = np.hstack([before.T, after.T])
    size = both.shape[1]
    order = np.argsort(both, axis=1)
    ordered = np.take_along_axis(both, order, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=np.nan) != 0  # copies share their lowest rank
    ranks = np.maximum.accumulate(np.where(is_new, np.arange(size), 0), axis=1)
    scores = np.empty(both.shape)
    np.put_along_axis(scores, order, ndtri((np.arange(size) + 0.5) / size)[ranks], axis=1)
    features = np.vstack([scores, scores**2])
    change = features[:, len(before) :] - features[:, : len(before)]
    totals = np.column_stack([np.bincount(families, row) for row in change])
    z_scores = np.abs(totals.sum(axis=0)) / (np.sqrt((totals**2).sum(axis=0)) + 1e-300)
    return bool(z_scores.max() > -ndtri(_FALSE_DRIFT / (2 * len(z_scores))))
