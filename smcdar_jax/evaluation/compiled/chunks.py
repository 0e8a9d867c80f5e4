"""How many points to evaluate at once. It follows from the jaxpr, so runs are reproducible."""

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from smcdar_jax.evaluation.compiled.lapack import safe_width
from smcdar_jax.evaluation.compiled.staging import all_equations

_LIVE_ARRAYS = 3  # XLA fuses most intermediate arrays away; a few large ones are alive at once
_CPU_BYTES, _ACCELERATOR_BYTES = 2**22, 2**29
_CPU_POINTS, _ACCELERATOR_POINTS = 256, 8192
_ACCELERATOR_LEAST = 256  # below this, padding is free on an accelerator
_CPU_OPERATIONS = 2**29  # under a second, so that Ctrl-C and checkpoints are not kept waiting
_OPEN_ENDED_POINTS = 32  # a vectorised `while` runs until its slowest point is done


class Workload(NamedTuple):
    """What one point costs."""

    point_bytes: int
    shared_bytes: int  # constants and data, which a chunk reads once
    operations: int
    has_while: bool
    has_foreign_calls: bool
    calls_python: bool  # at every point, and not only to report an error
    lapack_width: int | None = None  # the least `safe_width` of its equations


def measure(jaxpr: Jaxpr) -> Workload:
    """Estimate the workload of a jaxpr whose last input is the position."""
    equations = list(_varying_equations(jaxpr, {jaxpr.invars[-1]}, 1))
    arrays = [(_bytes(var), repeats) for each, _, repeats in equations for var in each.outvars]
    widths = [safe_width(equation, flags[0]) for equation, flags, _ in equations]
    names = {equation.primitive.name for equation in all_equations(jaxpr)}
    always = {equation.primitive.name for equation in all_equations(jaxpr, skip="cond")}
    return Workload(
        point_bytes=max(sum(heapq.nlargest(_LIVE_ARRAYS, (size for size, _ in arrays))), 8),
        shared_bytes=sum(_bytes(var) for var in jaxpr.invars[:-1]),
        operations=max(sum(size // 8 * repeats for size, repeats in arrays), 1),
        has_while="while" in names,
        has_foreign_calls=any("callback" in name or "ffi" in name for name in names)
        or "debug_print" in names,
        calls_python=any("callback" in name for name in always),
        lapack_width=min((width for width in widths if width is not None), default=None),
    )


def choose_chunk_size(workload: Workload, limit: int, batch_size: int | None, platform: str) -> int:
    """The largest chunk that suits the device, and that divides `limit` if one nearly does."""
    if platform == "cpu":
        budget = max(_CPU_BYTES, workload.shared_bytes)  # stay in the cache
        most = min(_CPU_POINTS, _CPU_OPERATIONS // workload.operations)
        if workload.has_while or workload.calls_python:
            most = min(most, _OPEN_ENDED_POINTS)
        if workload.lapack_width is not None:
            most = min(most, workload.lapack_width)
    else:
        budget, most, limit = (
            _ACCELERATOR_BYTES,
            _ACCELERATOR_POINTS,
            max(limit, _ACCELERATOR_LEAST) if limit > 1 else 1,  # 1 asks for no padding at all
        )
    most = max(min(most, budget // workload.point_bytes, limit, batch_size or limit), 1)
    divisors = (size for size in range(most, most // 2, -1) if limit % size == 0)
    return next(divisors, math.ceil(limit / math.ceil(limit / most)))


def _varying_equations(
    jaxpr: Jaxpr, varying: set[Any], repeats: int
) -> Iterator[tuple[Any, list[bool], int]]:
    """(equation, which inputs vary, times computed) for those that depend on the position."""
    for equation in jaxpr.eqns:
        flags = [isinstance(var, Var) and var in varying for var in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        name = equation.primitive.name
        yield equation, flags, repeats
        for inner in jaxprs_in_params(equation.params):
            inputs = set(inner.invars)
            if name not in ("scan", "while", "cond") and len(inner.invars) == len(flags):
                inputs = {var for var, flag in zip(inner.invars, flags, strict=True) if flag}
            steps = equation.params["length"] if name == "scan" else 1
            yield from _varying_equations(inner, inputs, repeats * steps)


def _bytes(var: Any) -> int:
    aval = var.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
