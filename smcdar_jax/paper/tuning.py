"""The pilot run's decision: the step size that diversifies the particles at the least cost.

Each rule takes a row of jumps for each step size, and gives the cycles that each would need.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from scipy import special

from smcdar_jax.core.keys import LAST_INDEX, key_at, uniforms_at
from smcdar_jax.core.particles import Array

_BOOTSTRAP_SUMS = 500
_BISECTIONS = 30
_NEVER = 1e-100  # a jump or a probability below this is none


class Pilot(NamedTuple):
    """One cycle, as (step sizes, particles that used each)."""

    jumps: Array  # J: squared distance × acceptance probability
    acceptance: Array  # α
    passed: Array  # α₁


class Goal(NamedTuple):
    """What a mutation has to achieve, and at what prices."""

    threshold: Any  # d
    probability: Any  # p_min
    max_cycles: Any
    screen_cost: Any  # L_S / L_F, or 0 for MH


@cache
def chi_squared_quantile(degrees: int, probability: float) -> float:
    return float(2 * special.gammaincinv(degrees / 2, probability))


def median_cycles(jumps: Array, goal: Goal) -> jax.Array:
    """Cycles until enough particles pass the threshold, if each repeats its jump."""
    rank = jnp.asarray((1 - goal.probability) * jumps.shape[1]).astype(int)
    # Jumps are never negative, so their bits sort alike, and XLA sorts integers much faster.
    bits = jax.lax.sort(jnp.asarray(jumps, float).view(np.int64), is_stable=False)
    typical = bits[:, rank].view(float)
    return jnp.where(typical > _NEVER, goal.threshold / typical, jnp.inf)


def gamma_cycles(jumps: Array, goal: Goal) -> jax.Array:
    """The same, if jumps are gamma. Moments fit it, since many jumps are exactly 0."""
    mean, variance = jnp.mean(jumps, axis=1), jnp.var(jumps, axis=1)
    is_fitted = (mean > _NEVER) & (variance > 1e-6 * mean**2)
    rate = jnp.where(is_fitted, mean / variance, 1.0)
    shape = jnp.where(is_fitted, mean * rate, 1.0)

    def bisect(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low + high) / 2
        enough = gammaincc(middle * shape, rate * goal.threshold) >= goal.probability
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    most = jnp.full_like(mean, goal.max_cycles + 1)
    _, cycles = jax.lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(most), most))
    by_the_mean = jnp.where(mean > _NEVER, goal.threshold / mean, jnp.inf)
    return jnp.where(is_fitted, jnp.where(cycles < most, cycles, most + by_the_mean), by_the_mean)


def bootstrap_cycles(jumps: Array, goal: Goal, seed: Any) -> jax.Array:
    """The same, by summing jumps drawn again from the pilot's. Past the limit, it extrapolates."""

    def add(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, totals, cycles = carry
        uniforms = uniforms_at(key_at(seed, LAST_INDEX - count), _BOOTSTRAP_SUMS)
        totals += jnp.asarray(jumps)[:, (uniforms * jumps.shape[1]).astype(int)]
        enough = (totals >= goal.threshold).mean(axis=1, dtype=float) >= goal.probability
        return count + 1, totals, jnp.where(enough, jnp.minimum(cycles, count + 1), cycles)

    start = 0, jnp.zeros((len(jumps), _BOOTSTRAP_SUMS)), jnp.full(len(jumps), jnp.inf, float)
    count, totals, cycles = jax.lax.while_loop(
        lambda carry: (carry[0] < goal.max_cycles) & jnp.isinf(carry[2]).any(), add, start
    )
    return jnp.where(jnp.isinf(cycles), count * median_cycles(totals, goal) + 1, cycles)


def one_move_cycles(acceptance: Array, goal: Goal) -> jax.Array:
    """Cycles until a particle has moved with the goal's probability."""
    mean = jnp.minimum(jnp.mean(acceptance, axis=1), 1 - 1e-12)
    return jnp.where(mean > _NEVER, jnp.log1p(-goal.probability) / jnp.log1p(-mean), jnp.inf)


def choose_step(
    pilot: Pilot, step_sizes: Array, goal: Goal, rule: str, seed: Any
) -> tuple[jax.Array, jax.Array]:
    """The cheapest step size and its number of cycles, by a tuning rule or by "one_move"."""
    if rule == "one_move":
        cycles = one_move_cycles(pilot.acceptance, goal)
    elif rule == "bootstrap":
        cycles = bootstrap_cycles(pilot.jumps, goal, seed)
    else:
        cycles = (median_cycles if rule == "median" else gamma_cycles)(pilot.jumps, goal)
    whole = jnp.maximum(jnp.ceil(cycles), 1.0)
    cost = whole * (goal.screen_cost + jnp.mean(pilot.passed, axis=1) + 1e-12)
    # A step size that cannot finish within the cap is a last resort, however cheap it looks.
    is_over = whole > goal.max_cycles
    ranks = jnp.where(is_over, jnp.inf, cost), jnp.where(is_over, cycles, 0.0)
    is_best = jnp.ones(len(step_sizes), bool)
    for rank in (*ranks, -jnp.mean(pilot.jumps, axis=1), step_sizes):
        is_best &= rank == jnp.where(is_best, rank, jnp.inf).min()
    best = jnp.argmax(is_best)
    return jnp.asarray(step_sizes)[best], jnp.minimum(whole[best], goal.max_cycles)
