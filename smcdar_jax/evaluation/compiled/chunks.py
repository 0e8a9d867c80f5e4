"""How many points to evaluate at once. It follows from the jaxpr, so runs are reproducible."""

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from smcdar_jax.evaluation.compiled.lapack import safe_width
from smcdar_jax.evaluation.compiled.staging import all_equations

_LIVE_ARRAYS = 3  # XLA fuses most intermediate arrays away; a few large ones are alive at once
_CPU_BYTES, _MOST_BYTES = 2**22, 2**29
_CPU_POINTS = 256
_WHOLE, _RUNG = 1024, 1.05  # on an accelerator: a large batch, and the ratio between its sizes
_LEAST_PIECE = 4
_CPU_OPERATIONS = 2**29  # under a second, so that Ctrl-C and checkpoints are not kept waiting
_OPEN_ENDED_POINTS = 32  # a vectorised `while` runs until its slowest point is done
# Operations a point, up to which a round trip to the host costs as much as the function does. A
# compiled stage has one core or one device, and is saved only when it ends.
_CHEAP_ON_CPU, _CHEAP_ON_ACCELERATOR = 2**12, 2**20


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


def is_cheap(workload: Workload, platform: str, num_devices: int) -> bool:
    """Whether the function is better run inside a compiled stage than between calls."""
    if workload.has_foreign_calls or workload.has_while:
        return False
    is_alone = platform != "cpu" and num_devices == 1
    return workload.operations <= (_CHEAP_ON_ACCELERATOR if is_alone else _CHEAP_ON_CPU)


def points_in_memory(workload: Workload) -> int:
    """The most points at which the function may run at once, on any device."""
    return max(_MOST_BYTES // workload.point_bytes, 1)


def largest_chunk(workload: Workload, batch_size: int | None, platform: str) -> int:
    most = points_in_memory(workload)
    if platform == "cpu":
        most = max(_CPU_BYTES, workload.shared_bytes) // workload.point_bytes  # stay in the cache
        most = min(most, _CPU_POINTS, _CPU_OPERATIONS // workload.operations)
        if workload.has_while or workload.calls_python:
            most = min(most, _OPEN_ENDED_POINTS)
        if workload.lapack_width is not None:
            most = min(most, workload.lapack_width)
    return max(min(most, batch_size or most), 1)


def even_chunk(limit: int, most: int) -> int:
    """The largest chunk up to both, which divides `limit` if one nearly as large does."""
    most = min(most, limit)
    divisors = (size for size in range(most, most // 2, -1) if limit % size == 0)
    return next(divisors, math.ceil(limit / math.ceil(limit / most)))


def pieces(count: int, most: int, limit: int, num_devices: int) -> list[tuple[int, int]]:
    """A batch for accelerators, as (points, chunk size) pairs. `limit` is 1 if none may be padded.

    Each size costs a compilation. So a large batch goes whole, or in equal shares, rounded up to a
    ladder of sizes; and a small one is cut into powers of two.
    """
    if count >= _WHOLE and limit > 1:
        share = -(-count // max(-(-count // most), num_devices))
        rung = _WHOLE * _RUNG ** math.ceil(math.log(share / _WHOLE, _RUNG))
        return [(count, share if count == limit else min(max(int(rung), share), most))]
    found, least = [], min(_LEAST_PIECE, limit, most)
    while count > 0:
        size = max(1 << (min(count, most).bit_length() - 1), least)
        found.append((points := max(count // size * size, min(count, size)), size))
        count -= points
    return found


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
