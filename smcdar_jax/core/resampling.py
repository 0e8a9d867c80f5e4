"""Resampling schemes. Each is a pure function of the weights and of uniform draws."""

import math
from typing import Any, Literal

import numpy as np

Scheme = Literal["multinomial", "stratified", "residual", "systematic"]

_GOLDEN = (5**0.5 - 1) / 2


def _invert(weights: Any, levels: Any) -> Any:
    """Inverse CDF. It never returns a row of weight zero, even at a level of exactly 0 or 1."""
    xp = weights.__array_namespace__()
    cumulative = xp.cumsum(weights)
    rows = xp.searchsorted(cumulative, levels * cumulative[-1], side="right")
    # A parallel cumulative sum is monotone only up to rounding.
    rows = xp.minimum(rows, len(weights) - 1)
    return xp.where(weights[rows] > 0, rows, xp.argmax(weights))


def _residual(weights: Any, uniforms: Any) -> Any:
    xp, size = weights.__array_namespace__(), len(uniforms)
    copies = xp.floor(size * weights)
    slots = xp.arange(size)
    certain = xp.searchsorted(xp.cumsum(copies), slots, side="right")
    return xp.where(slots < copies.sum(), certain, _invert(size * weights - copies, uniforms))


def _stratified_levels(uniforms: Any, num_strata: int) -> Any:
    """Equally many draws in each stratum; those left over are drawn from the whole range."""
    xp = uniforms.__array_namespace__()
    slots = xp.arange(len(uniforms))
    whole_rounds = len(uniforms) // num_strata * num_strata
    return xp.where(slots < whole_rounds, (slots % num_strata + uniforms) / num_strata, uniforms)


def resample(weights: Any, uniforms: Any, scheme: Scheme, num_strata: int | None = None) -> Any:
    """One parent row for each uniform draw. `num_strata=None` is a stratum for every draw."""
    size = len(uniforms)
    if scheme == "residual":
        return _residual(weights, uniforms)
    if scheme == "stratified":
        uniforms = _stratified_levels(uniforms, min(num_strata or size, size))
    elif scheme == "systematic":
        uniforms = (uniforms.__array_namespace__().arange(size) + uniforms[0]) / size
    return _invert(weights, uniforms)


def spread(size: int, uniform: Any) -> Any:
    """An order in which any leading rows are a fair sample. A shuffle would need a slow sort."""
    stride = next(k for k in range(int(_GOLDEN * size), size + 1) if math.gcd(k, size) == 1)
    return (np.arange(size) * stride % size + (uniform * size).astype(int)) % size
