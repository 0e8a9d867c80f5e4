"""Noticing calls that disturb each other, as when workers write their inputs to one file."""

from collections.abc import Callable

import numpy as np

Call = Callable[[np.ndarray], np.ndarray]  # from positions to a row for each

CROSSTALK = (
    "Calls that run side by side disturb each other, so the results cannot be trusted. At {where}, "
    "the function gave one value among other calls and, repeatedly, another alone. Its workers "
    "probably share a file or some state: give each call a folder of its own, or use one worker. "
    "Then start afresh, without this run's checkpoint."
)
_REPEATS = 2  # a random function may give the same value again by chance


def twins(values: np.ndarray) -> np.ndarray:
    """Two rows of a batch with the same values, as if one call had read the other's input."""
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    digests = np.array([hash(values[row].tobytes()) for row in rows])
    kinds, counts = np.unique(digests, return_counts=True)
    if not (counts > 1).any():
        return rows[:0]
    # The commonest is likely to be a plateau.
    return rows[digests == kinds[np.where(counts > 1, counts, np.inf).argmin()]][:2]


def first_disturbed(call: Call, position: np.ndarray, seen: np.ndarray) -> int | None:
    """The first point that gives another value when it runs alone, and always the same one."""
    for row, point in enumerate(position[:, None]):
        alone = call(point)[0]
        if not _is_same(alone, seen[row]):
            return row if all(_is_same(call(point)[0], alone) for _ in range(_REPEATS)) else None
    return None


def _is_same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True))
