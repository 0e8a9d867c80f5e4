"""Metropolis-Hastings steps on the proposal, as pure functions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.auto.explore import proposal as proposals
from smcdar_jax.auto.explore.proposal import Proposal, Scored, score_traced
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
    independent_moves: Array  # accepted independent draws
    local_moves: Array  # accepted local steps


class Randomness(NamedTuple):
    """One step for each chain. Kinds are drawn independently, so that a subchain is reversible."""

    direction: Array  # standard normal
    size: Array  # a local step's size, or an independent draw's radius
    is_independent: Array
    uniform: Array  # picks the mixture component
    log_uniform: Array  # decides acceptance; +inf for a chain that has finished


class Pace(NamedTuple):
    independent_share: Any
    step_size: Any
    seed: Any


def _randomness(pace: Pace, step: Any, lengths: Array, dimension: int) -> Randomness:
    key = key_at(pace.seed, step + 1)
    direction, uniforms = draw(key, len(lengths), dimension, 6)
    is_independent = uniforms[3] < pace.independent_share
    relative = jnp.array(_RELATIVE_SIZES)[(len(_RELATIVE_SIZES) * uniforms[0]).astype(int)]
    size = jnp.where(is_independent, radii(uniforms), pace.step_size * relative)
    log_uniform = jnp.where(step < lengths, jnp.log(uniforms[5]), jnp.inf)
    return Randomness(direction, size, is_independent, uniforms[4], log_uniform)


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
    is_independent = random.is_independent[:, None]
    odds = jnp.where(is_independent, mixture.weights[None], point.responsibilities)
    chosen = pick(odds, random.uniform)
    direction = random.direction
    if gradients:
        direction += jnp.where(is_independent, 0.0, _drift(mixture, point, chosen, random.size))
    step = shaped(random.size[:, None] * direction, mixture, chosen)
    origin = jnp.where(
        is_independent, chosen @ mixture.means, to_box(point.position, mixture.is_bounded)
    )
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
    correction = jnp.where(random.is_independent, old.log_mixture - new.log_mixture, local)
    log_ratio = new.log_proposal - old.log_proposal + correction
    accepted = (random.log_uniform < log_ratio) & jnp.isfinite(log_ratio)
    return Chain(
        choose(accepted, new, old),
        chain.independent_moves + (accepted & random.is_independent),
        chain.local_moves + (accepted & ~random.is_independent),
    )


@jit_by_code
def advance(
    base: BaseDensities,
    proposal: Proposal,
    surrogate: Any,
    position: Array,
    lengths: Array,
    packed: Packed[Pace],
    *,
    gradients: bool,
) -> Chain:
    """Chains of these lengths, in one loop.

    The loop begins by scoring the chains where they are, so that the density is compiled only once.
    """
    pace, mixture = packed.unpack(), proposal.mixture

    def step(index: int, chain: Chain) -> Chain:
        random = _randomness(pace, index, lengths, position.shape[1])
        offered, chosen = _propose(mixture, chain.point, random, gradients)
        offered = jnp.where(index < 0, chain.point.position, offered)
        new = score_traced(base, proposal, surrogate, offered, gradients)
        moved = _accept(mixture, chain, new, chosen, random, gradients)
        return choose(jnp.full(len(offered), index < 0), chain._replace(point=new), moved)

    blank = jax.tree.map(jnp.zeros_like, proposals.locate(base, mixture, position))
    start = Chain(blank._replace(position=position), *[jnp.zeros_like(lengths)] * 2)
    return jax.lax.fori_loop(-1, lengths.max(), step, start)


# The halves of a step, for a surrogate that has to run on the host between them.
@jax.jit
def propose_step(
    mixture: Mixture, point: Scored, remaining: Array, pace: Packed[Pace]
) -> tuple[jax.Array, jax.Array, Randomness]:
    random = _randomness(pace.unpack(), 0, remaining, point.position.shape[1])
    return *_propose(mixture, point, random, gradients=False), random


accept_step = jax.jit(partial(_accept, gradients=False))
score = jit_by_code(proposals.score_given)
locate = jit_by_code(proposals.locate)
emulated_misfit = jit_by_code(proposals.emulated_misfit)
emulated_outputs = jax.jit(predict_outputs)
