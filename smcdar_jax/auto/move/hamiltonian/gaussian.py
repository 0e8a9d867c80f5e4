"""A normal distribution that is fitted to draws and their gradients, and serves as the metric.

Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
minimises the Fisher divergence, as in nutpie. For a normal target that is
exact from any points that span the space, so few draws will do.
"""

from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.host_threads import single_threaded

MOST_AXES = 256  # with no more parameters than this, the covariance is dense
_OUTLYING = 2.5  # times the median length, from which a draw's weight falls
_MOST_WIDENING = 1.25  # of the draws' own sd, where the gradients are too small to say
_RIDGE = 0.02  # on both covariances, if there are as many draws as directions


class Gaussian(NamedTuple):
    """A scale for each coordinate, and then a width along each of some orthogonal axes."""

    mean: Any
    scale: Any
    axes: Any  # (dimension, axes)
    widths: Any

    def stretched(self, vectors: Any, power: float) -> Any:
        """By that power of the widths. They may be NumPy's or JAX's."""
        return vectors + ((vectors @ self.axes) * (self.widths**power - 1)[None]) @ self.axes.T

    def at(self, normals: Any) -> Any:
        return self.mean[None] + self.scale[None] * self.stretched(normals, 1)

    def whitened(self, points: Any) -> Any:
        return self.stretched((points - self.mean[None]) / self.scale[None], -1)

    @property
    def log_volume(self) -> Any:
        log = self.scale.__array_namespace__().log
        return (
            log(self.scale).sum() + log(self.widths).sum() + len(self.mean) * np.log(2 * np.pi) / 2
        )


@single_threaded
def fit_gaussian(points: np.ndarray, gradients: np.ndarray, is_held_out: np.ndarray) -> Gaussian:
    """The held-out rows measure the widths along the axes that the others find.

    So an axis that was found by chance does no harm.
    """
    weights = _weights(points, gradients)[:, None]
    mean, drift = (
        (weights**2 * each).sum(axis=0) / (weights**2).sum() for each in (points, gradients)
    )
    gaps, slopes = weights * (points - mean), weights * (gradients - drift)
    scale = _width(*(np.mean(each**2, axis=0) for each in (gaps, slopes)))
    gaps, slopes = gaps / scale, slopes * scale
    axes = _axes(gaps[~is_held_out], slopes[~is_held_out])
    held = gaps[is_held_out], slopes[is_held_out]
    along = np.array([np.mean((each @ axes) ** 2, axis=0) for each in held])
    widths, (dimension, found) = _width(*along), axes.shape
    kept, rest = np.argsort(-abs(np.log(widths)))[:MOST_AXES], 1.0
    left = dimension - len(kept)
    if left:
        whole = np.array([np.mean(each**2, axis=0).sum() for each in held])
        rest = float(_width(*(whole - along[:, kept].sum(axis=1)).clip(0) / left))
    padding = (0, max(min(dimension, MOST_AXES) - found, 0))  # so that its shape never changes
    return Gaussian(
        mean,
        rest * scale,
        np.pad(axes[:, kept], ((0, 0), padding)),
        np.pad(widths[kept] / rest, padding, constant_values=1.0),
    )


def _width(variance: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """From the variances of the draws and of the gradients. Draws that are alike give 1."""
    with np.errstate(all="ignore"):
        width = np.minimum((variance / curvature) ** 0.25, _MOST_WIDENING * variance**0.5)
    return np.where((width > 0) & (width < np.inf), width, 1.0)


def _weights(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A straggler on a cliff, or far down a tail, would otherwise decide the whole fit."""
    weights = np.ones(len(points))
    for each in (points, gradients):
        gaps = abs(each - np.median(each, axis=0))
        lengths = np.linalg.norm(
            (gaps / (np.median(gaps, axis=0) + 1e-100)).clip(max=1e100), axis=1
        )
        usual = _OUTLYING * np.median(lengths) + 1e-100
        weights = np.minimum(weights, usual / np.maximum(lengths, usual))
    return weights


def _axes(gaps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Those of the geometric mean, within the span of the rows."""
    count, dimension = gaps.shape
    basis = np.linalg.qr(np.vstack([gaps, slopes]).T).Q if 2 * count < dimension else None
    if basis is not None:
        gaps, slopes = gaps @ basis, slopes @ basis
    ridge = _RIDGE * gaps.shape[1] / count * np.eye(gaps.shape[1])
    covariance, curvature = (each.T @ each / count + ridge for each in (gaps, slopes))
    spectrum, turn = np.linalg.eigh(curvature)
    root = turn * np.sqrt(spectrum.clip(1e-100))
    middle, inner = np.linalg.eigh(root.T @ covariance @ root)
    half = (root / spectrum.clip(1e-100)) @ inner * middle.clip(0) ** 0.25
    axes = np.linalg.eigh(half @ half.T).eigenvectors
    return axes if basis is None else basis @ axes
