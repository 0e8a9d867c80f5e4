"""bilby's joint Gaussian, where its own transform will not do."""

from typing import Any

import numpy as np
from bilby.core.prior import MultivariateGaussianDist
from scipy.special import logsumexp, ndtr, ndtri, softmax

_HALVINGS = 64


def is_bilbys_gaussian(dist: Any) -> bool:
    """And not a subclass with a transform of its own."""
    return all(
        getattr(type(dist), name, None) is getattr(MultivariateGaussianDist, name)
        for name in ("rescale", "_rescale")
    )


def mend_axes(dist: Any) -> None:
    """bilby's axes need not be orthogonal where two are equally long, which distorts its draws."""
    for mode, correlation in enumerate(dist.corrcoefs):
        root = dist.eigvectors[mode] * dist.sqeigvalues[mode]
        if np.iscomplexobj(root) or not np.allclose(root @ root.T, correlation):
            variances, dist.eigvectors[mode] = np.linalg.eigh(correlation)
            dist.sqeigvalues[mode] = np.sqrt(variances)


def mixture_quantiles(dist: Any, cube: np.ndarray) -> np.ndarray:
    """Each parameter's quantile given those before it. bilby would pick a mode at random.

    The parameters are on the leading axis. Bounds are left to a constraint.
    """
    levels = cube.reshape(len(cube), -1)
    roots = np.linalg.cholesky(np.array(dist.covs, float))
    means = np.repeat(np.array(dist.mus, float)[:, :, None], levels.shape[1], axis=2)
    log_weights, values = _log_weights(dist)[:, None], np.empty(levels.shape)
    for axis, level in enumerate(levels):
        mean, sd = means[:, axis], roots[:, axis, axis, None]
        values[axis] = _quantile(level, softmax(log_weights, axis=0), mean, sd)
        scores = (values[axis] - mean) / sd
        log_weights = log_weights - scores**2 / 2 - np.log(sd)
        means = means + roots[:, :, axis, None] * scores[:, None]
    return values.reshape(cube.shape)


def mixture_log_density(dist: Any, point: np.ndarray) -> float:
    """From bilby's density of each mode. Its own sum leaves their weights out."""
    modes = zip(dist.mvn, dist.mus, dist.sigmas, dist.logprodsigmas, strict=True)
    heights = [
        normal.logpdf((point - mean) / sd) - log_size for normal, mean, sd, log_size in modes
    ]
    return float(logsumexp(_log_weights(dist) + heights))


def _log_weights(dist: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.array(dist.weights) / np.sum(dist.weights))


def _quantile(level: np.ndarray, weights: np.ndarray, mean: Any, sd: Any) -> np.ndarray:
    """It lies among the modes' own quantiles. The nearer tail is used, which keeps its digits."""
    side, tail = np.where(level < 0.5, 1.0, -1.0), np.minimum(level, 1 - level)
    ends = mean + sd * side * ndtri(tail)
    low, high = ends.min(axis=0), ends.max(axis=0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        beyond = (weights * ndtr(side * (middle - mean) / sd)).sum(axis=0)
        is_low = side * (beyond - tail) < 0
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return (low + high) / 2
