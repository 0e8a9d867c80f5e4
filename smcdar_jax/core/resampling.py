"""Resampling schemes. Each is a pure function of the weights and of uniform draws."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp

from smcdar_jax.core.particles import Array

Scheme = Literal["multinomial", "stratified", "residual", "systematic"]


def _invert(weights: Array, levels: Array) -> jax.Array:
    """Inverse CDF. It never returns a row of weight zero, even at a level of exactly 0 or 1."""
    cumulative = jnp.cumsum(weights)
    rows = jnp.searchsorted(cumulative, levels * cumulative[-1], side="right")
    # A parallel cumulative sum is monotone only up to rounding.
    rows = jnp.minimum(rows, len(weights) - 1)
    return jnp.where(weights[rows] > 0, rows, jnp.argmax(weights))


def _residual(weights: Array, uniforms: Array) -> jax.Array:
    size = len(uniforms)
    copies = jnp.floor(size * weights)
    slots = jnp.arange(size)
    certain = jnp.searchsorted(jnp.cumsum(copies), slots, side="right")
    return jnp.where(slots < copies.sum(), certain, _invert(size * weights - copies, uniforms))


def _stratified_levels(uniforms: Array, num_strata: int) -> jax.Array:
    """Equally many draws in each stratum; those left over are drawn from the whole range."""
    slots = jnp.arange(len(uniforms))
    whole_rounds = len(uniforms) // num_strata * num_strata
    return jnp.where(slots < whole_rounds, (slots % num_strata + uniforms) / num_strata, uniforms)


@partial(jax.jit, static_argnames=("scheme", "num_strata"))
def resample(
    weights: Array, uniforms: Array, scheme: Scheme, num_strata: int | None = None
) -> jax.Array:
    """One parent row for each uniform draw. `num_strata=None` is a stratum for every draw."""
    size = len(uniforms)
    if scheme == "residual":
        return _residual(weights, uniforms)
    if scheme == "stratified":
        uniforms = _stratified_levels(uniforms, min(num_strata or size, size))
    elif scheme == "systematic":
        uniforms = (jnp.arange(size) + uniforms[0]) / size
    return _invert(weights, uniforms)
