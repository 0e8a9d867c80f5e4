"""Hilltops: evaluations that beat all their neighbours, and lie across a valley from any better."""

from collections.abc import Callable

import numpy as np

from smcdar_jax.core.host_threads import single_threaded

_MOST = 12
_MAX_EXAMINED = 1500  # the highest evaluations, of those that might top a hill
_CROSSINGS = (0.3, 0.6)  # of the way to a better point, where a valley is looked for
_VALLEY = 1.0  # in log density


def hilltops(
    points: np.ndarray,
    heights: np.ndarray,
    is_known: np.ndarray,
    height_at: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Their rows, the highest first."""
    order = np.argsort(-heights)
    points, heights = points[order], heights[order]
    pairs = _above_neighbours(points, np.flatnonzero(~is_known[order]))
    if not pairs:
        return np.empty(0, int)
    own, betters = np.array(pairs).T
    ways = points[betters] - points[own]
    between = height_at(np.vstack([points[own] + part * ways for part in _CROSSINGS]))
    lowest = between.reshape(len(_CROSSINGS), -1).min(axis=0)
    return order[own[(lowest < heights[own] - _VALLEY) | (own == 0)]]


@single_threaded
def _above_neighbours(ranked: np.ndarray, rows: np.ndarray) -> list[tuple[int, int]]:
    """Those of the rows that are, each with the nearest row that is higher."""
    from scipy.spatial.distance import cdist

    pairs, neighbours = [], min(ranked.shape[1] + 4, len(ranked) - 1)
    for row in rows[:_MAX_EXAMINED]:
        distance = cdist(ranked[row, None], ranked)[0]
        better = int(distance[:row].argmin()) if row else 0
        if not row or np.count_nonzero(distance < distance[better]) > neighbours:
            pairs.append((row, better))
        if len(pairs) == _MOST:
            break
    return pairs
