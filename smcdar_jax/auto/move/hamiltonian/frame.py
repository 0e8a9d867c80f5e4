"""The coordinates that paths are taken in, and the mixture that approximates the posterior there.

An effect in a hierarchy has a prior location and scale that depend on other parameters. Its
coordinate is its score under that prior times a normal approximation of what the data say. So it is
decentred where the data are weak or the scale is small, and left as it is elsewhere.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.auto.move.hamiltonian.gaussian import Gaussian
from smcdar_jax.core.particles import Array
from smcdar_jax.modelling.priors.hierarchy import Hierarchy


class Centring(NamedTuple):
    """What all but its own prior adds to each effect's log density: pull x - precision x² / 2."""

    precision: Any
    pull: Any

    @classmethod
    def none(cls, dimension: int) -> "Centring":
        return cls(np.zeros(dimension), np.zeros(dimension))

    @classmethod
    def fitted(cls, position: np.ndarray, slopes: np.ndarray) -> "Centring":
        """To the slopes of that part, by the quartiles, since a few draws may be on cliffs."""
        middle, usual = np.median(position, axis=0), np.median(slopes, axis=0)
        gaps, rises = (_clipped(each) for each in (position - middle, slopes - usual))
        precision = (-(gaps * rises).sum(axis=0) / ((gaps**2).sum(axis=0) + 1e-200)).clip(0)
        return cls(precision, np.where(precision > 0, usual + precision * middle, 0.0))


def _clipped(gaps: np.ndarray) -> np.ndarray:
    most = 10 * np.median(abs(gaps), axis=0)
    return gaps.clip(-most, most)


class Frame(NamedTuple):
    centring: Centring
    log_weights: Any
    modes: list[Gaussian]

    def terms(self, points: Array) -> Any:
        """(points, modes): the log of each mode's weight times its density."""
        stack = points.__array_namespace__().stack
        terms = [
            -(each.whitened(points) ** 2).sum(axis=1) / 2 - each.log_volume for each in self.modes
        ]
        return stack(terms, axis=1) + self.log_weights[None]


def to_position(
    hierarchy: Hierarchy | None, centring: Centring, points: Array
) -> tuple[Any, jax.Array]:
    """With the log of each coordinate's stretch. Each pass settles one more level."""
    position, scale = points, jnp.ones_like(points)
    for _ in range(hierarchy.depth if hierarchy else 0):
        middle, scale = _given_data(hierarchy, centring, position)
        position = middle + scale * points
    return position, jnp.log(scale)


def to_points(hierarchy: Hierarchy | None, centring: Centring, position: Array) -> Any:
    if hierarchy is None:
        return position
    middle, scale = _given_data(hierarchy, centring, position)
    return (position - middle) / scale


def _given_data(hierarchy: Any, centring: Centring, position: Array) -> tuple[jax.Array, jax.Array]:
    """Each effect's mean and sd, given its parents; 0 and 1 for other coordinates."""
    location, scale = hierarchy.at(position)
    precision, pull = (jnp.where(hierarchy.is_effect, each, 0.0)[None] for each in centring)
    shrinkage = 1 / (1 + precision * scale**2)
    return shrinkage * (location + scale**2 * pull), scale * jnp.sqrt(shrinkage)
