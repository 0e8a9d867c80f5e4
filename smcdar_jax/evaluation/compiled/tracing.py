"""Tracing a user's likelihood or surrogate once, and saying what is wrong if that fails."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.errors import ModelError, SmcError
from smcdar_jax.evaluation.compiled.data import SplitData
from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.compiled.staging import stage, vector
from smcdar_jax.evaluation.layout import Field, Layout
from smcdar_jax.evaluation.returns import (
    KEEP_TERMS_HINT,
    VECTOR_HINT,
    BadReturn,
    Role,
    remedy_for,
    split_return,
)


class Untraceable(ModelError):
    """The function needs concrete numbers."""


def trace_function(
    function: Callable[..., Any],
    role: Role,
    name: str,
    arguments: Callable[[jax.Array], tuple[Any, ...]],
    size: int,
    data: SplitData | None,
) -> Program:
    """Trace `vector -> (columns,)`, with the data as arguments if the function allows it.

    `arguments` turns a vector of this size into those that come before the data.
    """
    shapes: dict[str, Any] = {}
    output_shapes: list[Any] = []  # of a misfit's second argument

    def attempt(extra: Callable[[Sequence[Any]], tuple[Any, ...]], arrays: list[Any]) -> Program:
        narrow: list[str] = []
        layout: Layout = []

        def columns(traced: Sequence[Any], row: jax.Array) -> list[jax.Array]:
            params, *others = arguments(row)
            shapes.update({key: np.shape(value) for key, value in params.items()})
            output_shapes[:] = jax.tree.map(np.shape, others)
            try:
                main, named = split_return(function(params, *others, *extra(traced)), role)
            except BadReturn as error:
                raise ModelError(f"{name} {error}") from None
            parts = {key: _numbers(value, role, name) for key, value in named.items()}
            layout.extend(Field(key, list(part.shape)) for key, part in parts.items())
            leading = [] if role == "forward" else [_checked(main, role, name)]
            if not (leading or any(part.size for part in parts.values())):
                raise ModelError(f"{name} returned no outputs. {remedy_for(named, role)}")
            for value in leading or parts.values():
                if jnp.issubdtype(value.dtype, np.floating) and value.dtype.itemsize < 8:
                    narrow.append(f"its {value.dtype} result")
            flat = [part.astype(np.float64).ravel() for part in (*leading, *parts.values())]
            return [jnp.concatenate(flat)]

        examples = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        program = Program(stage(columns, examples, vector(size)), takes_data=bool(arrays))
        program.rounded, program.layout = program.rounded + narrow, layout
        return program

    attempts: list[Callable[[], Program]] = [lambda: attempt(lambda _: (), [])]
    if data is not None:
        # A function may need the data's values, for NumPy or an `if`, or their pandas methods.
        attempts = [
            lambda: attempt(lambda traced: (data.with_arrays(traced),), data.arrays),
            lambda: attempt(lambda _: (data.concrete(),), []),
            lambda: attempt(lambda _: (data.given,), []),
        ]
    errors = []
    for candidate in attempts:
        try:
            return candidate()
        except SmcError:
            raise
        except Exception as error:
            errors.append(error)
    # An AttributeError on converted data only says that the function wanted them as given.
    telling = errors[1] if errors[1:] and not isinstance(errors[1], AttributeError) else errors[-1]
    if output_shapes:
        raise _explain_misfit(telling, shapes, output_shapes[0]) from telling
    raise _explain(telling, name, shapes) from telling


def needs_concrete_values(error: BaseException | None) -> bool:
    """Whether the error, or one behind it, comes from treating a traced value as a number."""
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        if isinstance(error, TypeError) and ("Tracer" in str(error) or "immutable" in str(error)):
            return True
        error = error.__cause__
    return False


def headline(error: BaseException) -> str:
    return f"{type(error).__name__}: " + str(error).strip().partition("\n")[0][:300].rstrip(".")


def _explain(error: Exception, name: str, shapes: Mapping[str, tuple[int, ...]]) -> ModelError:
    if needs_concrete_values(error):
        return Untraceable(
            f"JAX cannot trace {name} ({headline(error)}). It seems to use NumPy, SciPy, float() "
            "or a Python `if` on a parameter. Write it with jax.numpy, or wrap it as "
            f"smc.BlackBox({name}), which takes any Python function."
        )
    return ModelError(
        f"{name} raised {headline(error)}. Its traceback is above. It was given a dict of JAX "
        f"arrays with shapes {dict(shapes)}; if it needs NumPy values, wrap it in smc.BlackBox. "
        + VECTOR_HINT
    )


def _explain_misfit(
    error: Exception, shapes: Mapping[str, tuple[int, ...]], output_shape: Any
) -> ModelError:
    if needs_concrete_values(error):
        return Untraceable(
            f"JAX cannot trace the misfit ({headline(error)}). It seems to use NumPy, SciPy, "
            "float() or a Python `if` on a parameter or an output. Write it with jax.numpy. "
            "smc.BlackBox(misfit) takes any Python function, but is far slower."
        )
    return ModelError(
        f"The misfit raised {headline(error)}. Its traceback is above. It was given parameters "
        f"with shapes {dict(shapes)}, and an output with shape {output_shape}. Check that the "
        "forward model returns what the misfit expects."
    )


def _checked(value: Any, role: Role, name: str) -> jax.Array:
    if role == "surrogate" and isinstance(value, list) and value:
        return jnp.concatenate([_checked(part, role, name).ravel() for part in value])
    expected = "one real number" + (", or an array of them" if role == "surrogate" else "")
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        got = "None" if value is None else f"a {type(value).__name__}"
        raise ModelError(
            f"{name} must return {expected}, but it returned {got}. {remedy_for(value, role)}"
        )
    value = jnp.asarray(value)
    if role == "constraint":
        if value.dtype != bool:
            raise ModelError(f"{name} returned type {value.dtype}. {remedy_for(value, role)}")
        return value.all()
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (np.floating, np.integer)):
        raise ModelError(
            f"{name} must return {expected}, but its result has type {value.dtype}. Return a real "
            "log density; after an FFT, take .real."
        )
    if value.size == 0 or (role == "likelihood" and value.size > 1):
        raise ModelError(
            f"{name} must return {expected} (a scalar), but it returned an array of shape "
            f"{value.shape}. Sum over the observations, with jnp.sum. {KEEP_TERMS_HINT}"
        )
    return value


def _numbers(value: Any, role: Role, name: str) -> jax.Array:
    """An output or a derived value."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if value is None or array is None or jnp.issubdtype(array.dtype, np.complexfloating):
        got = "complex numbers" if hasattr(value, "dtype") else f"a {type(value).__name__}"
        raise ModelError(
            f"{name} returned {got}, where real numbers are needed. {remedy_for(value, role)}"
        )
    return array
