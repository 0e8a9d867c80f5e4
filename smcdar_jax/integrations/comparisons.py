"""Comparing a translation with its host, where either may be random."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from smcdar_jax.modelling.translation import require_agreement

NUM_DRAWS = 500  # of a prior, from each side
_FALSE_ALARM = 1e-9  # for each parameter
_REPEATS = 8


def require_same_value(
    what: str,
    host: str,
    ours: Callable[[], float],
    theirs: Callable[[], float],
    where: str,
    remedy: str,
    tolerance: float = 1e-6,
) -> tuple[float, float]:
    """Call each once, and raise if they differ, unless more calls show that either is random.

    Returns the two values, or NaN if a call raised. That is left to the run, which has a policy.
    """
    try:
        mine, other = float(np.squeeze(ours())), float(np.squeeze(theirs()))
        if np.isclose(mine, other, tolerance, tolerance, equal_nan=True):
            return mine, other
        jitter = np.nan_to_num(abs(mine - other), posinf=0) / 1000  # too little to explain the gap
        for _ in range(_REPEATS):
            for call, first in ((ours, mine), (theirs, other)):
                if not np.isclose(np.squeeze(call()), first, 0, jitter, equal_nan=True):
                    return mine, other
    except Exception:
        return np.nan, np.nan
    require_agreement(what, host, [mine], [other], lambda _: where, remedy, tolerance)
    return mine, other


def draws_differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two samples of one parameter are surely from different distributions."""
    if not (len(ours) and len(theirs)):
        return False
    # Two ways to compute one discrete value may differ in its last digit.
    rounded = ([float(f"{value:.14g}") for value in each] for each in (ours, theirs))
    return bool(stats.ks_2samp(*rounded, method="asymp").pvalue < _FALSE_ALARM)


def described(names: list[str], values: np.ndarray) -> str:
    return ", ".join(f"{name}={value:.8g}" for name, value in zip(names, values, strict=True))
