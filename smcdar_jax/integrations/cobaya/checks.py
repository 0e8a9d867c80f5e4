"""Our translation against Cobaya's own quantiles, draws, prior density and posterior."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.cobaya.division import Division
from smcdar_jax.integrations.cobaya.posterior import Posterior
from smcdar_jax.integrations.cobaya.priors import PriorTransform, log_external, reference_point
from smcdar_jax.integrations.comparisons import (
    NUM_DRAWS,
    described,
    draws_differ,
    require_same_value,
)
from smcdar_jax.modelling.translation import require_agreement

_POINTS, _TRIES = 8, 50
_ROUNDING = 1e-11  # of a value's size: no more than a checkpoint forgives
_THEORY_DRIFT = 1e-3  # between two runs of a code at one point
_REMEDY = "Please report this, with the input, and use another sampler meanwhile."


def check_translation(
    model: Any, transform: PriorTransform, posterior: Posterior | None
) -> list[str]:
    """Raise if the model is not Cobaya's, and return any doubts. `posterior` keeps what it saw."""
    names, generator = list(model.parameterization.sampled_params()), np.random.default_rng(1)
    cube = generator.random((NUM_DRAWS, len(names)))
    points = transform(cube)
    _check_prior(model, transform, names, cube[:_POINTS], points[:_POINTS])
    point = next((point for point in points if log_external(model, point) > -np.inf), None)
    if point is not None and posterior is not None:
        _check_posterior(model, posterior, names, point)
    draws = model.prior.sample(NUM_DRAWS, ignore_external=True, random_state=generator)
    return list(_check_draws(names, points, draws))


def check_division(model: Any, transform: PriorTransform, division: Division) -> int:
    """Have it record the requests at a possible point, and repeat that. Returns the runs taken."""
    names, generator, ref = division.names, np.random.default_rng(1), reference_point(model)
    cube = generator.random((_TRIES, len(names)))
    cube[0] = 0.5
    points = transform(cube)
    points[0] = [ref.get(name, middle) for name, middle in zip(names, points[0], strict=True)]
    for count, point in enumerate(points, 1):
        value, outputs = division.record(point)
        if outputs is None:
            continue
        params = dict(zip(names, point, strict=True))
        again = division.forward({name: params[name] for name in division.inputs})
        try:
            found = division.misfit(params, again) if isinstance(again, dict) else -np.inf
        except (
            KeyError,
            AttributeError,
            TypeError,
        ):  # from a code that was asked directly, and has not run
            found = -np.inf
        require_agreement(
            "The log-likelihood of the recorded products",
            "Cobaya",
            [found[0] if isinstance(found, tuple) else found],
            [value],
            lambda _, point=point: described(names, point),  # type: ignore[misc]
            "A component may be random, or may read a theory code other than through "
            "self.provider. Change that, or leave out emulate.",
            _THEORY_DRIFT,
        )
        return count + 1
    raise ModelError(
        f"The model is impossible at its ref and at {_TRIES - 1} draws of the prior, so its "
        "products are not known. Give each parameter a ref at which it runs."
    )


def _check_prior(
    model: Any, transform: PriorTransform, names: list[str], cube: np.ndarray, points: np.ndarray
) -> None:
    prior = model.prior
    for axis, name in enumerate(names):
        require_agreement(
            f"The prior of {name}",
            "Cobaya",
            points[:, axis],
            [prior.pdf[prior.params.index(name)].ppf(level) for level in cube[:, axis]],
            lambda row: f"the unit cube's point {described(names, cube[row])}",
            _REMEDY,
        )
    require_agreement(
        "The log prior",
        "Cobaya",
        transform.log_density(points),
        [prior.logps_internal(point) for point in points],
        lambda row: described(names, points[row]),
        _REMEDY,
    )


def _check_posterior(model: Any, posterior: Posterior, names: list[str], point: np.ndarray) -> None:
    def ours() -> float:
        found = posterior(point)
        return found[0] if isinstance(found, tuple) else found

    def theirs() -> float:
        named = dict(zip(names, point, strict=True))
        return model.logposterior(named, cached=False).logpost - model.prior.logps_internal(point)

    first, second = require_same_value(
        "The log-likelihood, with any external priors,",
        "Cobaya",
        ours,
        theirs,
        described(names, point),
        _REMEDY,
    )
    posterior.is_random = not np.isclose(first, second, _ROUNDING, _ROUNDING, equal_nan=True)
    if np.isfinite(first) and not posterior.is_random:
        posterior.witness = point, first


def _check_draws(names: list[str], ours: np.ndarray, theirs: np.ndarray) -> Iterator[str]:
    if differing := [n for at, n in enumerate(names) if draws_differ(ours[:, at], theirs[:, at])]:
        yield (
            f"The prior of {', '.join(differing)} draws from another distribution than its "
            "quantiles describe. The posterior and the evidence follow the quantiles. If that is "
            "not the prior you meant, choose another."
        )
