"""Metropolis-Hastings steps on the guide, as pure functions of their random numbers."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.auto import guide as guides
from smcdar_jax.auto.guide import Guide, Scored, score_traced
from smcdar_jax.core.mixture import Mixture, apply_each
from smcdar_jax.core.particles import Array, BaseDensities
from smcdar_jax.emulation.outputs import predict_outputs
from smcdar_jax.kernels.metropolis import choose

_MAX_DRIFT = 8.0  # for each whitened coordinate, so that a steep wall cannot fling a point away


class Chain(NamedTuple):
    point: Scored
    jumps: Array  # accepted independent draws
    local_moves: Array  # accepted local steps


class Randomness(NamedTuple):
    """One step for each chain. Kinds are drawn independently, so that a subchain is reversible."""

    direction: Array  # standard normal
    size: Array  # a local step's size, or an independent draw's radius
    is_jump: Array
    uniform: Array  # picks the mixture component
    log_uniform: Array  # decides acceptance; +inf for a chain that has finished


def _in_component(vectors: Array, matrices: Array, chosen: Array) -> jax.Array:
    return jnp.where(chosen[:, :, None], apply_each(vectors, matrices), 0.0).sum(axis=1)


def _drift(mixture: Mixture, point: Scored, chosen: Array, size: Array) -> jax.Array:
    slope = _in_component(point.gradient, mixture.choleskys, chosen)
    return jnp.clip(slope, -_MAX_DRIFT, _MAX_DRIFT) * size[:, None] / 2


def _propose(
    mixture: Mixture, point: Scored, random: Randomness, gradients: bool
) -> tuple[jax.Array, jax.Array]:
    """A draw from the mixture, or a step shaped like a component that explains the point."""
    is_jump = random.is_jump[:, None]
    odds = jnp.where(is_jump, mixture.weights[None], point.responsibilities)
    count = odds.shape[1]
    cumulative = odds @ jnp.triu(jnp.ones((count, count)))
    label = (cumulative <= random.uniform[:, None] * cumulative[:, -1:]).sum(axis=1)
    chosen = label[:, None] == jnp.arange(count)[None]
    direction = random.direction
    if gradients:
        direction += jnp.where(is_jump, 0.0, _drift(mixture, point, chosen, random.size))
    factors = jnp.transpose(mixture.choleskys, (0, 2, 1))
    step = _in_component(random.size[:, None] * direction, factors, chosen)
    return jnp.where(is_jump, chosen @ mixture.means, point.position) + step, chosen


def _accept(
    mixture: Mixture, chain: Chain, new: Scored, chosen: Array, random: Randomness, gradients: bool
) -> Chain:
    old = chain.point
    forth, back = (jnp.where(chosen, p.responsibilities, 0.0).sum(axis=1) for p in (old, new))
    local = jnp.log(back / forth)
    if gradients:
        drifts = sum(_drift(mixture, point, chosen, random.size) for point in (old, new))
        local += (random.direction**2 - (random.direction + drifts) ** 2).sum(axis=1) / 2
    log_reverse = jnp.where(random.is_jump, old.log_mixture - new.log_mixture, local)
    log_ratio = new.log_guide - old.log_guide + log_reverse
    accepted = (random.log_uniform < log_ratio) & jnp.isfinite(log_ratio)
    return Chain(
        choose(accepted, new, old),
        chain.jumps + (accepted & random.is_jump),
        chain.local_moves + (accepted & ~random.is_jump),
    )


@partial(jax.jit, static_argnames="gradients")
def advance(
    base: BaseDensities,
    guide: Guide,
    surrogate: Any,
    chain: Chain,
    steps: Randomness,
    count: int,
    gradients: bool,
) -> Chain:
    """Take the first `count` of the steps, in one compiled loop.

    The loop begins by scoring the chains where they are, so that the guide is compiled only once.
    """

    def step(index: int, chain: Chain) -> Chain:
        random = Randomness(*(field[index] for field in steps))
        position, chosen = _propose(guide.mixture, chain.point, random, gradients)
        position = jnp.where(index < 0, chain.point.position, position)
        new = score_traced(base, guide, surrogate, position, gradients)
        moved = _accept(guide.mixture, chain, new, chosen, random, gradients)
        return choose(jnp.full(len(position), index < 0), chain._replace(point=new), moved)

    return jax.lax.fori_loop(-1, count, step, chain)


# The halves of a step, for a surrogate that has to run on the host between them.
propose_step = jax.jit(partial(_propose, gradients=False))
accept_step = jax.jit(partial(_accept, gradients=False))
score = jax.jit(guides.score_given)
locate = jax.jit(guides.locate)
emulated_misfit = jax.jit(guides.emulated_misfit)
emulated_outputs = jax.jit(predict_outputs)
