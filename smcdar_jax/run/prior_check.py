"""Checking, before any evaluation, that a prior's draws and its density are one distribution."""

from collections.abc import Callable

import numpy as np

from smcdar_jax.core.evidence import bridge
from smcdar_jax.errors import ModelError
from smcdar_jax.kernels import metropolis
from smcdar_jax.modelling.model import Model
from smcdar_jax.run.start import prior_start

LogDensity = Callable[[np.ndarray], np.ndarray]

_LEAST_DRAWS = 2000
_MOST_STRAYS = 0.002  # the share of draws that rounding may put where the density is not finite
_SURE = 6.0  # standard errors: a sound prior is refused less than once in a million
_MOST_COORDINATES = 12  # that are moved one at a time
_LEVELS = np.array([0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0])
_MASS_TOLERANCE, _USABLE_ERROR = 0.02, 0.1  # in the log of the density's mass
_DEGREES = 4.0  # of the t distributions that stand beside the prior
_REMEDY = (
    "Check that its sample, log_prob and support describe one distribution; for a transformed "
    "one, give each transform its domain."
)


def check_prior_once(model: Model, count: int) -> None:
    """It works `count` points at a time, a shape that the run has to compile in any case."""
    if model.compiled.get("is_prior_checked") or model.space.draws_on_host:
        return
    start, generator = prior_start(model), np.random.default_rng(0)
    batches = -(-_LEAST_DRAWS // count)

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
    generator, lost = np.random.default_rng(1), np.isnan(draws).mean(axis=0)
    if lost.max() > _MOST_STRAYS:
        raise ModelError(
            f"The prior of {labels[lost.argmax()]} draws {lost.max():.0%} of its values outside "
            f"its own declared support, or as NaN. {_REMEDY}"
        )
    draws = np.resize(draws[~np.isnan(draws).any(axis=1)], draws.shape)
    heights = log_density(draws)
    if (strays := np.mean(~np.isfinite(heights))) > _MOST_STRAYS:
        raise ModelError(
            f"The prior's density is zero or NaN at {strays:.0%} of its own draws, or they are "
            f"beyond what a float64 holds. {_REMEDY}"
        )
    fitted, others = np.array_split(np.arange(len(draws)), [len(draws) // 4])
    low, centre, high = np.quantile(draws[fitted], [0.16, 0.5, 0.84], axis=0)
    scale = np.maximum((high - low) / 2, np.spacing(abs(centre)) + 1e-300)
    nearby = centre + scale * generator.standard_t(_DEGREES, draws.shape)

    def log_beside(points: np.ndarray) -> np.ndarray:
        scores = np.minimum(abs(points - centre) / scale, 1e100)
        return -(_DEGREES + 1) / 2 * np.log1p(scores**2 / _DEGREES) + np.log(3 / 8 / scale)

    others = others[np.isfinite(heights[others])]
    at_nearby, at_draws = log_beside(nearby), log_beside(draws)
    for axis in generator.permutation(draws.shape[1])[:_MOST_COORDINATES]:
        moved = draws.copy()
        moved[:, axis] = nearby[:, axis]
        log_ratio = (log_density(moved) - (at_nearby - at_draws)[:, axis])[others]
        edges = np.quantile(draws[fitted, axis], _LEVELS)
        if _drifts(draws[others, axis], moved[others, axis], log_ratio - heights[others], edges):
            raise ModelError(
                f"The prior's draws of {labels[axis]} do not follow its density. {_REMEDY}"
            )
    mass = bridge(
        log_density(nearby) - at_nearby.sum(axis=1),
        (heights - at_draws.sum(axis=1))[others],
        np.arange(len(others)),
    )
    if mass.standard_error < _USABLE_ERROR and (
        abs(mass.value) > _SURE * mass.standard_error + _MASS_TOLERANCE
    ):
        raise ModelError(
            f"The prior's density integrates to about {np.exp(mass.value):.3g}, "
            "and not to 1, so the evidence would be off by that factor. Give its log_prob the "
            "normalising constant."
        )


def _drifts(old: np.ndarray, new: np.ndarray, log_ratio: np.ndarray, edges: np.ndarray) -> bool:
    """A Metropolis-Hastings step moves no mass across any edge, if the draws follow the density."""
    flows = np.exp(np.minimum(log_ratio, 0))[:, None] * (
        (new[:, None] > edges).astype(float) - (old[:, None] > edges)
    )
    # The 1 allows for a single draw that lies beyond an edge.
    return bool((abs(flows.sum(axis=0)) > _SURE * np.sqrt((flows**2).sum(axis=0) + 1)).any())
