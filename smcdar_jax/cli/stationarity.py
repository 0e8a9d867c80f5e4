"""Signs in an ARFIMA posterior that the series is not stationary."""

from collections.abc import Mapping

import numpy as np

_EDGE = 0.475  # the default prior has 3% of its mass beyond it, on each side
_PILE = 0.3
# Fitted to a random walk of n values, an AR root falls short of 1 by more than 20 / n about once
# in a hundred times (the Dickey-Fuller distribution, with a mean).
_UNIT_ROOT_GAP = 20


def stationarity_warnings(
    draws: Mapping[str, np.ndarray], length: int, differences: int
) -> list[str]:
    again = " once more" if differences else ""
    remedy = (
        "The series is probably not stationary, so this fit and its evidence mislead. Pass "
        f"--difference{again} to fit its changes; the memory of the series is then d + "
        f"{differences + 1}."
    )
    d = draws["d"]
    share = np.mean(d > _EDGE)
    if share > _PILE:
        return [f"d piles up at its limit of 0.5 ({share:.0%} is above {_EDGE}). {remedy}"]
    share = np.mean(_has_unit_root(draws, length))
    if share > 0.5:
        return [f"The AR part has a root close to 1 in {share:.0%} of the draws. {remedy}"]
    share = np.mean(d < -_EDGE)
    if share > _PILE:
        advice = "Leave out one --difference." if differences else "Fit its cumulative sum."
        return [
            f"d piles up at its limit of -0.5 ({share:.0%} is below -{_EDGE}). The series has "
            f"probably been differenced once too often. {advice}"
        ]
    return []


def _has_unit_root(draws: Mapping[str, np.ndarray], length: int) -> np.ndarray:
    """Whether each draw has an AR root near 1 that no MA root cancels."""
    nothing = np.empty((len(draws["d"]), 0))
    ar, ma = draws.get("ar", nothing), draws.get("ma", nothing)
    order = ar.shape[1]
    if order == 0:
        return np.zeros(len(ar), dtype=bool)
    companion = np.tile(np.eye(order, k=-1), (len(ar), 1, 1))
    companion[:, 0] = ar
    gap = np.abs(1 - np.linalg.eigvals(companion)).min(axis=1)
    amplifies = 1 + ma.sum(axis=1) > 10 * (1 - ar.sum(axis=1))  # at frequency zero
    return (gap < min(_UNIT_ROOT_GAP / length, 0.1)) & amplifies
