"""Lotka-Volterra dynamics, fitted to the Hudson's Bay hare and lynx pelts of 1900 to 1920.

For hares u and lynxes v, du/dt = (α − βv)u and dv/dt = (δu − γ)v. The counts are log-normal about
the solution. The likelihood takes 32 Runge-Kutta steps a year, and the surrogate 2 midpoint steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcdar_jax as smc
from smcdar_jax.models.data import read_table

__all__ = ["forward_model", "model", "pelts"]

_FULL_STEPS = 32
_SURROGATE_STEPS = 2

# The slope of the two log populations.
Slope = Callable[[jax.Array], jax.Array]


class Pelts(NamedTuple):
    """The years, shape (21,), and thousands of hare and lynx pelts, shape (21, 2)."""

    years: np.ndarray
    counts: np.ndarray


def pelts() -> Pelts:
    """The Hudson's Bay Company's counts, from Hewitt (1921)."""
    table = read_table("hudson_bay_pelts.csv")
    return Pelts(table[:, 0].astype(int), table[:, 1:])


def model(surrogate: bool = True) -> "smc.Model":
    """Samples "alpha", "beta", "gamma", "delta", and "initial" and "sigma" as (hare, lynx).

    The surrogate has one component an observation. A solution that overflows has zero likelihood.

    Args:
        surrogate: False leaves out the coarse solver.

    Returns:
        A model for `sample`.
    """
    return smc.Model(_prior(), _full, _coarse if surrogate else None, data=np.log(pelts().counts))


def forward_model(coarse: bool = False) -> "smc.Model":
    """The same posterior. The outputs are the log populations, and "sigma" costs no solve.

    Args:
        coarse: Whether it has the coarse solver too.

    Returns:
        A model for `sample`.
    """
    return smc.Model.from_forward(
        _prior(),
        _fine_path,
        _misfit,
        inputs=["alpha", "beta", "gamma", "delta", "initial"],
        coarse=_coarse_path if coarse else None,
        data=np.log(pelts().counts),
    )


def _prior() -> dict[str, Any]:
    with jax.enable_x64(True):
        rate = dist.TruncatedNormal(1.0, 0.5, low=0.0)
        interaction = dist.TruncatedNormal(0.05, 0.05, low=0.0)
        return {
            "alpha": rate,
            "beta": interaction,
            "gamma": rate,
            "delta": interaction,
            "initial": dist.LogNormal(math.log(10), 1.0).expand([2]),
            "sigma": dist.LogNormal(-1.0, 1.0).expand([2]),
        }


def _fine_path(params: dict[str, Any], log_counts: jax.Array) -> jax.Array:
    return _solve(params, len(log_counts), _runge_kutta_step, _FULL_STEPS)


def _coarse_path(params: dict[str, Any], log_counts: jax.Array) -> jax.Array:
    return _solve(params, len(log_counts), _midpoint_step, _SURROGATE_STEPS)


def _misfit(params: dict[str, Any], path: jax.Array, log_counts: jax.Array) -> jax.Array:
    return jnp.sum(_log_densities(path, params["sigma"], log_counts))


def _full(params: dict[str, Any], log_counts: jax.Array) -> jax.Array:
    return _misfit(params, _fine_path(params, log_counts), log_counts)


def _coarse(params: dict[str, Any], log_counts: jax.Array) -> jax.Array:
    return _log_densities(_coarse_path(params, log_counts), params["sigma"], log_counts).ravel()


def _log_densities(path: jax.Array, sigma: jax.Array, log_counts: jax.Array) -> jax.Array:
    errors = (log_counts - path) / sigma[None]
    values = -0.5 * (errors**2 + math.log(2 * math.pi)) - jnp.log(sigma)[None] - log_counts
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _solve(
    params: dict[str, Any],
    num_years: int,
    step: Callable[[Slope, jax.Array, float], jax.Array],
    steps_a_year: int,
) -> jax.Array:
    """The log populations, shape (num_years, 2)."""
    growth = jnp.stack([params["alpha"], -params["gamma"]])
    coupling = jnp.stack([-params["beta"], params["delta"]])

    def slope(state: jax.Array) -> jax.Array:
        return growth + coupling * jnp.exp(state[::-1])

    def year(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        state = jax.lax.fori_loop(
            0, steps_a_year, lambda _, state: step(slope, state, 1 / steps_a_year), state
        )
        return state, state

    start = jnp.log(params["initial"])
    _, later = jax.lax.scan(year, start, length=num_years - 1)
    return jnp.concatenate([start[None], later])


def _midpoint_step(slope: Slope, state: jax.Array, size: float) -> jax.Array:
    return state + size * slope(state + size / 2 * slope(state))


def _runge_kutta_step(slope: Slope, state: jax.Array, size: float) -> jax.Array:
    first = slope(state)
    second = slope(state + size / 2 * first)
    third = slope(state + size / 2 * second)
    fourth = slope(state + size * third)
    return state + size / 6 * (first + 2 * (second + third) + fourth)
