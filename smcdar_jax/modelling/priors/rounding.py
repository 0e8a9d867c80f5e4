"""Priors whose parameters were rounded to float32 when NumPyro built them."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from smcdar_jax.errors import ModelError, SmcWarning
from smcdar_jax.evaluation.compiled.precision import is_numeric_array, is_rounded

_TOLERANCE = 0.01  # of a prior's width
_NOT_KEPT = {"self", "validate_args"}  # of a constructor's arguments


def rederived(part: Any) -> Any:
    """A copy in which what NumPyro derived in float32, as for `LogUniform`, is derived again."""
    if type(part) in (list, tuple):
        return type(part)(map(rederived, part))
    if not isinstance(part, dist.Distribution):
        return part
    own, names = vars(part), inspect.signature(type(part).__init__).parameters.keys() - _NOT_KEPT
    inner = [v for key, v in own.items() if isinstance(v, dist.Distribution) and key not in names]
    is_rounded_inside = any(_is_narrow(v) for each in inner for v in _numbers_of(each).values())
    is_known = type(part).__module__.startswith("numpyro.") and names <= _numbers_of(part).keys()
    if is_rounded_inside and is_known:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return type(part)(**{name: own[name] for name in names}, validate_args=False)
    clone = copy.copy(part)
    vars(clone).update({key: rederived(value) for key, value in own.items()})
    return clone


def check_rounding(name: str, distribution: Any) -> None:
    """Refuse a prior that has lost digits that matter, and warn of one that may have."""
    for what, values, share in _narrow_parameters(distribution):
        if share > _TOLERANCE:
            harm = f"rounding can change it by {share:.2g} of its width"
            message = (
                f"The prior of {name!r} holds its {what} in {values.dtype}, where "
                f"{harm if share < np.inf else 'it has become 0 or infinite'}. NumPyro rounds when "
                "JAX is in its 32-bit default: build the prior inside `with jax.enable_x64(True):` "
                "from NumPy arrays, or use scipy.stats."
            )
            if is_rounded(values) or share == np.inf:
                raise ModelError(message)
            warnings.warn(message, SmcWarning, stacklevel=2)


def _narrow_parameters(part: Any) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each with the most by which its rounding moves the distribution, over the width."""
    own = _numbers_of(part)
    for key, values in own.items() if isinstance(part, dist.Distribution) else ():
        is_lost = np.isinf(values) | ((values == 0) & (key in ("scale", "rate")))
        may_be_infinite = key == "logits" or "Truncated" in type(part).__name__
        if not may_be_infinite and _is_narrow(values) and is_lost.any():  # beyond the type's range
            yield key, values, np.inf
    width = own.get("scale")
    factor = own.get("scale_tril")
    if factor is not None:
        width, lengths = np.diagonal(factor, 0, -2, -1), np.linalg.norm(factor, axis=-1)
        if _is_narrow(factor):  # a factorisation loses digits as the square of this ratio
            yield (
                "covariance",
                factor,
                float(np.max(np.finfo(factor.dtype).eps * (lengths / width) ** 2)),
            )
    elif "cov_diag" in own:
        width = np.sqrt(own["cov_diag"])
    elif "low" in own and "high" in own:
        with np.errstate(invalid="ignore"):
            width = own["high"].astype(float) - own["low"]
    for key in ("loc", "low", "high"):
        if key in own and width is not None and _is_narrow(own[key]):
            with np.errstate(all="ignore"):
                shares = np.spacing(abs(own[key])).astype(float) / 2 / abs(width)
            yield key, own[key], float(np.max(shares, initial=0, where=np.isfinite(shares)))
    for value in vars(part).values():
        for item in value if isinstance(value, list | tuple) else (value,):
            if isinstance(item, dist.Distribution | dist.transforms.Transform):
                yield from _narrow_parameters(item)


def _numbers_of(part: Any) -> dict[str, np.ndarray]:
    return {key: np.asarray(value) for key, value in vars(part).items() if _is_numbers(value)}


def _is_numbers(value: Any) -> bool:
    is_known = is_numeric_array(value) and not isinstance(value, jax.core.Tracer)
    return is_known or type(value) in (int, float)


def _is_narrow(values: np.ndarray) -> bool:
    return values.dtype in (np.float16, np.float32)
