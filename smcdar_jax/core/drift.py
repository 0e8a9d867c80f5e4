"""A test of whether a population is still drifting towards its target."""

import numpy as np
from scipy.special import ndtri

_FALSE_DRIFT = 0.01  # the chance that a settled population is made to move again


def normal_scores(rows: np.ndarray) -> np.ndarray:
    """Each row's ranks, as quantiles of the normal distribution."""
    size, order = rows.shape[1], np.argsort(rows, axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=np.nan) != 0  # copies share their lowest rank
    ranks = np.maximum.accumulate(np.where(is_new, np.arange(size), 0), axis=1)
    scores = np.empty(rows.shape)
    np.put_along_axis(scores, order, ndtri((np.arange(size) + 0.5) / size)[ranks], axis=1)
    return scores


def has_drifted(before: np.ndarray, after: np.ndarray, families: np.ndarray) -> bool:
    """Whether the mean or spread of any column changed by more than chance.

    A move changes nothing at equilibrium, so a change shows that the particles had fallen behind
    their target, and may be behind still. Ranks keep heavy tails from hiding it.
    """
    scores = normal_scores(np.hstack([before.T, after.T]))
    features = np.vstack([scores, scores**2])
    change = features[:, len(before) :] - features[:, : len(before)]
    totals = np.column_stack([np.bincount(families, row) for row in change])
    z_scores = np.abs(totals.sum(axis=0)) / (np.sqrt((totals**2).sum(axis=0)) + 1e-300)
    return bool(z_scores.max() > -ndtri(_FALSE_DRIFT / (2 * len(z_scores))))
