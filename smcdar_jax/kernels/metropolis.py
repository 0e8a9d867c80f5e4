"""The random-walk proposal and the two stages of delayed acceptance, as pure functions."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from smcdar_jax.core.circle import wrap
from smcdar_jax.core.particles import Array, BaseDensities, Population, Target, log_density

Tree = TypeVar("Tree")


class Screening(NamedTuple):
    passed: Array
    log_ratio: Array  # log r₁, unclipped; 0 where the screen has no opinion
    clipped: Array


@jax.jit
def place(position: Array, base: BaseDensities) -> Population:
    """Particles at these positions, with no likelihood evaluated yet."""
    log_prior, log_initial = base.at(position)
    unknown = jnp.full_like(log_prior, jnp.nan)
    return Population(position, log_prior, log_initial, unknown, unknown)


@jax.jit
def propose(
    position: Array, cholesky: Array, step_sizes: Array, noise: Array, base: BaseDensities
) -> tuple[Population, jax.Array]:
    """Random-walk proposals, and their squared Mahalanobis distances from where they began."""
    whitened = step_sizes[:, None] * noise
    return place(wrap(position + whitened @ cholesky.T, base.seams), base), (whitened**2).sum(
        axis=1
    )


@jax.jit
def first_stage(
    current: Population, proposal: Population, target: Target, bound: float, log_uniform: Array
) -> Screening:
    """Screen proposals. Both populations carry the surrogate in place of the likelihood.

    Clipping r₁ to [bound, 1 / bound] lets every proposal through now and then, and a surrogate
    that is not finite at either end abstains. Both keep r₁(x, y) = 1 / r₁(y, x), which is all that
    exactness needs.
    """
    log_ratio = log_density(proposal, target) - log_density(current, target)
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, 0.0)
    clipped = jnp.clip(log_ratio, jnp.log(bound), -jnp.log(bound))
    passed = (log_uniform < clipped) & jnp.isfinite(proposal.log_prior)
    return Screening(passed, log_ratio, clipped)


@jax.jit
def second_stage(
    current: Population,
    proposal: Population,
    target: Target,
    passed: Array,
    credit: Array,
    log_uniform: Array,
) -> tuple[Population, jax.Array, jax.Array]:
    """Accept with r / exp(credit), where `credit` is what the first stage has allowed for.

    With no credit this is Metropolis-Hastings. Returns the particles, which of them accepted,
    and log r.
    """
    log_ratio = log_density(proposal, target) - log_density(current, target)
    log_ratio = jnp.where(passed & ~jnp.isnan(log_ratio), log_ratio, -jnp.inf)
    accepted = log_ratio - credit > log_uniform
    return choose(accepted, proposal, current), accepted, log_ratio


def choose(rows: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Take `chosen` in the given rows of a pytree of batches."""
    return jax.tree.map(
        lambda a, b: jnp.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise
    )


@jax.jit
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
