"""Importance weights on the host, for samples of any size."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import SMALLEST_LOG_STEP

_PRECISION = 1e-3  # in the log of a power


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1. At least one must be finite; NaN counts as 0."""
    finite = np.isfinite(log_weights)
    weights = np.where(finite, np.exp(np.minimum(log_weights - log_weights[finite].max(), 0)), 0.0)
    return weights / weights.sum()


def log_mean(log_weights: np.ndarray) -> float:
    """The log of the mean weight."""
    return float(logsumexp(log_weights) - np.log(len(log_weights)))


def effective_share(log_weights: np.ndarray) -> float:
    """The effective sample size, as a share of the real one."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (normalised(log_weights) ** 2).sum() / len(log_weights))


def highest_power(log_weights: np.ndarray, share: float) -> float:
    """The highest power, up to 1, at which the finite weights keep this effective share."""
    finite = log_weights[np.isfinite(log_weights)]
    finite = finite - finite.max()

    def surplus(log_power: float) -> float:
        weights = np.exp(np.exp(log_power) * finite)
        return float(weights.sum() ** 2 / (len(weights) * (weights @ weights)) - share)

    if surplus(0.0) >= 0:
        return 1.0
    if surplus(SMALLEST_LOG_STEP) <= 0:
        return float(np.exp(SMALLEST_LOG_STEP))
    return float(np.exp(brentq(surplus, SMALLEST_LOG_STEP, 0.0, xtol=_PRECISION)))


def draw_rows(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Rows in proportion to the weights, with as few repeats as can be, in random order."""
    return generator.permutation(resample(weights, generator.random(count), "systematic"))
