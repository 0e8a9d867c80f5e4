"""The first half of every stage, on the device: reweight as far as the ESS allows, and resample."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.keys import key_at, uniforms_at
from smcdar_jax.core.lineage import descendants
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Array, Population, Powers, Target
from smcdar_jax.core.resampling import Scheme, resample, spread
from smcdar_jax.core.tempering import reweight
from smcdar_jax.evaluation.compiled.program import jit_by_code

# Of a correlation matrix's factor, and of an sd over its mean. Below them the particles may have
# collapsed, and the host finds a safer factor.
_LEAST_PIVOT, _LEAST_SCALE = 1e-6, 1e-13


class Particles(NamedTuple):
    """What stays on the device between stages."""

    population: Population
    ancestors: Array


class Leg(NamedTuple):
    """Where a stage starts, and where it may go."""

    target: Target
    destination: Powers
    ess_fraction: float
    slack: float  # the share of that which will do to reach the destination
    seed: float


class Weighing(NamedTuple):
    fraction: Any  # of the way to the destination
    ess: Any
    log_mean_weight: Any
    noise: Any  # the squared distance between the weights and the shares that were drawn


class Selection(NamedTuple):
    """The particles that a mutation starts from."""

    population: Population
    ancestors: Array
    parents: Array
    weighted: Cloud  # the same distribution before resampling
    cholesky: Array  # of its covariance; NaN if that is nearly singular
    target: Target
    seed: Any  # whose keys from 1 up are for the mutation
    weighing: Packed[Weighing]


def selected(
    particles: Particles,
    leg: Packed[Leg],
    *,
    size: int,
    scheme: Scheme,
    num_strata: int | None,
) -> Selection:
    population, ancestors = particles
    target, destination, ess_fraction, slack, seed = leg.unpack()
    step = reweight(population, target, destination, ess_fraction, slack)
    now, end = jnp.array(target.powers), jnp.array(destination)
    powers: Any = jnp.where(step.fraction < 1, now + step.fraction * (end - now), end)

    uniforms = uniforms_at(key_at(seed, 0), size + 1)
    parents = resample(step.weights, uniforms[1:], scheme, num_strata)[spread(size, uniforms[0])]
    noise = resampling_noise(step.weights, parents)
    weighted = Cloud(population.position, step.weights)
    return Selection(
        Population(*(field[parents] for field in population)),
        descendants(ancestors, parents),
        parents,
        weighted,
        _cholesky(weighted),
        target._replace(powers=Powers(*powers)),
        seed,
        Packed.of(Weighing(step.fraction, step.ess, step.log_mean_weight, noise)),
    )


select = jit_by_code(selected, is_small=True)


def resampling_noise(weights: Array, parents: Array) -> jax.Array:
    """The squared distance between the weights and the shares that were drawn."""
    return ((jnp.zeros_like(weights).at[parents].add(1 / len(parents)) - weights) ** 2).sum()


def _cholesky(cloud: Cloud) -> jax.Array:
    covariance, size = cloud.covariance(), abs(cloud.weights @ cloud.position)
    scale = jnp.sqrt(jnp.diag(covariance))
    factor = jnp.linalg.cholesky(covariance / jnp.outer(scale, scale))
    is_sound = (jnp.diag(factor) > _LEAST_PIVOT) & (scale > _LEAST_SCALE * size)
    return jnp.where(is_sound.all(), scale[:, None] * factor, jnp.nan)
