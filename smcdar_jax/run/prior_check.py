"""Checking, before any evaluation, that a prior's draws and its density are one distribution."""

import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.kernels import metropolis
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.priors.draw_test import (
    LEAST_DRAWS,
    MOST_STRAYS,
    USABLE_ERROR,
    DrawTest,
    LogDensity,
    differs_from_one,
)
from smcdar_jax.run.start import prior_start

_REMEDY = (
    "Check that its sample, log_prob and support describe one distribution; for a transformed "
    "one, give each transform its domain."
)


def check_prior_once(model: Model, count: int) -> None:
    """It works `count` points at a time, a shape that the run has to compile in any case."""
    if model.compiled.get("is_prior_checked") or model.space.draws_on_host:
        return
    start, generator = prior_start(model), np.random.default_rng(0)
    batches = -(-LEAST_DRAWS // count)

    def log_density(position: np.ndarray) -> np.ndarray:
        parts = np.split(position, batches)
        return np.concatenate(
            [metropolis.place_on_host(part, start.base).log_prior for part in parts]
        )

    draws = np.vstack([start.sample(generator, count) for _ in range(batches)])
    with np.errstate(all="ignore"):
        _check_draws(draws, log_density, model.space.labels)
    model.compiled["is_prior_checked"] = True


def _check_draws(draws: np.ndarray, log_density: LogDensity, labels: list[str]) -> None:
    """`draws` are positions, and `log_density` takes as many at a time."""
    lost = np.isnan(draws).mean(axis=0)
    if lost.max() > MOST_STRAYS:
        raise ModelError(
            f"The prior of {labels[lost.argmax()]} draws {lost.max():.0%} of its values outside "
            f"its own declared support, or as NaN. {_REMEDY}"
        )
    draws = np.resize(draws[~np.isnan(draws).any(axis=1)], draws.shape)
    heights = log_density(draws)
    strays = np.mean(~np.isfinite(heights))
    if strays > MOST_STRAYS:
        raise ModelError(
            f"The prior's density is zero or NaN at {strays:.0%} of its own draws, or they are "
            f"beyond what a float64 holds. {_REMEDY}"
        )
    test = DrawTest(draws, log_density)
    axis = test.misdrawn_axis()
    if axis is not None:
        raise ModelError(
            f"The prior's draws of {labels[axis]} do not follow its density. {_REMEDY}"
        )
    mass = test.log_mass()
    if mass.standard_error < USABLE_ERROR and differs_from_one(mass):
        raise ModelError(
            f"The prior's density integrates to about {np.exp(mass.value):.3g}, "
            "and not to 1, so the evidence would be off by that factor. Give its log_prob the "
            "normalising constant."
        )
