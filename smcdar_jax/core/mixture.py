"""A Gaussian mixture with heavy tails: the independent proposal, and a fitted starting point."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from smcdar_jax.core.box import from_box, log_stretch, to_box
from smcdar_jax.core.particles import Array
from smcdar_jax.core.shear import Shear

# Each component is a Gaussian, but for a small share that is a wider Student-t.
_TAIL_SHARE = 0.06
_TAIL_DEGREES = 4.0  # which `radii` has built in
_TAIL_SCALE = 1.4
_LEAST_OVERLAP = 0.02  # of two components in one mode: equal normals that are 5.6 sd apart


class Mixture(NamedTuple):
    """Unused components have weight 0, so that shapes, and compiled code, stay the same."""

    weights: np.ndarray  # (components,)
    means: np.ndarray  # (components, dimension)
    choleskys: np.ndarray  # (components, dimension, dimension)
    whiteners: np.ndarray  # their inverse transposes
    is_bounded: np.ndarray | None = None  # if given, the components are in box coordinates
    shear: Shear | None = None  # if given, in those once it has straightened them

    def to_own(self, position: Array) -> Any:
        """In the coordinates of the components."""
        points = to_box(position, self.is_bounded)
        return points if self.shear is None else self.shear.straightened(points)

    def from_own(self, points: Array) -> Any:
        return from_box(points if self.shear is None else self.shear.bent(points), self.is_bounded)


def apply_each(points: Array, matrices: Array) -> jax.Array:
    """`points @ matrices[k]` for every k, as (points, k, dimension), in one matrix product."""
    count, dimension, _ = matrices.shape
    side_by_side = jnp.transpose(matrices, (1, 0, 2)).reshape(dimension, count * dimension)
    return jnp.matmul(points, side_by_side).reshape(len(points), count, dimension)


def _about_means(position: Array, means: Array, matrices: Array) -> jax.Array:
    """`(position - means[k]) @ matrices[k]` for every k."""
    offsets = ((means - means[:1])[:, :, None] * matrices).sum(axis=1)
    return apply_each(position - means[:1], matrices) - offsets[None]


def mixture_terms(mixture: Mixture, position: Array) -> tuple[jax.Array, jax.Array]:
    """The log density, and each component's responsibility."""
    dimension = position.shape[1]
    whitened = _about_means(mixture.to_own(position), mixture.means, mixture.whiteners)
    distance = (whitened**2).sum(axis=2)
    log_volume = jnp.log(jnp.diagonal(mixture.choleskys, axis1=1, axis2=2)).sum(axis=1)
    log_height = (jnp.log(mixture.weights) - log_volume)[None]
    spread, power = _TAIL_DEGREES * _TAIL_SCALE**2, (_TAIL_DEGREES + dimension) / 2
    body_constant = math.log1p(-_TAIL_SHARE) - dimension / 2 * math.log(2 * math.pi)
    tail_constant = (
        math.log(_TAIL_SHARE)
        + math.lgamma(power)
        - math.lgamma(_TAIL_DEGREES / 2)
        - dimension / 2 * math.log(math.pi * spread)
    )
    # Each tail's density is this to a whole power, which spares a logarithm for each component.
    highest = log_height.max()
    root = jnp.exp((log_height - highest) / (2 * power)) * jax.lax.rsqrt(1 + distance / spread)
    unit = jax.lax.stop_gradient(root.max(axis=1, keepdims=True))
    top = highest + tail_constant + 2 * power * jnp.log(unit)
    body = jnp.exp(log_height + body_constant - distance / 2 - top)
    parts = body + (root / unit) ** round(2 * power)
    total = parts.sum(axis=1, keepdims=True)
    stretch = log_stretch(position, mixture.is_bounded).sum(axis=1)
    return (top + jnp.log(total))[:, 0] + stretch, parts / total


def mixture_log_density(mixture: Mixture, position: Array) -> jax.Array:
    """The log density at one position."""
    return mixture_terms(mixture, position[None])[0][0]


def radii(uniforms: Any) -> Any:
    """Factors that turn standard normal vectors into draws from a whitened component.

    Each takes three uniforms, on the leading axis: two make a χ² with four degrees of freedom.
    """
    xp = uniforms.__array_namespace__()
    in_tail = _TAIL_SCALE * xp.sqrt(-2 / xp.log(uniforms[1] * uniforms[2]))
    return xp.where(uniforms[0] < _TAIL_SHARE, in_tail, 1.0)


def draw_from_mixture(mixture: Mixture, generator: np.random.Generator, count: int) -> np.ndarray:
    normals = generator.standard_normal((count, mixture.means.shape[1]))
    return _placed(mixture, normals, generator.random((4, count)))


def cover_mixture(
    mixture: Mixture, generator: np.random.Generator, size: int, num_covers: int = 1
) -> np.ndarray:
    """Draws that lie more evenly than independent ones, from a scrambled Sobol' sequence.

    Each run of `size` is even in itself, and so are all of them together.
    """
    from scipy.stats.qmc import Sobol  # slow to import

    # A generator for a seed would spawn another, which its saved state does not record.
    sequence = Sobol(mixture.means.shape[1] + 4, seed=int(generator.integers(2**63)))
    rows = np.arange(size * num_covers).reshape(num_covers, size)
    cube = sequence.random_base2((rows.size - 1).bit_length())
    # Systematic resampling would resonate with their order.
    cube = cube[generator.permuted(rows, axis=1).ravel()] + 0.5 / sequence.maxn
    # The leading coordinates are the most even, so they go to the component and its tail.
    return _placed(mixture, ndtri(cube[:, 2:-2]), cube.T[[0, 1, -2, -1]])


def _placed(mixture: Mixture, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Four uniforms for each draw choose its component and its radius."""
    draws, bounds = normals * radii(uniforms[1:])[:, None], np.cumsum(mixture.weights)
    labels = np.searchsorted(bounds / bounds[-1], uniforms[0], side="right")
    for label in np.flatnonzero(mixture.weights):
        rows = np.flatnonzero(labels == label)
        draws[rows] = mixture.means[label] + draws[rows] @ mixture.choleskys[label].T
    return mixture.from_own(draws)


def group_into_modes(mixture: Mixture) -> np.ndarray:
    """A label for each component, shared by those that a chain of overlaps connects."""
    used = np.flatnonzero(mixture.weights)
    overlap = np.zeros((len(mixture.weights),) * 2)
    # Bhattacharyya's coefficient, in the first component's own frame.
    first, second = used[np.array(np.triu_indices(len(used), 1))]
    factors = mixture.whiteners[first].transpose(0, 2, 1) @ mixture.choleskys[second]
    gaps = (mixture.means[second] - mixture.means[first])[:, None] @ mixture.whiteners[first]
    # With the identity below them, the factors' QR is that of the sum of the two covariances.
    identity = np.broadcast_to(np.eye(factors.shape[1]), factors.shape)
    root: Any = np.linalg.qr(np.hstack([factors.transpose(0, 2, 1), identity]), mode="r")
    scaled = np.linalg.solve(root.transpose(0, 2, 1), gaps.transpose(0, 2, 1))
    volumes = [abs(np.diagonal(each, axis1=1, axis2=2)) + 1e-300 for each in (root, factors)]
    mismatch = (np.log(volumes[0]) - np.log(2 * volumes[1]) / 2).sum(axis=1)
    overlap[first, second] = np.exp(-(scaled**2).sum(axis=(1, 2)) / 4 - mismatch)
    return connected_components(overlap > _LEAST_OVERLAP, directed=False)[1]
