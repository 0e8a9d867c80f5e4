"""Calling a user's function on many points at once, where that is seen to change nothing."""

from collections.abc import Callable

import numpy as np

OfColumns = Callable[[np.ndarray], np.ndarray]  # a point, or columns of points, to the same


def one_by_one(function: OfColumns, rows: np.ndarray) -> np.ndarray:
    return np.array([_at_one(function, row) for row in rows])


def all_at_once(function: OfColumns, rows: np.ndarray) -> np.ndarray:
    return function(rows.T.copy()).T


def is_vectorized(function: OfColumns, probes: np.ndarray) -> bool:
    expected = one_by_one(function, probes)
    try:
        found = all_at_once(function, probes)
    except Exception:
        return False
    return found.shape == expected.shape and np.allclose(found, expected, 1e-12, 0, equal_nan=True)


def at_rows(function: OfColumns, rows: np.ndarray, together: bool) -> np.ndarray:
    return (all_at_once if together else one_by_one)(function, rows)


def _at_one(function: OfColumns, row: np.ndarray) -> np.ndarray:
    try:
        return function(row.copy())
    except (AttributeError, IndexError, TypeError):  # it may take nothing but arrays
        return function(row[:, None].copy())[..., 0]
