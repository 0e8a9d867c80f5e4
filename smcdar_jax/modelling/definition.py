"""What the user gave a `Model`, and the checks that need no call of it."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.returns import VECTOR_HINT
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.evaluation.workers.call import Call
from smcdar_jax.modelling.commands import check_command
from smcdar_jax.modelling.priors.angles import listed
from smcdar_jax.modelling.priors.space import ParameterSpace
from smcdar_jax.modelling.priors.unit_cube import UnitCube


class Forward(NamedTuple):
    function: Any
    inputs: tuple[str, ...] | None  # None is all
    coarse: tuple[Any, ...]  # from the coarsest to the finest
    unread_nan: str = "reject"

    @classmethod
    def of(cls, function: Any, inputs: Any, coarse: Any, unread_nan: Any) -> "Forward":
        if unread_nan not in ("reject", "ignore"):
            raise ModelError(f'unread_nan must be "reject" or "ignore", not {unread_nan!r}.')
        levels = coarse if isinstance(coarse, list | tuple) else () if coarse is None else (coarse,)
        return cls(function, None if inputs is None else listed(inputs), tuple(levels), unread_nan)

    def reads(self, name: str) -> bool:
        return self.inputs is None or name in self.inputs

    def read_from(self, params: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in params.items() if self.reads(name)}


@dataclass(frozen=True)
class Definition:
    prior: Any
    log_likelihood: Any  # the misfit, if there is a forward model
    surrogate: Any = None
    data: Any = None
    periodic: Any = None
    constraint: Any = None
    forward: Forward | None = None
    notes: tuple[str, ...] = ()
    # A front door's check of a finished run's result. It raises, or gives warnings.
    review: Callable[[Any], Iterable[str]] | None = None

    @property
    def has_surrogate(self) -> bool:
        return self.surrogate is not None or bool(self.forward and self.forward.coarse)

    @property
    def expensive(self) -> Any:
        """The function whose calls are the full evaluations. A `Study` may have None."""
        return self.log_likelihood if self.forward is None else self.forward.function

    @property
    def observations(self) -> Any:
        """A NumPyro or PyMC model, if the likelihood is its own."""
        is_own = getattr(self.prior, "log_likelihood", None) == self.log_likelihood
        return self.prior if hasattr(self.prior, "pointwise") and is_own else None

    def space(self) -> ParameterSpace:
        if isinstance(self.prior, UnitCube):
            return self.prior.space(self.periodic)
        if isinstance(getattr(self.prior, "space", None), ParameterSpace):  # NumPyro's or PyMC's
            return self.prior.space
        return ParameterSpace.of(self.prior, self.periodic)

    def check(self, space: ParameterSpace) -> None:
        for function, name, arguments in self._calls():
            if function is None and name == ("forward" if self.forward else "log_likelihood"):
                continue
            call = getattr(function, "fn", None)
            if isinstance(call, Call):
                self._check_command(call, name, space)
            elif not is_black_box(function):
                _check_function(function, name, arguments)
            elif function.value_and_grad is not None:
                self._check_adjoint(function.value_and_grad, name, arguments)
        if self.forward is None or self.forward.inputs is None:
            return
        known = [*space.shapes, *space.fixed]
        unknown = [name for name in self.forward.inputs if name not in known]
        if unknown:
            raise ModelError(
                f"inputs names {unknown[0]!r}, which is not in the prior. Choose from "
                f"{', '.join(map(repr, known))}."
            )
        if not any(
            name in space.shapes and 0 not in space.shapes[name] for name in self.forward.inputs
        ):
            raise ModelError(
                "inputs names no sampled parameter, so forward has only one output. Call it once "
                "yourself, and use Model(prior, log_likelihood)."
            )

    def _check_command(self, call: Call, name: str, space: ParameterSpace) -> None:
        if isinstance(self.prior, UnitCube):
            raise ModelError(
                "A Command takes its parameters by name, so it needs Model or Model.from_forward, "
                "and not from_transform."
            )
        shapes = space.shapes | {key: np.shape(value) for key, value in space.fixed.items()}
        if self.forward and name in ("forward", "coarse"):
            shapes = self.forward.read_from(shapes)
        check_command(call, space, shapes, is_cheap=name in ("coarse", "surrogate"))

    def _check_adjoint(self, adjoint: Any, name: str, arguments: list[str]) -> None:
        if name != "log_likelihood" or self.forward or isinstance(self.prior, UnitCube):
            raise ModelError(
                f"{name} has a value_and_grad, which only the log-likelihood of a plain Model can "
                "use. Write Model(prior, smc.BlackBox(log_likelihood, value_and_grad=...)), or "
                "leave it out."
            )
        _check_function(adjoint, "value_and_grad", arguments)

    def _calls(self) -> Iterator[tuple[Any, str, list[str]]]:
        first = "vector" if isinstance(self.prior, UnitCube) else "params"
        data = [] if self.data is None else ["data"]
        output = [] if self.forward is None else ["output"]
        yield self.log_likelihood, "log_likelihood", [first, *output, *data]
        if self.surrogate is not None:
            yield self.surrogate, "surrogate", [first, *data]
        if self.constraint is not None:
            yield self.constraint, "constraint", ["params"]
        if self.forward is not None:
            yield self.forward.function, "forward", [first, *data]
            yield from ((level, "coarse", [first, *data]) for level in self.forward.coarse)
        if isinstance(self.prior, UnitCube):
            yield self.prior.transform, "prior_transform", ["vector"]


def is_black_box(function: Any) -> bool:
    return isinstance(function, BlackBox)


def names_keyword(function: Any, name: str) -> bool:
    """Whether the function would take this keyword."""
    try:
        inspect.signature(function).bind_partial(**{name: None})
    except (TypeError, ValueError):
        return False
    return True


def _check_function(function: Any, name: str, arguments: list[str]) -> None:
    if not callable(function):
        raise ModelError(
            f"{name} must be a function of the parameters, but it is a {type(function).__name__}. "
            "Pass the function itself, and not the result of calling it."
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled callables have none
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        call = f"{name} is called as {name}({', '.join(arguments)})"
        if "vector" in arguments or name == "constraint":
            raise ModelError(
                f"{call}, but its signature is {signature}. Bind its other arguments with "
                "functools.partial."
            ) from None
        raise ModelError(
            f"{call}, as data is {'' if 'data' in arguments else 'not '}given, but its signature "
            f"is {signature}. It must take one dict of the parameters, and the data last if the "
            f"model is given data=. {VECTOR_HINT}"
        ) from None
