"""The lifted step, which follows a thin, curved ridge of a forward model's posterior.

A point y, in units of the posterior's lengths, is lifted to q(y) = (y, m(y)), where m is the
emulated outputs in units of the data's errors. The ridge is wide in that space. The step is a
random walk on the lifted surface (Zappa, Holmes-Cerfon and Goodman 2018; Au, Graham and Thiery
2023). The lift only shapes the step, so it serves any target.

Chains lie along the last axis of the arrays here, since many tiny LAPACK calls would be slow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.particles import Array
from smcdar_jax.emulation.outputs import OutputEmulator, predict_components

_SIZES = (0.1, 1.4)  # of a step, which is log-uniform between them
_MOST_LENGTH = 4.0  # of the longest usual step, for one with many coordinates
_CORRECTIONS = 6
_TOLERANCE = 0.02  # on a solve, over the step's size


class Lift(NamedTuple):
    outputs: OutputEmulator  # of m
    lengths: np.ndarray  # in box coordinates


def lifted_step(
    lift: Lift, to_position: Any, point: Array, direction: Array, uniform: Array
) -> tuple[jax.Array, jax.Array]:
    """From points in box coordinates: the offers, and the log of Hastings's correction.

    That is -inf unless the step back, from the offer, returns to where it began.
    """
    dimension, (least, most) = point.shape[1], _SIZES
    size = least * (most / least) ** uniform * min(1, _MOST_LENGTH / most / dimension**0.5)

    def lifted(y: jax.Array) -> jax.Array:
        outputs = (
            predict_components(lift.outputs, to_position(y.T * lift.lengths[None]), True)
            @ lift.outputs.loadings
        )
        return jnp.vstack([y, outputs.T])

    def half(carry: tuple[jax.Array, jax.Array], is_back: jax.Array) -> tuple[Any, Any]:
        y, other = carry
        here, slopes = jax.linearize(lifted, y)
        units = jnp.broadcast_to(jnp.eye(dimension)[:, :, None], (dimension, *y.shape))
        tangents, log_volume = _orthonormal(jax.vmap(slopes)(units))

        def along(gap: jax.Array) -> jax.Array:
            return (tangents * gap[None]).sum(axis=1)

        def moved(y: jax.Array, miss: jax.Array) -> jax.Array:
            """The tangents' leading rows are the inverse of the Jacobian's triangular factor."""
            return y + (tangents[:, :dimension] * miss[:, None]).sum(axis=0)

        def correct(index: int, solve: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """With the slopes held, and a secant through the last two misses (Anderson 1965)."""
            guess, last_end, last_miss = solve
            miss = wanted - along(lifted(guess) - here)
            end, change = moved(guess, miss), miss - last_miss
            share = (change * miss).sum(axis=0) / ((change**2).sum(axis=0) + 1e-100)
            return end - jnp.where(index > 0, share, 0.0)[None] * (end - last_end), end, miss

        wanted = jnp.where(is_back, along(other - here), size[None] * direction.T)
        first = moved(y, wanted)
        end, _, miss = jax.lax.fori_loop(0, _CORRECTIONS, correct, (first, first, wanted))
        # The density of the offer has the other end's volume, so the ratio has this one's below.
        log_density = -log_volume - (wanted**2).sum(axis=0) / (2 * size**2)
        return (end, here), (end, log_density, jnp.linalg.norm(miss, axis=0) < _TOLERANCE * size)

    start = (point / lift.lengths[None]).T
    blank = jnp.zeros((dimension + len(lift.outputs.level), len(point)))
    (offer, back), (forth, reverse), is_solved = jax.lax.scan(
        half, (start, blank), jnp.array([False, True])
    )[1]
    is_sound = is_solved.all(axis=0) & (jnp.linalg.norm(back - start, axis=0) < _TOLERANCE * size)
    offer = jnp.where(is_sound[:, None], offer.T * lift.lengths[None], point)
    return offer, jnp.where(is_sound, reverse - forth, -jnp.inf)


def _orthonormal(vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Modified Gram-Schmidt on the first axis, and the log of the volume that the vectors span."""
    order = jnp.arange(len(vectors))[:, None, None]

    def take_out(row: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        vectors, log_volume = state
        length = jnp.linalg.norm(vectors[row], axis=0, keepdims=True)
        unit = (vectors[row] / length)[None]
        rest = vectors - (order > row) * (vectors * unit).sum(axis=1, keepdims=True) * unit
        return jnp.where(order == row, unit, rest), log_volume + jnp.log(length[0])

    return jax.lax.fori_loop(0, len(vectors), take_out, (vectors, jnp.zeros(vectors.shape[2])))
