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
_ASIDE = 0.1  # of the way from the ref to a draw of the prior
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
    draws = transform(generator.random((_TRIES, len(names))))
    middle = transform(np.full((1, len(names)), 0.5))[0]
    centre = np.array([ref.get(name, each) for name, each in zip(names, middle, strict=True)])
    # At a round value, such as an amplitude of 0, a parameter may have no effect.
    points = [centre + _ASIDE * (draws[0] - centre), centre, *draws[1:]]
    for count, point in enumerate(points, 1):
        value, outputs = division.record(point)
        if outputs is None:
            continue
        others = [each for each in draws[::-1] if (each != point).all()]
        other = next((each for each in others if log_external(model, each) > -np.inf), others[0])
        _check_repeat(division, point, other, value, outputs)
        return count + 1
    raise ModelError(
        f"The model is impossible at its ref and at {_TRIES - 1} draws of the prior, so its "
        "products are not known. Give each parameter a ref at which it runs."
    )


def _check_repeat(
    division: Division,
    point: np.ndarray,
    other: np.ndarray,
    value: float,
    outputs: dict[str, np.ndarray],
) -> None:
    """The codes must give the same again, while all but their inputs is at the `other` point."""
    names = division.names
    params, elsewhere = (dict(zip(names, each, strict=True)) for each in (point, other))
    _misfit(division, elsewhere, outputs)
    again = division.forward(elsewhere | {name: params[name] for name in division.inputs})
    if not (isinstance(again, dict) and all(_is_close(again[n], outputs[n]) for n in outputs)):
        frozen = ", ".join(name for name in names if name not in division.inputs)
        raise ModelError(
            f"{', '.join(division.codes)} cannot be emulated: at {described(names, point)} the "
            f"products changed, though their known inputs, {', '.join(division.inputs)}, did not. "
            f"A code may be random, or may read {frozen or 'something'} or another component "
            "without declaring it. List all that it reads in its get_requirements, or leave out "
            "emulate."
        )
    require_agreement(
        "The log-likelihood of the recorded products",
        "Cobaya",
        [_misfit(division, params, again)],
        [value],
        lambda _: described(names, point),
        "A component may be random, or may read a parameter or a theory code other than through "
        "self.provider. Change that, or leave out emulate.",
        _THEORY_DRIFT,
    )


def _misfit(division: Division, params: dict[str, Any], outputs: dict[str, np.ndarray]) -> float:
    try:
        found = division.misfit(params, outputs)
    except ModelError:
        raise
    except Exception:  # as from a code that was asked directly, and has not run
        return -np.inf
    return found[0] if isinstance(found, tuple) else found


def _is_close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    size = np.max(abs(theirs), where=np.isfinite(theirs), initial=0)
    return np.allclose(ours, theirs, 0, _THEORY_DRIFT * size, equal_nan=True)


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
    differing = [n for at, n in enumerate(names) if draws_differ(ours[:, at], theirs[:, at])]
    if differing:
        yield (
            f"The prior of {', '.join(differing)} draws from another distribution than its "
            "quantiles describe. The posterior and the evidence follow the quantiles. If that is "
            "not the prior you meant, choose another."
        )
