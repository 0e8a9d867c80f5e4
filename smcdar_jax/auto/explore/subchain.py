"""Metropolis-Hastings steps on the proposal, as pure functions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.auto.explore import proposal as proposals
from smcdar_jax.auto.explore.lift import Lift, lifted_step
from smcdar_jax.auto.explore.proposal import Proposal, Scored, score_traced
from smcdar_jax.core.box import from_box, log_stretch, to_box
from smcdar_jax.core.keys import key_at, uniforms_at
from smcdar_jax.core.mixture import Mixture, radii
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Array, BaseDensities
from smcdar_jax.emulation.outputs import predict_outputs
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels.metropolis import choose, draw, in_component, log_reverse, pick, shaped

_RELATIVE_SIZES = (1.0, 0.45, 0.15)  # of local steps, for the narrow places
_MAX_DRIFT = 8.0  # for each whitened coordinate, so that a steep wall cannot fling a point away


LOCAL, JUMP, LIFTED = range(3)  # the kinds of step; a jump goes to a new draw of the mixture


class Chain(NamedTuple):
    point: Scored
    tried: Any  # (chains, kinds)
    accepted: Any

    @classmethod
    def at(cls, point: Scored) -> "Chain":
        return cls(point, *[np.zeros((len(point.position), 3), int)] * 2)


class Shares(NamedTuple):
    """Kinds are drawn independently, so that a subchain is reversible."""

    jumps: Any  # of the steps that are not lifted
    lifted: Any  # if the proposal has a lift. All the chains of a block take such a step together


class Pace(NamedTuple):
    shares: Shares
    step_size: Any
    seed: Any


class Offer(NamedTuple):
    """One step for each chain."""

    position: Any
    kind: Any
    chosen: Any  # the mixture's component, as a row of flags
    direction: Any  # standard normal
    size: Any  # a local step's size, or a jump's radius
    log_correction: Any  # of a lifted step
    log_uniform: Any  # decides acceptance; +inf for a chain that has finished


def _drift(mixture: Mixture, point: Scored, chosen: Array, size: Array) -> jax.Array:
    stretch, bend = jax.jvp(
        lambda at: log_stretch(at, mixture.is_bounded),
        (point.position,),
        (jnp.ones_like(point.position),),
    )
    slope = (point.gradient - bend) / jnp.exp(stretch)
    if mixture.shear is not None:
        (slope,) = jax.vjp(mixture.shear.bent, mixture.to_own(point.position))[1](slope)
    slope = in_component(slope, mixture.choleskys, chosen)
    return jnp.clip(slope, -_MAX_DRIFT, _MAX_DRIFT) * size[:, None] / 2


def _offer(
    mixture: Mixture,
    lift: Lift | None,
    point: Scored,
    step: Any,
    lengths: Array,
    pace: Pace,
    gradients: bool,
) -> Offer:
    """A jump, a step shaped like a component that explains the point, or a lifted step."""
    count, dimension = point.position.shape
    direction, uniforms = draw(key_at(pace.seed, 2 * step + 2), count, dimension, 6)
    is_jump = uniforms[3] < pace.shares.jumps
    relative = jnp.array(_RELATIVE_SIZES)[(len(_RELATIVE_SIZES) * uniforms[0]).astype(int)]
    size = jnp.where(is_jump, radii(uniforms), pace.step_size * relative)
    odds = jnp.where(is_jump[:, None], mixture.weights[None], point.responsibilities)
    chosen, whitened = pick(odds, uniforms[4]), direction
    if gradients:
        whitened += jnp.where(is_jump[:, None], 0.0, _drift(mixture, point, chosen, size))
    origin = jnp.where(is_jump[:, None], chosen @ mixture.means, mixture.to_own(point.position))
    there = origin + shaped(size[:, None] * whitened, mixture, chosen)
    there = there if mixture.shear is None else mixture.shear.bent(there)
    to_position = partial(from_box, is_bounded=mixture.is_bounded)
    kind, log_correction = jnp.where(is_jump, JUMP, LOCAL), jnp.zeros_like(size)
    if lift is not None:
        here = to_box(point.position, mixture.is_bounded)
        is_lifted = uniforms_at(key_at(pace.seed, 2 * step + 3), 1)[0] < pace.shares.lifted
        kind, straight = jnp.where(is_lifted, LIFTED, kind), (there, log_correction)
        there, log_correction = jax.lax.cond(
            is_lifted & (step >= 0),
            lambda: lifted_step(lift, to_position, here, direction, uniforms[0]),
            lambda: straight,
        )
    log_uniform = jnp.where(step < lengths, jnp.log(uniforms[5]), jnp.inf)
    return Offer(to_position(there), kind, chosen, direction, size, log_correction, log_uniform)


def _accept(mixture: Mixture, chain: Chain, new: Scored, offer: Offer, gradients: bool) -> Chain:
    old = chain.point
    local = log_reverse(offer.chosen, old.responsibilities, new.responsibilities)
    if gradients:
        drifts = sum(_drift(mixture, point, offer.chosen, offer.size) for point in (old, new))
        local += (offer.direction**2 - (offer.direction + drifts) ** 2).sum(axis=1) / 2
    before, after = (log_stretch(each.position, mixture.is_bounded) for each in (old, new))
    walked = jnp.where(offer.kind == LIFTED, offer.log_correction, local) + (before - after).sum(1)
    correction = jnp.where(offer.kind == JUMP, old.log_mixture - new.log_mixture, walked)
    log_ratio = new.log_proposal - old.log_proposal + correction
    accepted = (offer.log_uniform < log_ratio) & jnp.isfinite(new.log_proposal + correction)
    tried = (offer.kind[:, None] == jnp.arange(3)[None]) & jnp.isfinite(offer.log_uniform)[:, None]
    return Chain(
        choose(accepted, new, old),
        chain.tried + tried,
        chain.accepted + (tried & accepted[:, None]),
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
        offer = _offer(mixture, proposal.lift, chain.point, index, lengths, pace, gradients)
        offered = jnp.where(index < 0, chain.point.position, offer.position)
        new = score_traced(base, proposal, surrogate, offered, gradients)
        moved = _accept(mixture, chain, new, offer, gradients)
        return choose(jnp.full(len(offered), index < 0), chain._replace(point=new), moved)

    blank = jax.tree.map(jnp.zeros_like, proposals.locate(base, mixture, position))
    return jax.lax.fori_loop(-1, lengths.max(), step, Chain.at(blank._replace(position=position)))


# The halves of a step, for a surrogate that has to run on the host between them.
@jax.jit
def offer_step(
    mixture: Mixture, lift: Lift | None, point: Scored, remaining: Array, pace: Packed[Pace]
) -> Offer:
    return _offer(mixture, lift, point, 0, remaining, pace.unpack(), gradients=False)


accept_step = jax.jit(partial(_accept, gradients=False))
score = jit_by_code(proposals.score_given)
locate = jit_by_code(proposals.locate)
emulated_misfit = jit_by_code(proposals.emulated_misfit)
emulated_outputs = jax.jit(predict_outputs)
