"""Calling the user's function, here or in a worker. It imports no JAX, so workers start fast."""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.evaluation import forks
from smcdar_jax.evaluation.interrupts import stop_if_interrupted
from smcdar_jax.evaluation.layout import Field, Layout
from smcdar_jax.evaluation.returns import BadReturn, Role, remedy_for, split_return
from smcdar_jax.evaluation.workers.background import in_background
from smcdar_jax.evaluation.workers.private_data import PrivateData
from smcdar_jax.evaluation.workers.tables import marked_columns, structured

Batch = dict[str, np.ndarray]  # with the points on the leading axis
HIDDEN = "\0"  # begins the name of a column that messages leave out
_MAIN = "value"  # the field of a likelihood's own value; the others begin with a dot


class Failure(NamedTuple):
    """Why a call has no value. It is text, since an exception may not survive the journey."""

    reason: str
    is_misuse: bool = False  # a fault of the function as a whole, which rejecting cannot cure


class Receipt(NamedTuple):
    """What a program's run gave, and what is needed if that turns out to be a failure."""

    value: Any
    folder: Path
    stderr: str  # its end
    retries: int  # that are left
    replaced: set[Path]  # files that came with the copy, and that the run wrote
    trusted: dict[Path, int]  # and those that it used as inputs, with the dates of their originals


Outcome = np.ndarray | Failure | Receipt


class Reply(NamedTuple):
    """The outcomes of a task's leading rows: arrays with a row a point, and failed calls."""

    outcomes: list[Outcome]
    seconds: float = 0.0


class Job(NamedTuple):
    function: Callable[..., Any]
    data: PrivateData | None
    vectorized: bool
    timeout: float | None = None
    role: Role = "likelihood"

    def run(self, batch: Batch, count: int, seconds: float) -> Reply:
        """Call the function at one point or more, until one fails or `seconds` have passed."""
        began = time.perf_counter()
        # A function that uses JAX inside must round alike in the sampler's thread and elsewhere.
        if "jax" not in sys.modules:  # so this is a worker, where the function may import it yet
            os.environ["JAX_ENABLE_X64"] = "1"
        x64 = getattr(sys.modules.get("jax"), "enable_x64", None)
        with (
            nullcontext() if x64 is None or x64.value else x64(True),
            forks.jax_disabled() if forks.is_broken_fork() else nullcontext(),
        ):
            if self.vectorized:
                outcomes = [self._together(batch, count)]
            else:
                outcomes = self._one_by_one(batch, count, began + seconds)
        return Reply(outcomes, time.perf_counter() - began)

    def run_borrowed(self, batch: Batch, count: int, seconds: float) -> Reply:
        """The same on a worker that we may not kill, where a call that hangs is left behind."""
        if self.timeout is None:
            return self.run(batch, count, seconds)
        call = in_background(self.run, batch, count, seconds)
        return call.result() if wait([call], self.timeout).done else self.timed_out()

    def timed_out(self) -> Reply:
        return Reply([Failure(f"did not return within timeout={self.timeout:g} s.")])

    def _together(self, batch: Batch, count: int) -> Outcome:
        values = self._call({name: column.copy() for name, column in batch.items()}, (count,))
        if not isinstance(values, np.ndarray) or values.shape[:1] == (count,):
            return values
        return Failure(_not_a_row_a_point(values, count), is_misuse=True)

    def _one_by_one(self, batch: Batch, count: int, end: float) -> list[Outcome]:
        columns = [(name, column.copy()) for name, column in batch.items()]
        values, last = [], []
        for row in range(count):
            value = self._call({name: column[row] for name, column in columns})
            if not isinstance(value, np.ndarray):
                last.append(value)
                break
            values.append(value)
            if time.perf_counter() >= end:
                break
        if len({(value.shape, value.dtype) for value in values}) == 1:
            return [np.array(values), *last]
        return [*(value[None] for value in values), *last]

    def _call(self, params: dict[str, Any], leading: tuple[int, ...] = ()) -> Outcome:
        arguments = (params,) if self.data is None else (params, self.data.for_one_call())
        try:
            value = self.function(*arguments)
        except (Exception, SystemExit) as error:
            stop_if_interrupted()
            if forks.is_refusal_of_jax(error):
                reason = f"uses JAX, which hangs in a forked worker. {forks.SPAWN_ADVICE}"
                return Failure(reason, is_misuse=True)
            below = error.__traceback__ and error.__traceback__.tb_next
            lines = traceback.format_exception(type(error), error, below)
            return Failure("raised an exception:\n" + "".join(lines).rstrip())
        stop_if_interrupted()  # or a value made up by `except:` would enter the checkpoint
        if isinstance(value, float) and self.role in ("likelihood", "surrogate"):
            return np.array(value)
        return value if isinstance(value, Receipt) else packed(value, self.role, leading)


