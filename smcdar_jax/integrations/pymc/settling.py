"""Rough draws of variables whose prior PyMC cannot draw from, by Metropolis steps."""

import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.pymc.prior import Batched, Prior, batched

_STEPS, _CULL_EVERY = 1000, 20
_GUESSED_SCALES = (1e-2, 1e3)
_FAR = 1e15  # a density that has not fallen by here has no tail
_PROBES = 2.0 ** np.arange(64)
_PROBED_AXES = 4


def settled(
    prior: Prior, names: list[str], points: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The points, with these variables moved until they roughly follow their joint density.

    The last of them is the one that could not be drawn, and the others are its ancestors.
    """
    columns, indices = prior.columns_of(names), np.array(prior.indices_of(names))
    log_density = batched(lambda point: prior.terms(point)[indices].sum(), prior.dimension)
    points = _without_gaps(points, generator)
    possible = np.flatnonzero(np.isfinite(log_density(points)))
    if not len(possible):
        raise ModelError(
            f"No value of {names[-1]!r} was found that its prior allows. Check its parameters, "
            "and give it a transform whose range is its support."
        )
    points = points[np.resize(possible, len(points))]
    heights, own = log_density(points), points[:, columns]
    if _is_improper(prior, names[-1], points[heights.argmax()], log_density):
        raise ModelError(
            f"The prior of {names[-1]!r} cannot be sampled, and its density does not fall off. The "
            "sampler starts from its draws, and the evidence needs it to be proper: use a wide "
            "proper prior in place of pm.Flat, pm.HalfFlat and their like."
        )
    for step in range(_STEPS):
        if step < _STEPS / 2 and step % _CULL_EVERY == 0:
            rows = _without_stragglers(heights)
            points, own, heights = points[rows], own[rows], heights[rows]
        points[:, columns] = moved = own + _steps(own, generator)
        new = log_density(points)
        accepted = new - heights > -generator.exponential(size=len(own))
        accepted &= abs(moved).max(axis=1) < _FAR**2  # or an improper ridge would overflow
        own[accepted], heights[accepted] = moved[accepted], new[accepted]
    points[:, columns] = own
    return points


def _is_improper(prior: Prior, name: str, point: np.ndarray, log_density: Batched) -> bool:
    """It looks along a few of the variable's axes, and along their diagonal."""
    columns, floor = prior.columns[name], log_density(point[None])[0] - 1
    for moved in (columns, *columns[:_PROBED_AXES, None]):
        probes = np.tile(point, (2 * len(_PROBES), 1))
        probes[:, moved] += np.append(_PROBES, -_PROBES)[:, None]
        sizes = abs(prior.naturals_at(probes)[:, prior.natural_columns[name]]).max(axis=1)
        heights = log_density(probes)
        for side in np.split(np.arange(len(probes)), 2):
            last = side[np.isfinite(heights[side])][-1:]
            if ((sizes[last] > _FAR) & (heights[last] > floor)).any():
                return True
    return False


def _without_gaps(points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A coordinate that is not finite takes another point's, or else a guess."""
    points = points.copy()
    scales = generator.permutation(np.geomspace(*_GUESSED_SCALES, num=len(points)))
    for column in points.T:
        gaps = ~np.isfinite(column)
        if gaps.all():
            column[:] = scales * generator.standard_normal(len(column))
        else:
            column[gaps] = generator.choice(column[~gaps], gaps.sum())
    return points


def _without_stragglers(heights: np.ndarray) -> np.ndarray:
    """Rows, with others in place of the outliers, which would keep everyone's steps long."""
    low, high = np.quantile(heights, [0.25, 0.75])
    return np.resize(np.flatnonzero(heights >= low - 2 * (high - low)), len(heights))


def _steps(own: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Differences of other points (ter Braak 2006), in anything from one coordinate to all."""
    count, dimension = own.shape
    is_moved = generator.permutation(dimension) < (dimension + 1) ** generator.random() - 1
    lengths = 10 ** generator.uniform(-1.5, 0.5, (count, 1)) / np.sqrt(max(is_moved.sum(), 1))
    first, second = generator.integers(count, size=(2, count))
    jitter = 1e-6 * generator.standard_normal((count, 1))  # in case all points are one
    return is_moved * lengths * (own[first] - own[second] + jitter)
