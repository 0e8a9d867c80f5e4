"""Steps within a trust region, on a quadratic or on any cheap function.

SciPy's and Optimistix's solvers own their loop and take one point at a time. Here a function gets
whole batches, and may be a black box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]  # of a batch of points

_LENGTHS = np.array([0, 0.03, 0.15, 0.5, 1, 2, 6])  # of a line search, in Newton steps
_SECULAR_STEPS = 12
_LEAST_GAIN = 1e-3


class Bend(NamedTuple):
    """A function's derivatives at a point."""

    gradient: np.ndarray
    curvature: np.ndarray  # the Hessian, negated


def best_in_ball(bend: Bend, offset: np.ndarray) -> np.ndarray:
    """The top of a quadratic within the unit ball, given its derivatives at `offset`.

    Each direction takes the size of its curvature, so that a step leads away from a saddle.
    """
    spectrum, axes = np.linalg.eigh(bend.curvature)
    spectrum = abs(spectrum) + 1e-12
    pull = bend.gradient @ axes + spectrum * (offset @ axes)
    size, damping = max(abs(pull).max(), 1.0), 0.0
    spectrum, pull = np.maximum(spectrum / size, 1e-40), pull / size
    for _ in range(_SECULAR_STEPS):
        step = pull / (spectrum + damping)
        length = np.linalg.norm(step)
        if length < 1.01:
            break
        damping += (length - 1) * length**2 / (step**2 / (spectrum + damping)).sum()
    return axes @ step / max(length, 1.0)


def measure_bend(function: Function, point: np.ndarray, nudges: np.ndarray) -> Bend:
    """By central differences, along and across the rows of `nudges`, which are its units.

    Where a value is impossible, the terms that need it are 0.
    """
    first, second = np.triu_indices(len(nudges), 1)
    ways = np.vstack([nudges, nudges[first] + nudges[second]])
    values = function(point + np.vstack([np.zeros_like(point), ways, -ways]))
    with np.errstate(invalid="ignore", over="ignore"):
        ahead, behind = np.split(values[1:] - values[0], 2)
        own, joint = np.split(-(ahead + behind), [len(nudges)])
        curvature = np.diag(own)
        crossed = (joint - own[first] - own[second]) / 2
        curvature[first, second] = curvature[second, first] = crossed
        gradient = (ahead - behind)[: len(nudges)] / 2
    return Bend(*(np.where(abs(part) < 1e100, part, 0.0) for part in (gradient, curvature)))


def ascend(
    function: Function, centre: np.ndarray, radii: np.ndarray, nudges: np.ndarray, steps: int
) -> tuple[np.ndarray, float, np.ndarray]:
    """Newton's method within an ellipsoid. A coordinate whose radius is 0 is held.

    Returns the highest point, its value, and the curvature at the centre in the other coordinates.
    """
    free = np.flatnonzero(radii)
    ways, units = np.diag(radii)[free], (radii / nudges)[free]
    offset, value, curvatures = np.zeros(len(free)), -np.inf, []
    for _ in range(steps):
        bend = measure_bend(function, centre + offset @ ways, np.diag(nudges)[free])
        curvatures.append(bend.curvature / np.outer(nudges[free], nudges[free]))
        scaled = Bend(bend.gradient * units, bend.curvature * np.outer(units, units))
        tried = offset + _LENGTHS[:, None] * (best_in_ball(scaled, offset) - offset)
        tried /= np.maximum(np.linalg.norm(tried, axis=1, keepdims=True), 1.0)
        values = function(centre + tried @ ways)
        offset, value = tried[values.argmax()], float(values.max())
        if not value > values[0] + _LEAST_GAIN:
            break
    return centre + offset @ ways, value, curvatures[0]
