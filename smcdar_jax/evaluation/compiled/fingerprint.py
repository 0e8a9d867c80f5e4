"""A key that two jaxprs share only if they compute the same thing."""

import hashlib
import os
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from smcdar_jax.evaluation.compiled.internals import internal

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_WRAPPED_FUNCTION = internal("jax.extend.linear_util", "WrappedFun") or ()


def fingerprint(value: Any) -> Any:
    """Of a jaxpr, or a parameter of one of its equations. What it cannot judge is unique."""
    if isinstance(value, Jaxpr):
        return _of_equations(value), fingerprint(list(getattr(value, "consts", ())))
    if isinstance(value, ClosedJaxpr):
        return _of_equations(value.jaxpr), fingerprint(list(value.consts))
    if isinstance(value, tuple | list):
        return type(value), *map(fingerprint, value)
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        return _of_numbers(value)
    if isinstance(value, _WRAPPED_FUNCTION) and (source := _source_in_jax(value)):
        return source  # a derivative rule, wrapped anew at each trace
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _of_equations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, Literal):
            return _of_numbers(var.val), var.aval
        return numbers.setdefault(var, len(numbers)), var.aval

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(name, equation.invars)),
            tuple(map(name, equation.outvars)),
            tuple((key, fingerprint(value)) for key, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _of_numbers(value: Any) -> Hashable:
    """By their bits, since 0.0 equals -0.0."""
    try:
        array = np.asarray(value)
    except TypeError:  # random keys
        return object()
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def _source_in_jax(function: Any) -> str | None:
    details = getattr(function, "debug_info", None)
    is_own = (getattr(details, "func_filename", None) or "").startswith(_JAX_FOLDER)
    return getattr(details, "func_src_info", None) if is_own else None
