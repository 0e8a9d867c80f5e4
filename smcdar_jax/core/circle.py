"""Coordinates that are angles.

Each is kept within one turn that starts at its seam. Between stages the seam moves to where there
is least mass, so that means, covariances and mixtures can treat the circle as a line.
"""

from typing import Any

import numpy as np

TURN = 2 * np.pi
_CANDIDATES = np.linspace(-np.pi, np.pi, 64, endpoint=False)
_CONCENTRATION = 8.0  # of the von Mises kernel that measures the mass near a seam: about ±20°
# A seam stays unless it has this many times the least mass, and more than a trace of the most.
_INERTIA, _TRACE = 1.5, 1e-4


def wrap(position: Any, seams: Any) -> Any:
    """Each angle in the turn that starts at its seam. `seams` is NaN for other coordinates."""
    if seams is None:
        return position
    xp = position.__array_namespace__()
    seams = xp.broadcast_to(seams, position.shape)
    return xp.where(
        xp.isnan(seams), position, position - TURN * xp.floor((position - seams) / TURN)
    )


def is_outside(position: Any, seams: Any) -> Any:
    """Which rows have an angle beyond its turn."""
    return ((position < seams[None]) | (position >= seams[None] + TURN)).any(axis=1)


def better_seams(position: np.ndarray, seams: np.ndarray) -> np.ndarray:
    """The seams that cut these points least."""
    moved = np.array(seams)
    for axis in np.flatnonzero(~np.isnan(seams)):
        gaps = position[:4096, axis, None] - seams[axis] - _CANDIDATES
        mass = np.exp(_CONCENTRATION * np.cos(gaps)).mean(axis=0)
        if mass[len(mass) // 2] > _INERTIA * mass.min() + _TRACE * mass.max():
            moved[axis] += _CANDIDATES[mass.argmin()]
    return moved
