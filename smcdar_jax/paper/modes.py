"""The proposal's shape: k-means modes, by Duda-Hart and Calinski-Harabasz, cut where they bend."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_pieces

_DUDA_HART_QUANTILE = 3.09  # of the normal distribution: a level of 0.001
_MAX_POINTS = 800
_LEAST_GAIN = 0.1  # in mean log density, for another piece; less hardly changes a step's chances


class Shape(NamedTuple):
    """Steps follow the piece that they start in, but their lengths are always measured alike."""

    cholesky: Any  # of the covariance within modes
    pieces: Mixture | None = None  # if one ellipsoid will not do
    whitener: Any = None  # of `cholesky`, if there are pieces

    @property
    def num_pieces(self) -> int:
        return 1 if self.pieces is None else int(np.count_nonzero(self.pieces.weights))


@single_threaded
def proposal_shape(
    weighted: Cloud,
    distinct: np.ndarray,
    max_modes: int,
    fallback: np.ndarray | None,
    generator: np.random.Generator,
) -> Shape:
    """`distinct` are the resampled positions without their copies, in random order."""
    overall = safe_cholesky(weighted.covariance(), fallback)
    if max_modes == 1 or len(distinct) < _least_points(len(overall)):
        return Shape(overall)
    centres, whiten = _find_modes(distinct[:_MAX_POINTS], max_modes)
    marks = (centres - centres[0]) @ whiten

    def nearest(position: np.ndarray) -> np.ndarray:
        points = (position - centres[0]) @ whiten
        return ((marks**2).sum(axis=1) - 2 * points @ marks.T).argmin(axis=1)

    within = safe_cholesky(_within_covariance(weighted, nearest(weighted.position)), fallback)
    pieces = fit_pieces(weighted, nearest, within, max_modes, _LEAST_GAIN, generator)
    shape = Shape(within, pieces, whitener(within))
    return shape if shape.num_pieces > 1 else Shape(within)


def _least_points(dimension: int) -> int:
    return 2 * (4 * dimension + 10)


def duda_hart_split(points: np.ndarray) -> np.ndarray | None:
    """Which side of the best 2-means split each point is on, or None if one cluster will do.

    The test assumes a round cluster, so it is made along the direction of the split alone. That
    direction is learnt on one half of the points and tested on the other.
    """
    half, dimension = len(points) // 2, points.shape[1]
    if len(points) < _least_points(dimension):
        return None
    cloud = Cloud.of(points)
    whiten = whitener(safe_cholesky(cloud.covariance()))
    centred = cloud.centred()
    whitened = centred @ whiten
    train = whitened[:half] - whitened[:half].mean(axis=0)

    # Lloyd's steps from a split along every raw and every whitened axis at once.
    sides = np.hstack([centred[:half], train]) > 0
    for _ in range(4):
        upper = np.clip(sides.sum(axis=0), 1, half - 1)
        sums = train.T @ sides.astype(float)
        high, low = sums / upper, -sums / (half - upper)
        directions, cuts = high - low, ((high**2).sum(axis=0) - (low**2).sum(axis=0)) / 2
        sides = train @ directions > cuts
    best = ((directions**2).sum(axis=0) * upper * (half - upper)).argmax()
    along = (whitened - whitened[:half].mean(axis=0)) @ directions[:, best]
    side = along > cuts[best]

    held, held_side = along[half:], side[half:]
    if min(held_side.sum(), (~held_side).sum()) < 3:
        return None
    within = sum(held[rows].var() * rows.sum() for rows in (held_side, ~held_side))
    noise = math.sqrt(2 * (1 - 8 / math.pi**2) / len(held))
    critical = 1 - 2 / math.pi - _DUDA_HART_QUANTILE * noise
    return side if within < critical * held.var() * len(held) else None


def _find_modes(points: np.ndarray, max_modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Mode centres, and the whitening in which distances to them are measured."""
    labels = np.zeros(len(points), int)
    count, pending = 1, [0]
    while pending and count < max_modes:
        label = pending.pop()
        rows = np.flatnonzero(labels == label)
        side = duda_hart_split(points[rows])
        if side is not None:
            labels[rows[side]] = count
            pending += [label, count]
            count += 1
    if count == 1:
        return points[:1], np.eye(points.shape[1])

    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import calinski_harabasz_score

    whiten = whitener(safe_cholesky(_within_covariance(Cloud.of(points), labels)))
    whitened = (points - points[0]) @ whiten
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = [
            KMeans(size, n_init=2, random_state=0).fit_predict(whitened)
            for size in range(2, min(count + 1, max_modes) + 1)
        ]
    best = max(fits, key=lambda fit: calinski_harabasz_score(whitened, fit))
    return np.array([points[best == label].mean(axis=0) for label in np.unique(best)]), whiten


def _within_covariance(cloud: Cloud, labels: np.ndarray) -> np.ndarray:
    total = np.zeros((cloud.position.shape[1],) * 2)
    for label in np.unique(labels):
        rows = labels == label
        share = cloud.weights[rows].sum()
        if share > 0:
            total += share * Cloud(cloud.position[rows], cloud.weights[rows] / share).covariance()
    return total