def packed(value: Any, role: Role, leading: tuple[int, ...] = ()) -> np.ndarray | Failure:
    """What a function returned, as one array."""
    try:
        return _packed(value, role, leading)
    except BadReturn as error:
        return Failure(str(error), is_misuse=True)


def layout_of(values: np.ndarray) -> Layout:
    """The named parts of a function's values."""
    names = [name for name in values.dtype.names or () if name != _MAIN]
    return [Field(name[1:], list(values.dtype[name].shape)) for name in names]


def _packed(value: Any, role: Role, leading: tuple[int, ...]) -> np.ndarray:
    """Named values become the fields of a structured array, which carries their shapes along."""
    main, named = split_return(value, role)
    parts = {} if role == "forward" else {_MAIN: _as_numbers(main, role, role == "constraint")}
    if parts and not (named and np.isfinite(parts[_MAIN]).any()):
        return parts[_MAIN]
    marked = (role == "forward" and marked_columns(value)) or {f".{k}": v for k, v in named.items()}
    parts |= {name: _as_numbers(part, role, True) for name, part in marked.items()}
    if role == "forward" and all(not part.ndim and np.isnan(part) for part in parts.values()):
        if not parts:
            raise BadReturn(f"returned no outputs. {remedy_for(value, role)}")
        return np.full(leading, np.nan)
    for name, part in parts.items():
        if part.shape[: len(leading)] != leading:
            raise BadReturn(_not_a_row_a_point(part, leading[0]))
        if name == _MAIN and part.size != math.prod(leading):
            return part  # the evaluator says what is wrong with it
    return structured(parts, leading)


def _as_numbers(value: Any, role: Role, allow_truth: bool) -> np.ndarray:
    try:
        array = _as_array(value, role)
        if array.dtype.kind in ("b" if role == "constraint" else "fiu" + "b" * allow_truth):
            return array.astype(float)
        if array.dtype == object and all(hasattr(item, "__float__") for item in array.flat):
            return array.astype(float)  # Decimal, Fraction or mpmath
    except Exception:  # each array library refuses with an exception of its own choice
        pass
    expected = "True or False" if role == "constraint" else "real numbers"
    raise BadReturn(
        f"returned {value!r:.200}, but it must return {expected}. {remedy_for(value, role)}"
    )


def _as_array(value: Any, role: Role) -> np.ndarray:
    if np.ma.is_masked(value):  # NumPy would read what lies under the mask
        return (
            np.ma.filled(value, False)
            if role == "constraint"
            else np.ma.filled(value + 0.0, np.nan)
        )
    if hasattr(value, "detach"):  # a PyTorch tensor may carry a gradient, or be on a GPU
        value = value.detach().cpu()
        value = value.double() if value.is_floating_point() else value
    elif hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):  # CuPy
        value = value.get()
    elif hasattr(getattr(value, "dtype", None), "na_value") and value.dtype.kind in "fiu":
        value = value.to_numpy(float, na_value=np.nan)  # pandas' own numbers, which can be NA
    array = np.asarray(value)
    return array.astype(float) if array.dtype.name.startswith(("bfloat", "float8")) else array


def _not_a_row_a_point(values: np.ndarray, count: int) -> str:
    return (
        f"returned shape {values.shape} for {count} points, but it is vectorized and must return "
        "one row a point."
    )
