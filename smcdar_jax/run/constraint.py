"""A prior cut down to where a constraint allows, and renormalised there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smcdar_jax.core.particles import BaseDensities
from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.kernels import metropolis

Sampler = Callable[[np.random.Generator, int], np.ndarray]

_BATCH = 16_384
# For JAX and for Python: the error in the log of the allowed share to aim at, and the most draws.
_EFFORTS = {True: (0.002, 2**22), False: (0.005, 2**18)}
_LEAST_ALLOWED = 25


class Restricted(NamedTuple):
    base: BaseDensities  # they hold the constraint only if JAX can run that
    sample: Sampler
    error: float


def restrict(
    base: BaseDensities, sample: Sampler, constraint: Evaluator, seed: int, draws_on_host: bool
) -> Restricted:
    def allowed(generator: np.random.Generator) -> np.ndarray:
        position = sample(generator, _BATCH)
        position = position[np.isfinite(position).all(axis=1)]
        return position[constraint(position)[:, 0] > 0]

    def sample_allowed(generator: np.random.Generator, count: int) -> np.ndarray:
        position = allowed(generator)
        while len(position) < count:
            position = np.vstack([position, allowed(generator)])
        return position[:count]

    wanted, most = _EFFORTS[constraint.traced is not None and not draws_on_host]
    generator, hits, draws, error = np.random.default_rng([seed, 1]), 0, 0, np.inf
    total = squares = 0.0
    while error > wanted and draws < most:
        weights = _weights(allowed(generator), base)
        total, squares, draws = total + weights.sum(), squares + weights @ weights, draws + _BATCH
        hits += len(weights)
        error = np.sqrt(max(squares / total**2 - 1 / draws, 0)) if total else np.inf
    if hits < _LEAST_ALLOWED or not total:
        raise ModelError(
            f"constraint allowed only {hits} of {draws:,} draws of the prior. Check that it "
            "returns True for what is allowed; if so, choose a prior that keeps nearer to it."
        )
    log_prior, log_initial = (
        density and Partial(_log_restricted, density, constraint.traced, np.log(mass / draws))
        for density, mass in ((base.log_prior, total), (base.log_initial, hits))
    )
    base = base._replace(log_prior=log_prior, log_initial=log_initial)
    return Restricted(base, sample_allowed, float(error))


def _weights(position: np.ndarray, base: BaseDensities) -> np.ndarray:
    """Of draws that may come from a proposal in the prior's place."""
    if base.log_initial is None or not len(position):
        return np.ones(len(position))
    placed = metropolis.place_on_host(np.resize(position, (_BATCH, position.shape[1])), base)
    weights = np.where(np.isfinite(placed.log_prior), np.exp(-placed.log_initial), 0.0)
    return weights[: len(position)]


def _log_restricted(
    log_prior: Any, constraint: Any, log_share: Any, position: jax.Array
) -> jax.Array:
    value = log_prior(position) - log_share
    if constraint is None:
        return value
    return jnp.where(constraint(position[None])[0, 0] > 0, value, -jnp.inf)
