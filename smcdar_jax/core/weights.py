"""Importance weights on the host, for samples of any size."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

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


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' tail (Vehtari et al. 2024), by Zhang and Stephens's (2009) fit.

    That fit is blind to scale, and so finds heavy tails in weights that are all nearly equal. So
    the result is no more than the shape that would give the largest weight.
    """
    count = math.ceil(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5))
    tail = np.sort(np.nan_to_num(log_weights, nan=-np.inf))[-count - 1 :]
    if count < 2 or tail[-1] == tail[0]:
        return 0.0
    most = (tail[-1] - tail[0]) / math.log(count)
    excess = np.exp(tail[1:] - tail[-1]) - np.exp(tail[0] - tail[-1])
    quartile, size = max(excess[(count + 2) // 4 - 1], 1e-100), 30 + int(count**0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rates, shapes = rates[shapes != 0], shapes[shapes != 0]
    rate = softmax(count * (np.log(-rates / shapes) - shapes)) @ rates
    return float(min(np.log1p(-rate * excess).mean(), most))


def kinship(scores: np.ndarray, weights: np.ndarray, families: np.ndarray) -> float:
    """The variance of the worst column's mean that comes from rows of the same family."""
    terms = (weights[:, None] * scores).T
    return max(
        0.0, *(float((np.bincount(families, each) ** 2).sum() - each @ each) for each in terms)
    )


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
