"""Series, orders and parameters as users give them, turned into float64 or refused."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.errors import InputError, SettingsError


class Parameters(NamedTuple):
    ar: Any
    ma: Any
    d: Any
    sigma2: Any


def as_series(series: Any, least: int, purpose: str) -> np.ndarray:
    """A new vector of at least `least` finite values. A table of one column is a series too."""
    values = _as_floats(series)
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        raise InputError(
            f"The series has shape {values.shape}, but it must be one sequence of numbers. "
            "Pass a single column."
        )
    if len(values) < least:
        raise InputError(
            f"The series is too short: it has {len(values)} values, and {purpose} needs at least "
            f"{least}. Pass a longer series."
        )
    gaps = np.flatnonzero(~np.isfinite(values))
    if len(gaps):
        raise InputError(
            f"The series has gaps: {len(gaps):,} of its values are missing or infinite, the first "
            f"at index {gaps[0]}. ARFIMA needs evenly spaced values with none missing. Fill the "
            "gaps, or pass the longest unbroken stretch."
        )
    return values


def centred(values: np.ndarray) -> np.ndarray:
    """The series less its mean, if it varies and its squares fit in a float."""
    low, high = float(values.min()), float(values.max())
    if high - low <= 4 * np.spacing(max(-low, high)):
        raise InputError(
            f"The series is constant: every value is {low:g}. There is no variation to model. "
            "Check that this is the right column."
        )
    if not 1e-120 < high - low < 1e120:
        raise InputError(
            f"The series spans {high - low:g}, so its variance would overflow or vanish. "
            "Change its units to bring that between 1e-120 and 1e120."
        )
    return values - values.mean()


def as_count(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SettingsError(f"{name} is {value!r}. Pass a whole number, {least} or more.")
    return int(value)


def as_parameters(ar: Any, ma: Any, d: Any, sigma2: Any) -> Parameters:
    """Two vectors and two scalars, which may be traced. To be called with float64 enabled."""
    return Parameters(
        as_array("ar", ar, 1), as_array("ma", ma, 1), as_array("d", d), as_array("sigma2", sigma2)
    )


def as_array(name: str, value: Any, ndim: int = 0) -> jax.Array:
    wanted = "a sequence of real numbers, which may be empty" if ndim else "one real number"
    try:
        array = jnp.asarray(jax.tree.map(_widened, value)) if is_traced(value) else np.array(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not jnp.isdtype(_number_type(array), ("integral", "real floating")):
        raise SettingsError(f"{name} is {value!r}. Pass {wanted}.")
    if array.ndim > ndim:
        raise SettingsError(
            f"{name} has shape {array.shape}. Pass {wanted}, and use jax.vmap for many points."
        )
    return jnp.asarray(array.reshape(array.size) if ndim else array, np.float64)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _widened(leaf: Any) -> jax.Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(jnp.promote_types(leaf.dtype, np.float64))


def _number_type(array: Any) -> Any:
    return array.dtype if jnp.issubdtype(array.dtype, np.number) else np.dtype(bool)


def _as_floats(series: Any) -> np.ndarray:
    remedy = "Pass a sequence of real numbers, such as one numeric column of a table."
    try:
        array = np.asarray(series)
    except (TypeError, ValueError) as error:
        raise InputError(f"The series is not an array: {error}. {remedy}") from None
    if array.dtype.kind == "O":
        items = [np.nan if _is_missing(item) else item for item in array.ravel()]
        try:
            if not any(isinstance(item, str | bytes) for item in items):
                array = np.array(items, dtype=float).reshape(array.shape)
        except (TypeError, ValueError, OverflowError):
            pass
    if array.dtype.kind not in "fiub":
        example = f", such as {array.ravel()[0]!r:.60}" if array.size else ""
        raise InputError(f"The series holds values that are not real numbers{example}. {remedy}")
    values = array.astype(np.float64)
    if isinstance(series, np.ma.MaskedArray):
        values[np.ma.getmaskarray(series)] = np.nan
    return values


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType"  # pandas's, without importing it
