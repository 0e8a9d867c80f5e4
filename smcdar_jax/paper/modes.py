"""The proposal covariance about k-means modes, chosen by Duda-Hart and Calinski-Harabasz."""

import math
import warnings

import numpy as np

from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded

_DUDA_HART_QUANTILE = 3.09  # of the normal distribution: a level of 0.001
_MAX_POINTS = 800


@single_threaded
def covariance_about_modes(
    weighted: Cloud, distinct: np.ndarray, max_modes: int, fallback: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """The Cholesky factor of the covariance within modes, and their number.

    `distinct` are the resampled positions without their copies, in random order.
    """
    centres, whiten = _find_modes(distinct[:_MAX_POINTS], max_modes)
    if len(centres) == 1:
        return safe_cholesky(weighted.covariance(), fallback), 1
    points = (weighted.position - centres[0]) @ whiten
    marks = (centres - centres[0]) @ whiten
    labels = ((marks**2).sum(axis=1) - 2 * points @ marks.T).argmin(axis=1)
    return safe_cholesky(_within_covariance(weighted, labels), fallback), len(centres)


def duda_hart_split(points: np.ndarray) -> np.ndarray | None:
    """Which side of the best 2-means split each point is on, or None if one cluster will do.

    The test assumes a round cluster, so it is made along the direction of the split alone. That
    direction is learnt on one half of the points and tested on the other.
    """
    half, dimension = len(points) // 2, points.shape[1]
    if half < 4 * dimension + 10:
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
        if (side := duda_hart_split(points[rows])) is not None:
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
        if (share := cloud.weights[rows].sum()) > 0:
            total += share * Cloud(cloud.position[rows], cloud.weights[rows] / share).covariance()
    return total
