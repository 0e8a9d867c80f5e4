"""Climbing an expensive log density from a few points, and measuring the peaks that they reach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

_MAX_ITERATIONS = 30
_DIFFERENCE = 1e-2  # in widths: coarse enough for a noisy solver
_LENGTHS = np.array([6.0, 2.0, 1.0, 0.25])  # of the line search, in quasi-Newton steps
_LEAST_GAIN = 0.05
_MAX_MEASURED = 30  # dimensions; a peak's correlations take their number squared in evaluations


class Peak(NamedTuple):
    position: np.ndarray
    height: float
    curvature: np.ndarray  # with each coordinate in units of `scale`

    def cholesky(self, scale: np.ndarray, temperature: float = 1.0) -> np.ndarray:
        """The factor of Laplace's approximation to the tempered peak, no wider than `scale`."""
        spectrum, axes = np.linalg.eigh(self.curvature)
        root = scale[:, None] * axes / np.sqrt(np.maximum(temperature * np.abs(spectrum), 1.0))
        factor = np.linalg.qr(root.T).R.T
        return factor * np.sign(np.diag(factor))


def climb(
    function: Function,
    starts: np.ndarray,
    scale: np.ndarray,
    has_arrived: Callable[[np.ndarray, np.ndarray], np.ndarray],
    noise: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The highest points that BFGS reaches, and their values. `scale` bounds a step.

    A climber stops early once `has_arrived(points, values)`. All climbers share each batch, which
    keeps workers busy where SciPy's would take turns. `noise` is the sd of a random function.
    """
    count, dimension = starts.shape
    difference = max(_DIFFERENCE, 2 * noise**0.5)  # which balances the noise against the bend
    points, values = starts.copy(), function(starts)
    widths = _widths(function, points, values, np.tile(scale / 30, (count, 1)), scale)
    inverses = np.tile(np.eye(dimension), (count, 1, 1))
    steps, gradients = np.zeros_like(starts), np.zeros_like(starts)
    active = np.arange(count)
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        rises = _rises(function, points[active], values[active], difference * widths[active])
        for row, rise in zip(active, np.where(np.isfinite(rises), rises, 0.0), strict=True):
            gradient = rise / difference
            inverses[row] = _updated(inverses[row], steps[row], gradients[row] - gradient)
            gradients[row] = gradient
        directions = np.einsum("kij,kj->ki", inverses[active], gradients[active])
        reach = np.abs(directions * widths[active] / scale).max(axis=1, keepdims=True)
        trials = _LENGTHS[None, :, None] * (directions / np.maximum(2 * reach, 1.0))[:, None]
        tried = points[active, None] + trials * widths[active, None]
        tried = function(tried.reshape(-1, dimension)).reshape(len(active), -1)
        gains, best = tried.max(axis=1) - values[active], tried.argmax(axis=1)
        steps[active] = trials[np.arange(len(active)), best] * (gains > 0)[:, None]
        points[active] += steps[active] * widths[active]
        values[active] += np.maximum(gains, 0)
        # A step that failed outright may only have been too long.
        inverses[active[gains <= 0]] *= _LENGTHS[-1] / _LENGTHS[0]
        promise = (directions * gradients[active]).sum(axis=1) * (gains <= 0) * _LENGTHS[-1] ** 2
        active = active[np.maximum(gains, promise) > _LEAST_GAIN + 3 * noise]
        active = active[~has_arrived(points[active], values[active])] if len(active) else active
    return points, values


def measure_peak(function: Function, top: np.ndarray, height: float, scale: np.ndarray) -> Peak:
    """The curvature at the top, by finite differences that suit its width."""
    dimension, point, value = len(top), top[None], np.array([height])
    widths = scale[None] / 30
    for _ in range(2):
        widths = _widths(function, point, value, widths / 2, scale)
    curvature = np.eye(dimension)
    if 1 < dimension <= _MAX_MEASURED:
        axes = np.diag(widths[0]) / 4
        first, second = np.triu_indices(dimension)
        nudges = np.where((first == second)[:, None], axes[first], axes[first] + axes[second])
        falls = 16 * (
            2 * height - function(top + np.vstack([nudges, -nudges])).reshape(2, -1).sum(0)
        )
        if np.isfinite(falls).all():
            own = falls[first == second]
            terms = np.where(first == second, falls, (falls - own[first] - own[second]) / 2)
            curvature[first, second] = curvature[second, first] = terms
    relative = scale / widths[0]
    return Peak(top, height, curvature * np.outer(relative, relative))


def _rises(
    function: Function, points: np.ndarray, values: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The change in value for a step along each axis, as (points, dimension)."""
    count, dimension = points.shape
    nudged = points[:, None] + steps[:, None] * np.eye(dimension)
    return function(nudged.reshape(-1, dimension)).reshape(count, dimension) - values[:, None]


def _widths(
    function: Function, points: np.ndarray, values: np.ndarray, steps: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """1 / √|curvature| along each axis, and the step itself beside a wall."""
    bend = abs(_rises(function, points, values, steps) + _rises(function, points, values, -steps))
    bend = np.where(np.isfinite(bend), np.clip(bend, 1e-12, 1e12), 1.0)
    return np.minimum(steps / np.sqrt(bend), scale)


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    curvature = step @ change
    if not 0 < curvature < np.inf:
        return inverse
    projector = np.eye(len(step)) - np.outer(step, change) / curvature
    return projector @ inverse @ projector.T + np.outer(step, step) / curvature
