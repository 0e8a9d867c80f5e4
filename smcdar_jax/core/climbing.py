"""Climbing the full posterior from a few points, to see what the surrogate may have missed."""

from collections.abc import Callable

import numpy as np

_ITERATIONS = 14
_DIFFERENCE = 1e-3  # in units of the given scale
_LENGTHS = np.array([3.0, 1.0, 0.3, 0.05])


def climb(
    function: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The highest points that BFGS reaches, and their values.

    All climbers share each batch, which keeps workers busy where SciPy's would take turns.
    """
    count, dimension = starts.shape
    points, values = starts.copy(), function(starts)
    inverses = np.zeros((count, dimension, dimension))
    steps, gradients = np.zeros_like(starts), np.zeros_like(starts)
    active = np.flatnonzero(np.isfinite(values))
    for iteration in range(_ITERATIONS):
        if not len(active):
            break
        nudged = points[active, None] + _DIFFERENCE * np.diag(scale)
        rises = (
            function(nudged.reshape(-1, dimension)).reshape(-1, dimension) - values[active, None]
        )
        for row, gradient in zip(
            active, np.where(np.isfinite(rises), rises, 0.0) / _DIFFERENCE, strict=True
        ):
            if iteration == 0:
                inverses[row] = np.eye(dimension) * 0.5 / (np.linalg.norm(gradient) + 1e-100)
            else:
                inverses[row] = _updated(inverses[row], steps[row], gradients[row] - gradient)
            gradients[row] = gradient
        directions = np.einsum("kij,kj->ki", inverses[active], gradients[active])
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1.0)
        trials = _LENGTHS[None, :, None] * directions[:, None]
        tried = function((points[active, None] + trials * scale).reshape(-1, dimension))
        tried = tried.reshape(len(active), -1)
        gains, best = tried.max(axis=1) - values[active], tried.argmax(axis=1)
        steps[active] = trials[np.arange(len(active)), best]
        better = active[gains > 0]
        points[better] += steps[better] * scale
        values[better] += gains[gains > 0]
        active = active[gains > 0.1]
    return points, values


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    curvature = step @ change
    if not 0 < curvature < np.inf:
        return inverse
    projector = np.eye(len(step)) - np.outer(step, change) / curvature
    return projector @ inverse @ projector.T + np.outer(step, step) / curvature
