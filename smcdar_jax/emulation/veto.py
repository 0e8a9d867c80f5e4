"""Learning where the guide promises far more than the likelihood delivers.

A regression cannot learn from a likelihood of -inf or from a cliff, and it extrapolates. A
classifier of such disappointments keeps subchains from returning to them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.particles import Array

_LEAST_SHARE = 0.02  # of disappointments, for a veto to be worth fitting
_PRIOR_LOG_ODDS = 4.0  # a place with no examples is given the benefit of the doubt
_PENALTY = 0.03


class Veto(NamedTuple):
    """The log odds that a point is sound: linear in u and |u|², in each mixture component."""

    constants: np.ndarray
    slopes: np.ndarray
    roundness: np.ndarray

    @classmethod
    def none(cls, count: int, dimension: int) -> "Veto":
        return cls(np.full(count, 1e3), np.zeros((count, dimension)), np.zeros(count))


def log_soundness(veto: Veto, responsibilities: Array, whitened: Array) -> jax.Array:
    terms = whitened * (veto.slopes[None] + veto.roundness[None, :, None] * whitened)
    log_odds = (responsibilities * (veto.constants[None] + terms.sum(axis=2))).sum(axis=1)
    # Bounded, so that a wrong veto slows the particles there but does not trap them.
    return jnp.maximum(jnp.minimum(log_odds, 0.0), -5.0)


@single_threaded
def fit_veto(
    mixture: Mixture, position: np.ndarray, responsibilities: np.ndarray, sound: np.ndarray
) -> Veto:
    """Penalised logistic regression, by damped Newton steps."""
    size, (count, dimension) = len(position), mixture.means.shape
    if (~sound).sum() < max(_LEAST_SHARE * size, 3):
        return Veto.none(count, dimension)
    whitened = ((position - mixture.means[:, None]) @ mixture.whiteners).transpose(1, 0, 2)
    radius = (whitened**2).sum(axis=2, keepdims=True) / dimension
    local = np.concatenate([np.ones_like(radius), whitened, radius], axis=2)
    design = (responsibilities[:, :, None] * local).reshape(size, -1)

    def loss(coefficients: np.ndarray) -> float:
        margins = np.where(sound, 1, -1) * (_PRIOR_LOG_ODDS + design @ coefficients)
        return np.logaddexp(0, -margins).sum() + _PENALTY / 2 * coefficients @ coefficients

    coefficients = np.zeros(design.shape[1])
    for _ in range(10):
        chance = expit(_PRIOR_LOG_ODDS + design @ coefficients)
        hessian = (design.T * (chance * (1 - chance))) @ design
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-9
        hessian[np.diag_indices_from(hessian)] += _PENALTY
        step = np.linalg.solve(hessian, design.T @ (sound - chance) - _PENALTY * coefficients)
        coefficients = min((coefficients + f * step for f in (1, 0.3, 0.1, 0.01, 0)), key=loss)
    table = coefficients.reshape(count, dimension + 2)
    return Veto(_PRIOR_LOG_ODDS + table[:, 0], table[:, 1:-1], table[:, -1] / dimension)
