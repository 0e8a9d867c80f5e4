"""Slowly decaying sequences as mixtures of exponentials, Σ wᵢ xᵢᵗ, on one fixed grid of xᵢ.

The autocovariances and filters of fractional noise are beta integrals, ∫ xᵗ (1 − x)^a dx. With
x = exp(−τ), the trapezoidal rule in log τ gives them to rounding error at every lag t at once,
so an infinite sum over lags becomes a finite sum over the grid.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.models.arfima.polynomials import toeplitz

# The integrands are analytic within π/2 of the real axis, so the error is about exp(−π² / _STEP).
_STEP = 0.28
_GRID = 70 * np.exp(-_STEP * np.arange(140))  # τ, falling to 1e-15
RATES = np.append(_GRID[:-1], 0)  # the last point stands for all the smaller τ too
_NUM_SLOW_RATES = 10
BLOCK = 64


class _Tables(NamedTuple):
    fold: np.ndarray  # takes weights on RATES to weights on the fewer rates below
    within: np.ndarray  # xᵗ at each place in a block
    across: np.ndarray  # xᵗ at the start of each block


def beta_weights(shift: jax.Array, power: jax.Array) -> jax.Array:
    """w with Σ wᵢ f(xᵢ) = ∫ f(x) x^(shift − 1) (1 − x)^power dx, for shift ≥ ½ and power > −1."""
    weights = jnp.exp(power * np.log(-np.expm1(-_GRID)) - shift * _GRID) * (_STEP * _GRID)
    # Past the last rate f is constant, and the weights left out form a geometric series.
    return weights.at[-1].divide(-jnp.expm1(-(1 + power) * _STEP))


def sequences(weights: jax.Array, length: int) -> jax.Array:
    """Σ wᵢ xᵢᵗ for t below `length`, a multiple of BLOCK, for each row of weights."""
    fold, within, across = _tables(length)
    starts = (weights @ fold)[:, None, :] * across[None]
    return (starts @ within).reshape(len(weights), length)


def convolve(weights: jax.Array, values: jax.Array) -> jax.Array:
    """yₜ = vₜ + Σₖ≥₁ cₖ vₜ₋ₖ with cₖ = Σ wᵢ xᵢᵏ⁻¹, for a length that is a multiple of BLOCK.

    Earlier blocks reach a block only through one running sum for each xᵢ. That takes O(n log n)
    work, nearly all in matrix products, which XLA runs faster than an FFT.
    """
    fold, within, across = _tables(len(values))
    weights, blocks = weights @ fold, values.reshape(-1, BLOCK)
    near = toeplitz(jnp.concatenate([jnp.ones(1), weights @ within[:, :-1]]))
    decay = across[min(1, len(across) - 1)]

    def carry(running: jax.Array, added: jax.Array) -> tuple[jax.Array, jax.Array]:
        return decay * running + added, running

    _, running = jax.lax.scan(carry, jnp.zeros(len(weights)), blocks @ within[:, ::-1].T)
    return (blocks @ near.T + running @ (weights[:, None] * within)).ravel()


def _tables(length: int) -> _Tables:
    # Over `length` steps the slowest exponentials are polynomials in τ, so a few stand for all.
    slow = np.greater(0.5 / length, RATES)
    orders = np.arange(_NUM_SLOW_RATES)
    angles = math.pi * (orders + 0.5) / _NUM_SLOW_RATES
    rates = np.concatenate([RATES[~slow], (1 + np.cos(angles)) / (4 * length)])
    fold = np.eye(len(RATES), len(rates))
    fold[slow] = 0
    wanted = np.polynomial.chebyshev.chebvander(4 * length * RATES[slow] - 1, orders[-1])
    fold[slow, -_NUM_SLOW_RATES:] = np.linalg.solve(np.cos(np.outer(orders, angles)), wanted.T).T
    within = np.exp(-np.outer(rates, np.arange(BLOCK)))
    return _Tables(fold, within, np.exp(-np.outer(np.arange(0, length, BLOCK), rates)))
