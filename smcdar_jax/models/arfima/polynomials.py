"""Lag polynomials: partial autocorrelations, roots and filters.

Coefficients follow the autoregressive convention, 1 − Σ φᵢ zⁱ, unless they are called `ma`.
"""

import jax
import jax.numpy as jnp
import numpy as np


def from_partial(partial: jax.Array) -> jax.Array:
    """Coefficients from partial autocorrelations, along the last axis (Durbin-Levinson)."""
    coefficients = partial[..., :1]
    for k in range(1, partial.shape[-1]):
        last = partial[..., k : k + 1]
        coefficients = jnp.concatenate([coefficients - last * coefficients[..., ::-1], last], -1)
    return coefficients


def predictors(coefficients: jax.Array) -> list[jax.Array]:
    """The best linear predictors of orders 1 to p. Each ends in its partial autocorrelation."""
    found = [coefficients]
    while found[-1].shape[-1] > 1:
        rest, last = found[-1][..., :-1], found[-1][..., -1:]
        # The usual division by 1 − last² loses half the digits near a repeated unit root.
        even, odd = (rest + rest[..., ::-1]) / 2, (rest - rest[..., ::-1]) / 2
        found.append(even / (1 - last) + odd / (1 + last))
    return found[::-1]


def to_partial(coefficients: jax.Array) -> jax.Array:
    """Partial autocorrelations from coefficients, along the last axis."""
    return jnp.concatenate([predictor[..., -1:] for predictor in predictors(coefficients)], -1)


def is_stationary(coefficients: jax.Array) -> jax.Array:
    """Whether every root lies outside the unit circle."""
    return jnp.all(jnp.abs(to_partial(coefficients)) < 1, axis=-1)


def invertible_twin(ma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """MA coefficients with no root inside the unit circle, and a factor for the noise's sd.

    Together they give the same process as `ma`.
    """
    if len(ma) == 0:
        return ma, jnp.ones(())
    if len(ma) == 1:
        factor = jnp.maximum(jnp.abs(ma[0]), 1)
        return ma / factor / factor, factor
    keep = is_stationary(-ma)
    # Repeated roots have no derivative, so roots that go unused must not be differentiated.
    top = -jnp.where(keep, jax.lax.stop_gradient(ma), ma)
    inverse_roots = jnp.linalg.eigvals(jnp.eye(len(ma), k=-1).at[0].set(top))
    factors = jnp.maximum(jnp.abs(inverse_roots), 1)
    twin = jnp.poly(inverse_roots / factors**2).real[1:]
    return jnp.where(keep, ma, twin), jnp.where(keep, 1, jnp.prod(factors))


def delayed(values: jax.Array, lag: int) -> jax.Array:
    """A sequence moved `lag` places later, with zeros before it."""
    return jnp.pad(values, (lag, 0))[: len(values)]


def apply_polynomial(coefficients: jax.Array, values: jax.Array) -> jax.Array:
    """yₜ = xₜ − Σ φᵢ xₜ₋ᵢ, with zeros before the start."""
    return values - sum(c * delayed(values, lag) for lag, c in enumerate(coefficients, 1))


def toeplitz(values: jax.Array) -> jax.Array:
    """The lower triangular matrix that convolves with `values`."""
    lags = np.subtract.outer(np.arange(len(values)), np.arange(len(values)))
    return jnp.pad(values, (1, 0))[np.maximum(lags + 1, 0)]
