"""A Python function traced to a jaxpr, which can be run, cut down and inspected."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun, jaxprs_in_params

from smcdar_jax.evaluation.compiled.internals import internal
from smcdar_jax.evaluation.compiled.precision import float64_tracing


class Staged(NamedTuple):
    """A function from arrays to a list of arrays. The jaxpr's first inputs are the constants."""

    jaxpr: Jaxpr
    constants: list[Any]

    def __call__(self, *args: Any) -> list[jax.Array]:
        return run_jaxpr(self.jaxpr, *self.constants, *args)

    @property
    def reads_last_input(self) -> bool:
        return any(var is self.jaxpr.invars[-1] for each in self.jaxpr.eqns for var in each.invars)

    def only(self, outputs: Sequence[int]) -> "Staged":
        """Just what these outputs need. Unlike XLA, this also drops callbacks that they do not."""
        outvars = [self.jaxpr.outvars[index] for index in outputs]
        needed = {var for var in outvars if isinstance(var, Var)}
        equations = []
        for equation in reversed(self.jaxpr.eqns):
            if not needed.isdisjoint(equation.outvars):
                equations.append(equation)
                needed.update(var for var in equation.invars if isinstance(var, Var))
        jaxpr = _rebuild(self.jaxpr, self.jaxpr.invars, outvars, equations[::-1])
        dce_jaxpr = internal("jax.interpreters.partial_eval", "dce_jaxpr")
        if dce_jaxpr is None:
            return Staged(jaxpr, self.constants)  # with what nested calls compute needlessly
        is_argument = [index >= len(self.constants) for index in range(len(jaxpr.invars))]
        with jax.enable_x64(True):
            jaxpr, used = dce_jaxpr(jaxpr, True, instantiate=is_argument)
        kept = [constant for constant, keep in zip(self.constants, used, strict=False) if keep]
        return Staged(jaxpr, kept)


def stage(function: Callable[..., Sequence[Any]], *examples: Any) -> Staged:
    """Trace in float64, without running anything. Only the examples' shapes and types matter."""
    with float64_tracing():
        # A new function each time: JAX caches traces by function, and globals may have changed.
        closed = jax.make_jaxpr(lambda *args: list(function(*args)))(*examples)
    jaxpr = closed.jaxpr
    constants = [c.copy() if isinstance(c, np.ndarray) else c for c in closed.consts]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Staged(_rebuild(jaxpr, inputs, jaxpr.outvars, jaxpr.eqns), constants)


def run_jaxpr(jaxpr: Jaxpr, *inputs: Any) -> list[jax.Array]:
    evaluate = internal("jax.core", "eval_jaxpr")
    if evaluate is None:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)
    return evaluate(jaxpr, [], *inputs)


def vector(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size,), np.float64)


def all_equations(jaxpr: Jaxpr, skip: str = "") -> Iterator[Any]:
    """Every equation, nested ones included, but for those inside the primitive `skip`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name != skip:
            for inner in jaxprs_in_params(equation.params):
                yield from all_equations(inner, skip)


def all_constants(staged: Staged) -> Iterator[Any]:
    """The arrays that the function captured, also through functions that are themselves jitted."""
    yield from staged.constants
    for equation in all_equations(staged.jaxpr):
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                yield from getattr(item, "consts", ())


def _rebuild(like: Jaxpr, inputs: Any, outputs: Any, equations: Any) -> Jaxpr:
    effects = {effect for equation in equations for effect in equation.effects} & set(like.effects)
    unnamed = getattr(getattr(like, "debug_info", None), "with_unknown_names", None)
    return Jaxpr([], inputs, outputs, equations, effects, *([unnamed()] if unnamed else []))
