"""Float64 for functions and arrays that were made while JAX was in its 32-bit default."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from smcdar_jax.errors import SmcWarning
from smcdar_jax.evaluation.compiled.internals import internal

# Also guards NumPyro's handler stack, which all threads share.
_TRACING = threading.RLock()


@contextmanager
def float64_tracing() -> Iterator[None]:
    """Trace in float64, whatever JAX has done with the same NumPy arrays before.

    JAX remembers its conversion of a NumPy array by the array's identity and not by precision.
    So an array that a 32-bit `jit` has captured comes back rounded, and one that we capture would
    break the user's next 32-bit call. Showing JAX a view of the array cures both, but takes a
    private name. The only public cure is to drop every compiled function in the process.
    """
    with _TRACING:
        if not _views_keep_digits():
            jax.clear_caches()
        with jax.enable_x64(True), _views_of_arrays():
            yield


@cache
def _views_keep_digits() -> bool:
    """Tried, since a later JAX may keep the name and no longer call it."""
    array, traces = np.array([0.1, 0.2]), []
    for is_wide in (False, True):
        with jax.enable_x64(is_wide), _views_of_arrays():
            traces.append(jax.make_jaxpr(lambda: jax.lax.neg(array))())
    return traces[1].out_avals[0].dtype == traces[1].consts[0].dtype == np.float64


@contextmanager
def _views_of_arrays() -> Iterator[None]:
    jax_dtypes = internal("jax._src.dtypes")
    convert = getattr(jax_dtypes, "canonicalize_value", None)
    if convert is None:
        yield
        return
    thread = threading.get_ident()
    views: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def convert_view(value: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(value, np.ndarray) and threading.get_ident() == thread:
            is_converted = hasattr(value, "aval")
            if jax.enable_x64.value and not is_converted:
                value = views.setdefault(id(value), (value, value.view()))[1]
        return convert(value, *args, **kwargs)

    jax_dtypes.canonicalize_value = convert_view
    try:
        yield
    finally:
        jax_dtypes.canonicalize_value = convert


def outside_any_trace() -> Any:
    """A context in which JAX computes at once."""
    return (internal("jax.core", "eval_context") or jax.ensure_compile_time_eval)()


def is_numeric_array(value: Any) -> bool:
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return False
    kinds = (np.number, np.bool_)
    return any(jax.dtypes.issubdtype(value.dtype, kind) for kind in kinds) and (
        value.dtype.kind != "m"
    )


def widen(value: Any) -> Any:
    """A 64-bit copy of an array, of the same library. Anything else is returned as it is."""
    if not is_numeric_array(value) or isinstance(value, jax.core.Tracer | np.ma.MaskedArray):
        return value
    # Integers too: JAX takes the logarithm of an int32 in float32.
    wide = {"f": np.float64, "V": np.float64, "c": np.complex128, "i": np.int64}
    if value.dtype.itemsize < 4:  # a uint32 may be a raw key
        wide["u"] = np.int64
    array = np.array(value, dtype=wide.get(value.dtype.kind, value.dtype), order="C")
    if not isinstance(value, jax.Array):
        return array[()] if isinstance(value, np.generic) else array
    with jax.enable_x64(True), outside_any_trace():
        return jax.device_put(array)


def is_rounded(value: Any) -> bool:
    """Whether an array of less than 64 bits seems to have lost digits. Counts and halves do not."""
    if not is_numeric_array(value) or isinstance(value, jax.core.Tracer):
        return False
    if value.dtype == np.complex64:
        return is_rounded(np.asarray(value).real) or is_rounded(np.asarray(value).imag)
    if not jax.dtypes.issubdtype(value.dtype, np.floating) or value.dtype.itemsize >= 8:
        return False
    numbers = np.asarray(value, np.float64)
    numbers = numbers[np.isfinite(numbers)]
    digits = jax.dtypes.finfo(value.dtype).nmant + 1
    is_count = (numbers % 1 == 0) & (np.abs(numbers) <= 2.0**digits)
    is_short = np.frexp(numbers)[0] * 2.0 ** (digits * 2 // 3) % 1 == 0
    return not (is_count | is_short).all()


def describe_rounded(arrays: Iterable[Any]) -> list[str]:
    return [f"{array.dtype}{list(array.shape)}" for array in arrays if is_rounded(array)]


def warn_of_rounding(owner: str, arrays: list[str]) -> None:
    if arrays:
        listed = ", ".join(arrays[:4]) + (", ..." if len(arrays) > 4 else "")
        warnings.warn(
            f"{owner} uses numbers that were rounded to about 7 digits ({listed}), while the "
            "sampler works in float64. jax.numpy makes float32 arrays by default. Make them with "
            'NumPy in float64, or call jax.config.update("jax_enable_x64", True) before making '
            "them. If float32 is enough, convert them with np.asarray(x, dtype=float).",
            SmcWarning,
            stacklevel=3,
        )
