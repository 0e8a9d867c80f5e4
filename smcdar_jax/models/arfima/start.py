"""What the infinite past contributes to an ARFIMA series: a state of m = max(p, q) numbers.

Write φ(L) w = u and x = θ(L) w, with u fractional noise. The state z holds the last m values of
w before the series starts, as the standardised backward prediction errors of φ. It then moves as
z ← A z + b u with A Aᵀ + b bᵀ = I, which keeps everything here well conditioned however near the
unit circle, or each other, the roots of φ lie. No sum over the past is cut short, and no root is
ever computed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.models.arfima import exponentials, polynomials
from smcdar_jax.models.arfima.fractional import FractionalNoise

# Neighbouring grid points make a binomial series whose ratio is below 0.25.
_BINOMIAL_TERMS = 23


class Start(NamedTuple):
    effect: jax.Array  # θ(L) u = φ(L) x + effect @ z at the first m times, with lags cut at zero
    covariance: jax.Array  # of z
    cross_covariance: jax.Array  # (m, length): of z with each whitened value of u


def describe_start(ar: jax.Array, ma: jax.Array, noise: FractionalNoise) -> Start:
    """For a stationary `ar`, and p + q > 0."""
    order = max(len(ar), len(ma))
    ar, ma = jnp.pad(ar, (0, order - len(ar))), jnp.pad(ma, (0, order - len(ma)))
    transition, loading, past = _lattice(ar)
    # Σ xᵏ Aᵏ⁺¹, with the grid of x on the last axis.
    resolvents = _resolvents(transition)
    lagged = resolvents @ noise.autocovariance_weights()
    covariance = noise.variance * jnp.eye(order) + lagged + lagged.T
    # cov(z, whitened uₜ) = d gₜ ∫ xᵗ (1 − x)⁻ᵈ (I − xA)⁻¹⁻ᵈ b dx
    weights = noise.d * exponentials.beta_weights(jnp.ones(()), -noise.d)
    mixtures = _fractional_powers(resolvents, loading, 1 + noise.d) * weights[None]
    cross_covariance = exponentials.sequences(mixtures, len(noise.scale)) * noise.scale[None]
    return Start(_effect_of_past(ar, ma) @ past, covariance, cross_covariance)


def _lattice(ar: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A, b, and the matrix that takes z to the last m values of w, latest first."""
    order = len(ar)
    predictors = polynomials.predictors(ar)
    basis = np.eye(order + 1)  # the old state, and then u
    forward, sd = jnp.asarray(basis[order]), jnp.ones(())
    rows, sds = [], []
    for k in reversed(range(order)):  # one rotation for each partial autocorrelation
        sine = predictors[k][-1]
        cosine = jnp.sqrt((1 - sine) * (1 + sine))
        rows.append(cosine * basis[k] - sine * forward)
        forward, sd = cosine * forward + sine * basis[k], sd / cosine
        sds.append(sd)
    step = jnp.stack([forward, *rows[:0:-1]])
    past = jnp.diag(jnp.stack(sds[::-1]))
    for k in range(1, order):  # a value is its backward prediction plus the error
        past = past.at[k].add(jnp.sum(predictors[k - 1][::-1, None] * past[:k], axis=0))
    return step[:, :order], step[:, order], past


def _effect_of_past(ar: jax.Array, ma: jax.Array) -> jax.Array:
    """The Bezout matrix of φ and θ. It is built from θ − φ, to vanish when their roots cancel."""
    order, gap = len(ar), ar + ma
    ahead = np.add.outer(np.arange(order), np.arange(order))
    gap_filter = polynomials.toeplitz(polynomials.delayed(gap, 1))
    ar_filter = jnp.eye(order) - polynomials.toeplitz(polynomials.delayed(ar, 1))
    ar_ahead, gap_ahead = jnp.pad(ar, (0, order))[ahead], jnp.pad(gap, (0, order))[ahead]
    return -(gap_filter @ ar_ahead + ar_filter @ gap_ahead)


def _resolvents(transition: jax.Array) -> jax.Array:
    """(I − xA)⁻¹ A on the grid. A is a contraction, so elimination needs no pivots."""
    order = len(transition)
    identity, matrix = np.eye(order)[:, :, None], transition[:, :, None]
    left = (identity - matrix) - np.expm1(-exponentials.RATES)[None, None] * matrix

    def eliminate(k: jax.Array, system: jax.Array) -> jax.Array:
        row = system[k] / system[k, k][None]
        return (system - system[:, k][:, None] * row[None]).at[k].set(row)

    system = jnp.concatenate([left, jnp.broadcast_to(matrix, left.shape)], axis=1)
    return jax.lax.fori_loop(0, order, eliminate, system)[:, order:]


def _fractional_powers(resolvents: jax.Array, loading: jax.Array, power: jax.Array) -> jax.Array:
    """(I − xA)^(−power) b on the grid, stepping along it from the first x, which is nil."""
    gaps = -np.diff(-np.expm1(-exponentials.RATES), append=0)
    ratios = resolvents * gaps[None, None]
    identity = np.eye(len(loading))[:, :, None]

    def horner(total: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        product = sum(ratios[:, j, None] * total[None, j] for j in range(len(loading)))
        return (power + k - 1) / k * product + identity, None

    def advance(vector: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.sum(step * vector[None], axis=1), vector

    steps, _ = jax.lax.scan(horner, jnp.zeros_like(ratios), jnp.arange(_BINOMIAL_TERMS, 0.0, -1))
    return jax.lax.scan(advance, loading, jnp.moveaxis(steps, -1, 0))[1].T
