"""Metropolis-Hastings steps on the guide, as pure functions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.auto import guide as guides
from smcdar_jax.auto.guide import Guide, Scored, score_traced
from smcdar_jax.core.box import from_box, log_stretch, to_box
from smcdar_jax.core.keys import key_at
from smcdar_jax.core.mixture import Mixture, radii
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Array, BaseDensities
from smcdar_jax.emulation.outputs import predict_outputs
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels.metropolis import choose, draw, in_component, log_reverse, pick, shaped

_RELATIVE_SIZES = (1.0, 0.45, 0.15)  # of local steps, for the narrow places
_MAX_DRIFT = 8.0  # for each whitened coordinate, so that a steep wall cannot fling a point away


class Chain(NamedTuple):
    point: Scored
    hops: Array  # accepted independent draws
    local_moves: Array  # accepted local steps


class Randomness(NamedTuple):
    """One step for each chain. Kinds are drawn independently, so that a subchain is reversible."""

    direction: Array  # standard normal
    size: Array  # a local step's size, or an independent draw's radius
    is_hop: Array
    uniform: Array  # picks the mixture component
    log_uniform: Array  # decides acceptance; +inf for a chain that has finished


class Pace(NamedTuple):
    hop_share: Any
    step_size: Any
    seed: Any
    first_key: Any = 0  # step k has the key after this one by k + 1


def _randomness(pace: Pace, step: Any, lengths: Array, dimension: int) -> Randomness:
    key = key_at(pace.seed, pace.first_key + step + 1)
    direction, uniforms = draw(key, len(lengths), dimension, 6)
    is_hop = uniforms[3] < pace.hop_share
    relative = jnp.array(_RELATIVE_SIZES)[(len(_RELATIVE_SIZES) * uniforms[0]).astype(int)]
    size = jnp.where(is_hop, radii(uniforms), pace.step_size * relative)
    log_uniform = jnp.where(step < lengths, jnp.log(uniforms[5]), jnp.inf)
    return Randomness(direction, size, is_hop, uniforms[4], log_uniform)


def independent_draws(mixture: Mixture, key: Array, count: int) -> jax.Array:
    direction, uniforms = draw(key, count, mixture.means.shape[1], 4)
    chosen = pick(jnp.broadcast_to(mixture.weights, (count, len(mixture.weights))), uniforms[3])
    step = shaped(radii(uniforms)[:, None] * direction, mixture, chosen)
    return from_box(chosen @ mixture.means + step, mixture.is_bounded)


def _drift(mixture: Mixture, point: Scored, chosen: Array, size: Array) -> jax.Array:
    stretch, bend = jax.jvp(
        lambda at: log_stretch(at, mixture.is_bounded),
        (point.position,),
        (jnp.ones_like(point.position),),
    )
    slope = in_component((point.gradient - bend) / jnp.exp(stretch), mixture.choleskys, chosen)
    return jnp.clip(slope, -_MAX_DRIFT, _MAX_DRIFT) * size[:, None] / 2


def _propose(
    mixture: Mixture, point: Scored, random: Randomness, gradients: bool
) -> tuple[jax.Array, jax.Array]:
    """A draw from the mixture, or a step shaped like a component that explains the point."""
    is_hop = random.is_hop[:, None]
    odds = jnp.where(is_hop, mixture.weights[None], point.responsibilities)
    chosen = pick(odds, random.uniform)
    direction = random.direction
    if gradients:
        direction += jnp.where(is_hop, 0.0, _drift(mixture, point, chosen, random.size))
    step = shaped(random.size[:, None] * direction, mixture, chosen)
    origin = jnp.where(is_hop, chosen @ mixture.means, to_box(point.position, mixture.is_bounded))
    return from_box(origin + step, mixture.is_bounded), chosen


def _accept(
    mixture: Mixture, chain: Chain, new: Scored, chosen: Array, random: Randomness, gradients: bool
) -> Chain:
    old = chain.point
    local = log_reverse(chosen, old.responsibilities, new.responsibilities)
    before, after = (log_stretch(each.position, mixture.is_bounded) for each in (old, new))
    local += (before - after).sum(axis=1)
    if gradients:
        drifts = sum(_drift(mixture, point, chosen, random.size) for point in (old, new))
        local += (random.direction**2 - (random.direction + drifts) ** 2).sum(axis=1) / 2
    correction = jnp.where(random.is_hop, old.log_mixture - new.log_mixture, local)
    log_ratio = new.log_guide - old.log_guide + correction
    accepted = (random.log_uniform < log_ratio) & jnp.isfinite(log_ratio)
    return Chain(
        choose(accepted, new, old),
        chain.hops + (accepted & random.is_hop),
        chain.local_moves + (accepted & ~random.is_hop),
    )


def advance_inline(
    base: BaseDensities,
    guide: Guide,
    surrogate: Any,
    chain: Chain,
    lengths: Array,
    pace: Pace,
    *,
    gradients: bool,
) -> Chain:
    """Chains of these lengths, in one loop.

    The loop begins by scoring the chains where they are, so that the guide is compiled only once.
    """

    def step(index: int, chain: Chain) -> Chain:
        random = _randomness(pace, index, lengths, chain.point.position.shape[1])
        position, chosen = _propose(guide.mixture, chain.point, random, gradients)
        position = jnp.where(index < 0, chain.point.position, position)
        new = score_traced(base, guide, surrogate, position, gradients)
        moved = _accept(guide.mixture, chain, new, chosen, random, gradients)
        return choose(jnp.full(len(position), index < 0), chain._replace(point=new), moved)

    return jax.lax.fori_loop(-1, lengths.max(), step, chain)


@jit_by_code
def advance(
    base: BaseDensities,
    guide: Guide,
    surrogate: Any,
    position: Array,
    lengths: Array,
    pace: Packed[Pace],
    *,
    gradients: bool,
) -> Chain:
    blank = jax.tree.map(jnp.zeros_like, guides.locate(base, guide.mixture, position))
    chain = Chain(blank._replace(position=position), *[jnp.zeros_like(lengths)] * 2)
    return advance_inline(
        base, guide, surrogate, chain, lengths, pace.unpack(), gradients=gradients
    )


# The halves of a step, for a surrogate that has to run on the host between them.
@jax.jit
def propose_step(
    mixture: Mixture, point: Scored, remaining: Array, pace: Packed[Pace]
) -> tuple[jax.Array, jax.Array, Randomness]:
    random = _randomness(pace.unpack(), 0, remaining, point.position.shape[1])
    return *_propose(mixture, point, random, gradients=False), random


accept_step = jax.jit(partial(_accept, gradients=False))
score = jit_by_code(guides.score_given)
locate = jit_by_code(guides.locate)
emulated_misfit = jit_by_code(guides.emulated_misfit)
emulated_outputs = jax.jit(predict_outputs)
