"""The exact Gaussian likelihood of an ARFIMA series, in O(n log n) time and O(n) memory.

Given the state z before the series starts, the ARMA filter turns the series into fractional noise
with unit Jacobian, and that whitens to a + Bz. Given the noise, z is normal. Integrating z out is
then a least-squares problem with max(p, q) unknowns.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular

from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.models.arfima import exponentials, polynomials
from smcdar_jax.models.arfima.fractional import FractionalNoise
from smcdar_jax.models.arfima.start import describe_start

_Scalars = tuple[jax.Array, ...]


@jax.custom_jvp
def exact_log_likelihood(
    series: jax.Array, ar: jax.Array, ma: jax.Array, d: jax.Array, sigma2: jax.Array
) -> jax.Array:
    """For float64 arrays and no MA root inside the unit circle. It is -inf unless stationary."""
    function = _one_by_one if platform() == "cpu" else _evaluate
    return function(series, ar, ma, d, sigma2)


@exact_log_likelihood.defjvp
def _derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Goes round `custom_vmap`, which has no reverse mode."""
    return jax.jvp(_evaluate, primals, tangents)


@custom_vmap
def _one_by_one(*arguments: jax.Array) -> jax.Array:
    return _evaluate(*arguments)


@_one_by_one.def_vmap
def _loop(size: int, batched: Sequence[bool], *arguments: jax.Array) -> tuple[jax.Array, bool]:
    """A single point stays in the CPU's cache, and XLA makes a tight loop of its recursions."""

    def at(row: jax.Array) -> jax.Array:
        pairs = zip(arguments, batched, strict=True)
        return _one_by_one(*(value[row] if has_rows else value for value, has_rows in pairs))

    with jax.enable_x64(True):  # a caller's `vmap` may come here from outside the context
        return jax.lax.map(at, jnp.arange(size)), True


@jax.jit
def _evaluate(
    series: jax.Array, ar: jax.Array, ma: jax.Array, d: jax.Array, sigma2: jax.Array
) -> jax.Array:
    count, order = len(series), max(len(ar), len(ma))
    length = exponentials.BLOCK * math.ceil(count / exponentials.BLOCK)
    noise = FractionalNoise.of(d, length)
    inverse_sds = (noise.taper / noise.scale)[:count]
    filtered = jnp.pad(polynomials.apply_polynomial(ar, series), (0, length - count))
    filtered /= jnp.sqrt(sigma2)
    if order == 0:
        log_determinant, misfit = jnp.zeros(()), jnp.sum(noise.whiten(filtered)[:count] ** 2)
    else:
        start = describe_start(ar, ma, noise)
        filtered, responses = _recursions(filtered, ma, d, order)
        responses = responses[:, :count] * inverse_sds[None]
        log_determinant, misfit = _integrate_start(
            jnp.concatenate([start.effect.T @ responses, noise.whiten(filtered)[None, :count]]),
            start.covariance,
            start.cross_covariance[:, :count],
        )
    log_determinant -= 2 * jnp.log(jnp.prod(inverse_sds))  # the product falls no faster than n^(−⅛)
    value = -0.5 * (count * jnp.log(2 * jnp.pi * sigma2) + log_determinant + misfit)
    return jnp.where(is_valid(ar, d, sigma2) & jnp.isfinite(value), value, -jnp.inf)


def is_valid(ar: jax.Array, d: jax.Array, sigma2: jax.Array) -> jax.Array:
    """Whether the parameters describe a stationary process."""
    return polynomials.is_stationary(ar) & (jnp.abs(d) < 0.5) & (sigma2 > 0)


def _recursions(
    values: jax.Array, ma: jax.Array, d: jax.Array, order: int
) -> tuple[jax.Array, jax.Array]:
    """`values` divided by θ(L), and the prediction errors of 1/θ's impulse response at m delays.

    The response obeys a linear recurrence, so the Levinson recursion gives its forward and
    backward prediction errors under fractional noise with O(m) work a step.
    """
    coefficients = tuple(ma)

    def feedback(past: _Scalars) -> jax.Array:
        return -sum(
            (c * value for c, value in zip(coefficients, past, strict=False)), jnp.zeros(())
        )

    def step(state: tuple[_Scalars, ...], inputs: _Scalars) -> tuple[tuple[_Scalars, ...], Any]:
        (past, forward, backward), (value, partial) = state, inputs
        value += feedback(past)
        pairs = list(zip((feedback(forward), *forward[:-1]), backward, strict=True))
        new_forward = tuple(f - partial * b for f, b in pairs)
        new_backward = tuple(b - partial * f for f, b in pairs)
        return ((value, *past)[: len(past)], new_forward, new_backward), (value, forward)

    impulse = tuple(np.eye(order)[0])
    partials = d / (np.arange(1.0, len(values) + 1) - d)
    first: Any = (tuple(np.zeros(len(ma))), impulse, impulse)
    _, (filtered, errors) = jax.lax.scan(step, first, (values, partials))
    return filtered, jnp.stack(errors)


def _integrate_start(
    rows: jax.Array, covariance: jax.Array, cross_covariance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The log determinant and the quadratic form that remain. `rows` holds Bᵀ, and then a."""
    order = len(covariance)
    root = jnp.linalg.cholesky(covariance - _inner(cross_covariance, cross_covariance))
    surprise = jnp.eye(order, order + 1) - _inner(cross_covariance, rows)
    extra = solve_triangular(root, surprise, lower=True).T
    log_determinant = 2 * jnp.sum(jnp.log(jnp.diag(root)))
    # Gram-Schmidt, not normal equations: what is left is a sum of squares, which rounding cannot
    # make too small.
    for _ in range(order):
        products = (_inner(rows, rows[:1]) + _inner(extra, extra[:1]))[:, 0]
        shares = products[1:, None] / products[0]
        rows, extra = rows[1:] - shares * rows[:1], extra[1:] - shares * extra[:1]
        log_determinant += jnp.log(products[0])
    return log_determinant, jnp.sum(rows**2) + jnp.sum(extra**2)


def _inner(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.sum(left[:, None] * right[None], axis=-1)
