"""Float64 across `pure_callback` and `io_callback`.

XLA may call back on one of its own threads, where JAX is in its 32-bit default and rounds both
arguments and results. So 64-bit values cross as pairs of 32-bit words, which nothing rounds.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr, Jaxpr


def protect_callbacks(value: Any) -> Any:
    """Rewrite a jaxpr, or a parameter that holds some. One without callbacks is returned as is."""
    if isinstance(value, Jaxpr):
        equations = [_protect_equation(equation) for equation in value.eqns]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = protect_callbacks(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if type(value) is tuple:
        items = tuple(map(protect_callbacks, value))
        return value if _same(items, value) else items
    return value


def _protect_equation(equation: Any) -> Any:
    if equation.primitive.name not in ("pure_callback", "io_callback"):
        params = {name: protect_callbacks(value) for name, value in equation.params.items()}
        is_same = _same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    params = equation.params
    inputs, outputs = ([var.aval for var in side] for side in (equation.invars, equation.outvars))
    if not any(_is_wide(aval.dtype) for aval in (*inputs, *outputs)):
        return equation

    def on_host(*words: Any) -> list[np.ndarray]:
        with jax.enable_x64(True):
            args = [_host_join(word, aval.dtype) for word, aval in zip(words, inputs, strict=True)]
            results = params["callback"](*map(jax.device_put, args))
            return [_host_split(r, aval.dtype) for r, aval in zip(results, outputs, strict=True)]

    def call(*args: jax.Array) -> list[jax.Array]:
        shapes = [jax.eval_shape(_split, jax.ShapeDtypeStruct(a.shape, a.dtype)) for a in outputs]
        words = [_split(jnp.asarray(arg)) for arg in args]
        if equation.primitive.name == "io_callback":
            results = io_callback(on_host, shapes, *words, ordered=params["ordered"])
        else:
            results = jax.pure_callback(on_host, shapes, *words, vmap_method=params["vmap_method"])
        return [_join(result, aval.dtype) for result, aval in zip(results, outputs, strict=True)]

    examples = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in inputs]
    (jitted,) = jax.make_jaxpr(jax.jit(call))(*examples).jaxpr.eqns
    return jitted.replace(invars=equation.invars, outvars=equation.outvars)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _split(array: jax.Array) -> jax.Array:
    return array[..., None].view(np.uint32) if _is_wide(array.dtype) else array


def _join(words: jax.Array, dtype: Any) -> jax.Array:
    return words.view(dtype)[..., 0] if _is_wide(dtype) else words


def _host_split(array: Any, dtype: Any) -> np.ndarray:
    if not _is_wide(dtype):
        return np.asarray(array)
    return np.ascontiguousarray(np.asarray(array, dtype)[..., None]).view(np.uint32)


def _host_join(words: Any, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(words)


def _same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
