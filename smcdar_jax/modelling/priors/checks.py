"""Which distributions can be priors, and their conversion to float64."""

import copy
import weakref
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.precision import outside_any_trace, widen
from smcdar_jax.limits import MOST_PARAMETERS
from smcdar_jax.modelling.priors.rounding import check_rounding, rederived
from smcdar_jax.modelling.priors.scipy_priors import from_scipy
from smcdar_jax.modelling.priors.unconstrained import innermost, unconstrained

_PARTS = (dist.Distribution, transforms.Transform, constraints.Constraint)


def prepare_priors(prior: Any) -> tuple[dict[str, dist.Distribution], dict[str, Any]]:
    """Float64 NumPyro copies of a dict of priors, and the fixed values among them."""
    if not isinstance(prior, Mapping):
        hint = ""
        if callable(prior):
            hint = (
                " For a function of the unit cube, use Model.from_transform(prior_transform, "
                "log_likelihood, names); for a NumPyro model, Model.from_numpyro."
            )
        elif type(prior).__module__.startswith("pymc"):
            hint = " For a PyMC model, use Model.from_pymc."
        raise ModelError(
            'prior must be a dict of distributions by name, such as {"mean": dist.Normal(0, 1)}, '
            f"but it is a {type(prior).__name__}.{hint}"
        )
    prepared, numbers = {}, {}
    for name, given in prior.items():
        if not isinstance(name, str) or not name:
            raise ModelError(f"Parameter names must be non-empty strings, but one is {name!r}.")
        if _is_number(given):
            numbers[name] = given
            continue
        is_numpyro = isinstance(given, dist.Distribution)
        if is_numpyro:
            given = rederived(given)
            check_rounding(name, given)
        prepared[name] = _widened(given if is_numpyro else from_scipy(name, given))
        if any(isinstance(part, dist.MaskedDistribution) for part in _nested(prepared[name])):
            raise ModelError(
                f"The prior of {name!r} is masked, which makes it improper. Remove the mask."
            )
    return prepared, fixed_values(numbers, list(prior))


def check_size(count: int) -> None:
    if count > MOST_PARAMETERS:
        raise ModelError(
            f"The prior has {count:,} parameters or more, and the limit is {MOST_PARAMETERS:,}. "
            "Check its shapes, or describe a field by fewer numbers."
        )


def fixed_values(fixed: Any, names: list[str]) -> dict[str, Any]:
    """Checked, and as Python numbers, so that a whole one can serve as a shape."""
    if not isinstance(fixed, Mapping | None):
        raise ModelError(f"fixed must be a dict of numbers by name, but it is {fixed!r:.100}.")
    values = {}
    for name, given in (fixed or {}).items():
        if name not in names:
            raise ModelError(
                f"fixed names {name!r}, which is not a parameter. Choose from {names}."
            )
        value = np.asarray(given)
        if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
            raise ModelError(f"{name!r} is fixed at {given!r:.100}. Give it a finite number.")
        values[name] = value.astype(float) if value.ndim else value.item()
    return values


def _is_number(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | jax.Array) and not value.ndim
    return is_array or (isinstance(value, Real) and not isinstance(value, bool))


def check_prior(name: str, distribution: Any) -> None:
    """Refuse a distribution that is not continuous and proper, as far as can be seen."""
    base = innermost(distribution)
    subject = f"The prior of {name!r}, {type(base).__name__},"
    if any(isinstance(part, dist.ImproperUniform | dist.Unit) for part in _nested(base)):
        raise ModelError(
            f"{subject} is improper. The sampler starts from draws of the prior, and the evidence "
            "needs its normalising constant: use a wide proper prior, such as dist.Normal(0, 100)."
        )
    if isinstance(base, dist.Delta):
        raise ModelError(f"{subject} is a single point. Give the number itself, as a constant.")
    if base.support is None or constraints.is_dependent(base.support):
        raise ModelError(f"{subject} declares no support. Set its `support` to a constraint.")
    if base.support.is_discrete:
        raise ModelError(
            f"{subject} is discrete, and only continuous parameters can be sampled. Sum it out in "
            "the likelihood, or fit one model for each value and compare their evidence."
        )
    for part in _nested(base):
        problem = _invalid_parameter(part)
        if problem is not None:
            raise ModelError(
                f"{subject} is invalid or improper: {problem}. Give it finite, valid parameters."
            )
    try:
        unconstrained(distribution)
    except NotImplementedError as error:
        raise ModelError(
            f"{subject} has the support {base.support}, for which NumPyro has no bijection to the "
            "real line. Reparameterise it, or register one with numpyro.distributions.biject_to."
        ) from error


def _invalid_parameter(distribution: Any) -> str | None:
    known = {
        name: np.asarray(value)
        for name, value in vars(distribution).items()
        if name in distribution.arg_constraints
        and isinstance(value, int | float | np.ndarray | np.generic | jax.Array)
        and not isinstance(value, jax.core.Tracer)
    }
    is_truncated = "Truncated" in type(distribution).__name__
    for name, value in known.items():
        constraint = distribution.arg_constraints[name]
        may_be_infinite = name == "logits" or (is_truncated and name in ("low", "high"))
        if np.isnan(value).any() or (np.isinf(value).any() and not may_be_infinite):
            return f"{name} is {value}"
        if not may_be_infinite and not constraints.is_dependent(constraint):
            with outside_any_trace():
                if not np.all(constraint(value)):
                    return f"{name} is {value}, outside {constraint}"
    if "low" in known and "high" in known and not (known["low"] < known["high"]).all():
        return f"low is {known['low']}, which is not below high, {known['high']}"
    return None


def _nested(distribution: Any) -> Iterator[Any]:
    yield distribution
    for value in vars(distribution).values():
        for item in value if isinstance(value, list | tuple) else (value,):
            if isinstance(item, dist.Distribution):
                yield from _nested(item)


def _widened(value: Any) -> Any:
    """Copies attributes, and not pytree leaves: users' subclasses seldom declare all of theirs."""
    if type(value) in (list, tuple):
        return type(value)(_widened(item) for item in value)
    if not isinstance(value, _PARTS):
        return widen(value)
    clone = copy.copy(value)
    if clone is not value:  # some constraints are singletons
        for name, item in vars(value).items():
            # A transform's weak reference is to the inverse of the original.
            vars(clone)[name] = None if isinstance(item, weakref.ref) else _widened(item)
    return clone
