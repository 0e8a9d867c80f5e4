"""A few full evaluations that say how far the surrogate can be followed."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.covariance import Cloud, safe_cholesky
from smcdar_jax.core.particles import Population
from smcdar_jax.kernels.stage import Context

_HOLE_PROBES = 32
_LEADING_SHARE = 1 / 8  # of the probes stand for the posterior
_REQUIRED_GAIN = 0.5  # the surrogate must promise to halve the divergence from them
_STEPS = np.logspace(-14, 0, 169)


class Advice(NamedTuple):
    step: float  # how much more power the surrogate can take; 0 to stop here
    within_reach: bool  # the probes already cover the posterior, so no more are needed


def highest_temperature(dimension: int) -> float:
    """The power of a perfect Gaussian surrogate from which one stage reaches the posterior."""
    return 1 - (1 - 2 ** (-2 / dimension)) ** 0.5


def advise(surrogate: np.ndarray, log_likelihood: np.ndarray, temperature: float) -> Advice:
    """Judge further annealing on the surrogate, whose first values belong to the probes.

    Weighted towards the posterior as far as their number allows, the probes show where the run
    has to go. A step is safe while it leaves the population no further from them, in χ²
    divergence, than it is now.
    """
    rows = np.flatnonzero(np.isfinite(log_likelihood))
    centred = np.maximum(surrogate - surrogate.max(), -1e300)
    if len(rows) < 8 or not centred.any():
        return Advice(0.0, False)
    direction = log_likelihood[rows] - temperature * surrogate[rows]
    direction -= direction.max()
    reach = _furthest_step(direction, min(_LEADING_SHARE * len(log_likelihood) / len(rows), 0.9))
    within_reach = reach == len(_STEPS) - 1
    log_weights = _STEPS[reach] * direction

    population = centred[:2000]
    log_mean = _log_sum(_STEPS[:, None] * population) - np.log(len(population))
    log_ratios = _STEPS[:, None] * centred[rows] - log_mean[:, None]
    squared = 2 * log_weights[None]
    divergence = _log_sum(squared - log_ratios) - _log_sum(squared)
    best = int(divergence.argmin())
    if divergence[best] > np.log(0.8 if within_reach else _REQUIRED_GAIN):
        return Advice(0.0, within_reach)
    furthest = best if within_reach else np.flatnonzero(divergence <= np.log(0.7))[-1]
    return Advice(float(_STEPS[furthest]), within_reach)


def _log_sum(values: np.ndarray) -> np.ndarray:
    top = values.max(axis=-1)
    return top + np.log(np.exp(np.maximum(values - top[..., None], -50.0)).sum(axis=-1))


def _furthest_step(log_ratio: np.ndarray, share: float) -> int:
    """The index of the largest step whose weights keep this share of effective points."""

    def is_too_far(step: float) -> bool:
        log_ess = 2 * _log_sum(step * log_ratio) - _log_sum(2 * step * log_ratio)
        return bool(log_ess < np.log(share * len(log_ratio)))

    return max(bisect_left(_STEPS.tolist(), True, key=is_too_far) - 1, 0)


def find_holes(population: Population, context: Context, look_around: bool) -> np.ndarray:
    """Some positions among the particles, or next to them, where the surrogate is not finite."""
    position = np.asarray(population.position)[:4000]
    holes = position[np.isnan(population.surrogate[:4000])]
    if look_around:
        noise = context.generator.standard_normal(position[:1000].shape)
        cholesky = safe_cholesky(Cloud.of(position).covariance())
        nearby = position[:1000] + min(1.0, 2 / len(cholesky) ** 0.5) * noise @ cholesky.T
        holes = np.vstack([holes, nearby[np.isnan(context.ledger.surrogate(nearby))]])
    return holes[:_HOLE_PROBES]
