"""Random-walk proposals and the two stages of delayed acceptance, as pure functions."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.keys import random_words
from smcdar_jax.core.mixture import Mixture, apply_each
from smcdar_jax.core.particles import Array, BaseDensities, Population, Target, log_density, to_host
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.program import jit_by_code

Tree = TypeVar("Tree")


class Screening(NamedTuple):
    passed: Array
    log_ratio: Array  # log r₁, unclipped; 0 where the screen has no opinion
    clipped: Array


@jit_by_code
def place(position: Array, base: BaseDensities) -> Population:
    """Particles at these positions, with no likelihood evaluated yet."""
    log_prior, log_initial = base.at(position)
    unknown = jnp.full_like(log_prior, jnp.nan)
    return Population(position, log_prior, log_initial, unknown, unknown)


def place_on_host(position: Array, base: BaseDensities) -> Population:
    with crossing():
        return to_host(place(position, base))


def draw(key: Array, size: int, dimension: int, num_uniforms: int) -> tuple[jax.Array, jax.Array]:
    """Normals, (size, dimension), and uniforms inside (0, 1), (num_uniforms, size)."""
    uniforms = _inside(random_words(key, (num_uniforms + dimension, size)))
    return 2**0.5 * jax.lax.erf_inv(2 * uniforms[num_uniforms:] - 1).T, uniforms[:num_uniforms]


def draw_steps(key: Array, cholesky: Array, size: int, num_uniforms: int) -> tuple[jax.Array, ...]:
    """Normal steps with this covariance, their squared lengths before it, and uniforms.

    The second half of the particles step opposite to the first. Each one's kernel is as it would
    be, but some of the noise in their mean cancels. A step need only be symmetric, so its normals
    take 24 bits.
    """
    half, dimension = (size + 1) // 2, len(cholesky)
    words = random_words(key, (2 * num_uniforms + dimension, half))
    odd = 2 * (words[-dimension:] >> 40).astype(np.int32) - (2**24 - 1)
    normals = 2**0.5 * jax.lax.erf_inv(odd.astype(np.float32) * 2.0**-24).astype(float)
    steps = np.array([1.0, -1.0])[:, None, None] * (normals.T @ cholesky.T)[None]
    lengths = jnp.tile((normals**2).sum(axis=0), 2)
    uniforms = _inside(words[:-dimension]).reshape(num_uniforms, -1)
    return steps.reshape(-1, dimension)[:size], lengths[:size], uniforms[:, :size]


def _inside(words: jax.Array) -> jax.Array:
    return ((words >> 12).astype(float) + 0.5) * 2.0**-52


def pick(odds: Array, uniform: Array) -> jax.Array:
    """One component for each row, as a row of flags."""
    count = odds.shape[1]
    cumulative = odds @ jnp.triu(jnp.ones((count, count)))
    label = (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(axis=1)
    return label[:, None] == jnp.arange(count)[None]


def in_component(vectors: Array, matrices: Array, chosen: Array) -> jax.Array:
    return jnp.where(chosen[:, :, None], apply_each(vectors, matrices), 0.0).sum(axis=1)


def shaped(whitened: Array, mixture: Mixture, chosen: Array) -> jax.Array:
    """Steps with the covariances of the chosen components."""
    return in_component(whitened, jnp.transpose(mixture.choleskys, (0, 2, 1)), chosen)


def log_reverse(chosen: Array, before: Array, after: Array) -> jax.Array:
    """Hastings's correction, for components that were picked by their responsibilities."""
    forth, back = (jnp.where(chosen, shares, 0.0).sum(axis=1) for shares in (before, after))
    return jnp.log(back / forth)


def first_stage(
    current: Population,
    proposal: Population,
    target: Target,
    log_reverse: Array,
    bound: float,
    log_uniform: Array,
) -> Screening:
    """Screen proposals. Both populations carry the surrogate in place of the likelihood.

    Clipping r₁ to [bound, 1 / bound] lets every proposal through now and then, and a surrogate
    that is not finite at either end abstains. Both keep r₁(x, y) = 1 / r₁(y, x), which is all that
    exactness needs.
    """
    log_ratio = log_density(proposal, target) - log_density(current, target) + log_reverse
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, 0.0)
    clipped = jnp.clip(log_ratio, jnp.log(bound), -jnp.log(bound))
    passed = (log_uniform < clipped) & jnp.isfinite(proposal.log_prior)
    return Screening(passed, log_ratio, clipped)


def second_stage(
    current: Population,
    proposal: Population,
    target: Target,
    log_reverse: Array,
    screening: Screening,
    log_uniform: Array,
) -> tuple[Population, jax.Array, jax.Array]:
    """Accept with r over the clipped r₁. With r₁ = 1 this is Metropolis-Hastings.

    Returns the particles, which of them accepted, and log r.
    """
    log_ratio = log_density(proposal, target) - log_density(current, target) + log_reverse
    log_ratio = jnp.where(screening.passed & ~jnp.isnan(log_ratio), log_ratio, -jnp.inf)
    accepted = log_ratio - screening.clipped > log_uniform
    return choose(accepted, proposal, current), accepted, log_ratio


def choose(rows: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Take `chosen` in the given rows of a pytree of batches."""
    return jax.tree.map(
        lambda a, b: jnp.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise
    )


def imputed_acceptance(screening: Screening, log_ratio: Array, step_sizes: Array) -> jax.Array:
    """α₁α₂ where the likelihood ran; elsewhere, a regression of log r on log r₁ and step size."""
    known = screening.passed & jnp.isfinite(log_ratio)
    # The few hopeless proposals that the clip lets through must not steer the line.
    fitted = known & (jnp.abs(screening.log_ratio) < 50) & (jnp.abs(log_ratio) < 1e3)
    count = jnp.maximum(fitted.sum(), 1)

    def centre(values: Array) -> tuple[Array, jax.Array]:
        mean = jnp.where(fitted, values, 0.0).sum() / count
        return values - mean, mean

    def dot(a: Array, b: Array) -> jax.Array:
        return jnp.where(fitted, a * b, 0.0).sum()

    (ratio, _), (size, _) = centre(screening.log_ratio), centre(step_sizes)
    response, mean = centre(log_ratio)
    a, b, c = dot(ratio, ratio) + 1e-8, dot(ratio, size), dot(size, size) + 1e-8
    u, v = dot(ratio, response), dot(size, response)
    predicted = mean + ((c * u - b * v) * ratio + (a * v - b * u) * size) / (a * c - b * b)
    predicted = jnp.where((fitted.sum() > 3) & ~jnp.isnan(predicted), predicted, -jnp.inf)
    exact = jnp.minimum(screening.clipped, 0) + jnp.minimum(log_ratio - screening.clipped, 0)
    return jnp.exp(jnp.where(screening.passed, exact, jnp.minimum(predicted, 0)))
