"""What a caller asks of a run, checked before anything is paid for."""

from dataclasses import dataclass, replace
from typing import Any

from smcdar_jax.errors import ModelError, SettingsError
from smcdar_jax.limits import MOST_NUMBERS, MOST_PARTICLES
from smcdar_jax.methods import Method, is_count
from smcdar_jax.modelling.model import Model
from smcdar_jax.run.environment import check_environment

_LEAST_PARTICLES = 16


@dataclass(frozen=True)
class Request:
    """The arguments of `sample`."""

    method: Method
    num_particles: int
    seed: int
    budget: int | None = None
    max_evaluations: int | None = None
    batch_size: int | None = None
    on_nan: str = "reject"
    on_error: str = "raise"
    start: Any = None

    @property
    def settings(self) -> dict[str, Any]:
        """What a result and a checkpoint record of it."""
        own = {"num_particles": self.num_particles, "seed": self.seed, "budget": self.budget}
        return self.method.to_dict() | own


def checked_request(
    model: Any,
    method: Any,
    num_particles: Any,
    seed: Any,
    overrides: dict[str, Any],
    *,
    on_nan: Any,
    on_error: Any,
    reuse: Any = None,
    start: Any = None,
    **counts: Any,
) -> Request:
    """`overrides` are settings of the method, or None to leave them."""
    method = method if isinstance(method, Method) else Method.preset(method)
    overrides = {name: value for name, value in overrides.items() if value is not None}
    if overrides:
        method = replace(method, **overrides)
    check_environment()
    _check_model(model, method, num_particles)
    _check_options(seed, on_nan, on_error, **counts)
    _check_learning(method, counts["budget"], reuse)
    if start is not None and not method.learns:
        raise SettingsError(
            f'start needs the climbers of method="auto", and {method.name!r} has none. Leave one '
            "of them out; initial takes distributions to start from, with any method."
        )
    counts = {name: value and int(value) for name, value in counts.items()}
    options = {"on_nan": on_nan, "on_error": on_error, "start": start}
    return Request(method, int(num_particles), int(seed), **options, **counts)


def _check_model(model: Any, method: Method, num_particles: Any) -> None:
    if not isinstance(model, Model):
        raise SettingsError(
            f"sample needs a Model, but it got a {type(model).__name__}. Build one with "
            "Model(prior, log_likelihood), Model.from_numpyro or Model.from_pymc."
        )
    if model.definition.expensive is None:
        name = "forward" if model.definition.forward else "log_likelihood"
        raise ModelError(
            f"The model's {name} is None, where a function of the parameters is needed. Give one, "
            "or make the runs yourself through smc.Study."
        )
    if method.needs_surrogate and not model.definition.has_surrogate:
        remedy = (
            ".from_forward(..., coarse=...)" if model.definition.forward else "(..., surrogate=...)"
        )
        raise SettingsError(
            f"Method {method.name!r} needs a surrogate, and the model has none. Give "
            f'Model{remedy}, or use method="auto", which learns one.'
        )
    least = max(_LEAST_PARTICLES, model.space.dimension + 2)
    if not is_count(num_particles, least):
        raise SettingsError(
            f"num_particles must be a whole number from {least} up for this model, not "
            f"{num_particles!r}. The default of 2,000 suits most."
        )
    most = min(MOST_PARTICLES, MOST_NUMBERS // model.space.dimension)
    for name, count in {
        "num_particles": num_particles,
        "search_draws": method.search_draws,
        "working_particles": method.working_particles,
        "round_size": method.round_size,
    }.items():
        if count is not None and count > most:
            raise SettingsError(
                f"{name} is {count:,}, and the limit for this model is {most:,}. For more samples, "
                "run several seeds and combine them."
            )


def _check_learning(method: Method, budget: Any, reuse: Any) -> None:
    for name, value in {"budget": budget, "reuse": reuse}.items():
        if value is not None and not method.learns:
            raise SettingsError(
                f'{name} needs the emulator of method="auto", and {method.name!r} has none. Leave '
                "one of them out; max_evaluations stops any method."
            )


def _check_options(seed: Any, on_nan: Any, on_error: Any, **counts: Any) -> None:
    if not is_count(seed, 0):
        raise SettingsError(f"seed must be a whole number from 0 up, not {seed!r}.")
    for name, value in counts.items():
        if value is not None and not is_count(value):
            raise SettingsError(f"{name} must be None or a whole number from 1 up, not {value!r}.")
    for name, value in {"on_nan": on_nan, "on_error": on_error}.items():
        if value not in ("reject", "raise"):
            raise SettingsError(f'{name} must be "reject" or "raise", not {value!r}.')
