"""A whole exploration as one program, for a device that takes all of the explorers at once.

It follows `Explorer._anneal`, with loops of its own, buffers of a fixed size and independent tries.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.auto import effort as efforts
from smcdar_jax.auto.effort import KEPT_SHARE, MAX_LENGTH, SWEEP, SWEEPS_ON_THE_WAY, Effort
from smcdar_jax.auto.guide import Guide, Scored, locate, score_traced
from smcdar_jax.auto.movement import MoveMetric
from smcdar_jax.auto.subchain import Chain, Pace, advance_inline, independent_draws
from smcdar_jax.core.evidence import lineage_variance
from smcdar_jax.core.keys import key_at, uniforms_at
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import BaseDensities
from smcdar_jax.core.resampling import resample, spread
from smcdar_jax.core.tempering import temper
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels.selection import resampling_noise


class ExploreOrders(NamedTuple):
    effort: Effort
    length: Any
    step_factor: Any
    seed: Any


class ExploreTally(NamedTuple):
    log_mass: Any
    variance: Any
    step_factor: Any
    num_scored: Any  # times that each explorer was; it also numbers the random keys


class _Path(NamedTuple):
    position: jax.Array  # of the tries at first, and then of the explorers, in the leading rows
    excess: jax.Array  # -inf beyond those
    count: Any
    points: Scored
    blend: Any
    moved: Any
    tally: ExploreTally
    ancestors: jax.Array  # as long as `position`
    neutral: Any  # the concentration of ancestors that resampling alone would give


@jit_by_code
def explore_compiled(
    base: BaseDensities,
    guide: Guide,
    surrogate: Any,
    metric: MoveMetric,
    packed: Packed[ExploreOrders],
    *,
    size: int,
    gradients: bool,
) -> tuple[Scored, Packed[ExploreTally]]:
    effort, length, step_factor, seed = packed.unpack()
    dimension = guide.mixture.means.shape[1]

    def try_more(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        done, wanted, position, excess = carry
        draws = independent_draws(guide.mixture, key_at(seed, done), size)
        found = score_traced(base, guide, surrogate, draws, False).excess
        position, excess = position.at[done].set(draws), excess.at[done].set(found)
        share = _weigh(excess.ravel(), (done + 1) * size)[1]
        return done + 1, jnp.maximum(wanted, effort.num_tries(share, jnp)), position, excess

    shape = MAX_LENGTH, size
    empty = jnp.zeros((*shape, dimension)), jnp.full(shape, -jnp.inf, float)
    tries, _, position, excess = jax.lax.while_loop(
        lambda carry: carry[0] < carry[1], try_more, (0, 1.0, *empty)
    )
    hop_share = efforts.hop_share_for(_weigh(excess.ravel(), tries * size)[1], jnp)

    def move(path: _Path, parents: jax.Array) -> _Path:
        origin, steps = path.position[parents], jnp.minimum(length, SWEEP).astype(int)
        most = jnp.where(path.blend == 1, effort.max_sweeps, jnp.minimum(SWEEPS_ON_THE_WAY, length))

        def sweep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            done, points, moved, tally = carry
            step_size = tally.step_factor * efforts.usual_step(dimension, gradients)
            points, hops, local_moves = advance_inline(
                base,
                guide._replace(blend=path.blend),
                surrogate,
                Chain(points, *[jnp.zeros(size, int)] * 2),
                jnp.full(size, steps),
                Pace(hop_share, step_size, seed, tally.num_scored),
                gradients=gradients,
            )
            moved |= (hops > 0) | (metric.progress(points.position, origin) == 1)
            rate = local_moves.sum() / (size * steps * (1 - hop_share))
            factor = efforts.adapted(tally.step_factor, rate, gradients, jnp)
            tally = tally._replace(step_factor=factor, num_scored=tally.num_scored + steps + 1)
            return done + 1, points, moved, tally

        is_alone = jnp.zeros(len(path.excess), int).at[parents].add(1)[parents] == 1
        _, points, moved, tally = jax.lax.while_loop(
            lambda c: (c[0] == 0) | ((c[0] < most) & (c[2].sum() < effort.moved * size)),
            sweep,
            (0, path.points._replace(position=origin), is_alone, path.tally),
        )
        excess = points.excess / path.blend
        return _Path(
            path.position.at[:size].set(points.position),
            jnp.full_like(path.excess, -jnp.inf).at[:size].set(excess),
            size,
            points._replace(log_guide=points.log_mixture + excess),
            path.blend,
            moved.mean(dtype=float),
            tally,
            path.ancestors.at[:size].set(path.ancestors[parents]),
            path.neutral,
        )

    def approach(path: _Path) -> _Path:
        remaining, tally = (1 - path.blend) * path.excess, path.tally
        wanted = KEPT_SHARE * size * jnp.isfinite(remaining).sum() / path.count
        power, weights, *_ = temper(remaining, wanted)
        step = jnp.where(effort.anneals, power, 1.0)
        value, share, heaviest = _weigh(step * remaining, path.count)
        variance = (1 / share - 1) / path.count + (heaviest - 1 / path.count) ** 2
        # A sweep's first key goes unused, since it only scores.
        offset, turn = uniforms_at(key_at(seed, tally.num_scored), 2)
        parents = resample(weights, jnp.full(size, offset), "systematic")[spread(size, turn)]
        tally = tally._replace(
            log_mass=tally.log_mass + value,
            variance=tally.variance + variance * efforts.copy_inflation(path.moved) ** 2,
        )
        blend = jnp.where(step == 1, 1.0, path.blend + step * (1 - path.blend))
        noise = resampling_noise(weights, parents)
        return move(path._replace(blend=blend, tally=tally, neutral=path.neutral + noise), parents)

    blank = locate(base, guide.mixture, position[0])
    start = position.reshape(-1, dimension), excess.ravel(), tries * size, blank, 0.0, 1.0
    path = _Path(
        *start,
        ExploreTally(0.0, 0.0, step_factor, tries),
        jnp.arange(excess.size),
        1.0 / (tries * size),
    )
    path = jax.lax.while_loop(lambda path: path.blend < 1, approach, path)
    shares = jnp.zeros(excess.size).at[path.ancestors[:size]].add(1 / size)
    variance = lineage_variance((shares**2).sum(), path.neutral, jnp)
    tally = path.tally._replace(variance=jnp.maximum(variance, path.tally.variance))
    return path.points, Packed.of(tally)


def _weigh(log_weights: Any, count: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log mean of `count` weights, their effective share, and the heaviest one's share."""
    finite = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
    weights = jnp.exp(finite - finite.max())
    total = weights.sum()
    share = jnp.where(total > 0, total**2 / (weights**2).sum() / count, 0.0)
    return finite.max() + jnp.log(total / count), share, 1 / total
