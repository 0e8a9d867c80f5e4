"""Numbers such as -1e300 and -9999, which people return to mark an impossible point.

A finite value is taken at its word, which is harmless wherever some other point is far higher. A
marker does harm only if it is all that a run has seen, or if the samples end up on it.
"""

from typing import Any

import numpy as np

HUGE = 1e15  # here a float64 no longer tells log-likelihoods apart
_LEAST_MARKER = 99.0  # in size
_NINES = 10.0 ** np.arange(2, 15) - 1
_EXTREMES = [float(np.finfo(kind).max) for kind in (np.float32, np.float64)] + [2.0**31, 2.0**63]


def is_marker(values: Any, least: float = _LEAST_MARKER) -> Any:
    """Which values look typed, and not computed: two digits, all nines, or a type's limit."""
    xp = values.__array_namespace__()
    sizes = xp.where(xp.isfinite(values) & (values <= -least), -values, np.nan)
    digits = sizes / 10 ** xp.floor(xp.log10(sizes) - 1)
    # Only a huge one can have been rounded on its way through a narrow float.
    is_round = abs(digits - xp.round(digits)) <= xp.where(sizes < 1e7, 1e-12, 1e-5)
    return is_round | xp.isin(sizes, np.append(_NINES, _EXTREMES))


def without_huge_markers(values: np.ndarray) -> np.ndarray:
    """With -inf for those that could not be a real log-likelihood."""
    if not (values <= -HUGE).any():
        return values
    return np.where(is_marker(values, HUGE), -np.inf, values)


def is_informative(values: np.ndarray) -> np.ndarray:
    """Which of these values, at different points, say something about where the posterior is."""
    levels, level_of, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_plateau = (counts > 1) & is_marker(levels)
    return np.isfinite(values) & ~is_plateau[level_of]
