"""What a run that was given up would probably have given, from the runs around it."""

from collections.abc import Callable

import numpy as np

_MOST_SQUARED = 12  # dimensions, beyond which a quadratic has no cross terms
_SURPLUS = 3  # neighbours for each term
_RIDGE = 1e-10


def predicted(
    known: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    wanted: np.ndarray,
    degree: int = 2,
) -> np.ndarray:
    """By moving least squares (Lancaster and Salkauskas 1981), which passes through the runs.

    `values_at` gives a row for each of some rows of `known`. A point whose nearest run has no
    finite value takes that run's row.
    """
    from scipy.spatial import KDTree

    scale = known.std(axis=0) + 1e-300
    count = min(_SURPLUS * _terms(wanted[:1], degree).shape[1], len(known))
    _, neighbours = KDTree(known / scale).query(wanted / scale, range(1, count + 1))
    found = []
    for point, rows in zip(wanted, neighbours, strict=True):
        values = values_at(rows)
        is_usable = (np.isfinite(values) >= np.isfinite(values[0])).all(axis=1)
        weights = _weights((known[rows[is_usable]] - point) / scale, degree)
        with np.errstate(invalid="ignore"):
            found.append(np.where(np.isfinite(values[0]), weights @ values[is_usable], values[0]))
    return np.array(found)


def _weights(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Those of the neighbours in the fit's value at offset 0. With few of them, it is linear."""
    if len(offsets) < 1.5 * _terms(offsets[:1], degree).shape[1]:
        degree = 1
    distances = np.linalg.norm(offsets, axis=1)
    reach = distances.max() + 1e-300
    roots = 1 / (distances / reach + 1e-4)
    terms = _terms(offsets / reach, degree) * roots[:, None]
    penalty = np.diag(np.r_[0, np.full(terms.shape[1] - 1, _RIDGE**0.5)])
    return np.linalg.pinv(np.vstack([terms, penalty]))[0, : len(roots)] * roots


def _terms(offsets: np.ndarray, degree: int) -> np.ndarray:
    count, dimension = offsets.shape
    first, second = np.triu_indices(dimension if degree > 1 else 0)
    is_kept = (first == second) | (dimension <= _MOST_SQUARED)
    products = offsets[:, first[is_kept]] * offsets[:, second[is_kept]]
    return np.hstack([np.ones((count, 1)), offsets, products])
