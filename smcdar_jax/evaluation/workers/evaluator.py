"""The evaluator of a `BlackBox`."""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation.evaluator import OnValues
from smcdar_jax.evaluation.layout import Layout, describe_layout
from smcdar_jax.evaluation.returns import KEEP_TERMS_HINT, VECTOR_HINT, Role
from smcdar_jax.evaluation.workers.array_pool import ArrayPool
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.evaluation.workers.borrowed_pool import BorrowedPool
from smcdar_jax.evaluation.workers.job import HIDDEN, Batch, Failure, Job, Receipt, layout_of
from smcdar_jax.evaluation.workers.map_pool import MapPool
from smcdar_jax.evaluation.workers.pools import InlinePool, Pool
from smcdar_jax.evaluation.workers.private_data import PrivateData
from smcdar_jax.evaluation.workers.process_pool import ProcessPool, library_of
from smcdar_jax.evaluation.workers.scheduler import Arrival, Scheduler
from smcdar_jax.evaluation.workers.tables import is_table, repacked

_DEAR_PIECE, _CHEAP_PIECE = 32, 256  # points in a call of a vectorized function
_NEAR_SECONDS, _REMOTE_SECONDS = 0.01, 0.05  # of cheap calls that make one task
VECTOR = "the vector x"  # the only column for a function of a plain vector


class BlackBoxEvaluator:
    """Runs a black box at decoded positions, and turns its faults into errors or rejections."""

    traced = inline = None
    differentiable = thread_safe = False

    def __init__(
        self,
        box: BlackBox,
        decode: Callable[[np.ndarray], Batch],
        data: Any,
        *,
        role: Role,
        name: str | None = None,
        is_dear: bool | None = None,
        reject_errors: bool = False,
        reads_by_name: Callable[[np.ndarray], bool] = lambda table: True,
        one_by_one: bool = False,
    ) -> None:
        self._reads_by_name = reads_by_name
        self._decode, self._reject_errors, self._role = decode, reject_errors, role
        self._name = name or ("log-likelihood" if role == "likelihood" else role)
        is_dear = role in ("likelihood", "forward") if is_dear is None else is_dear
        self._rejected = np.full((1, 1), np.nan if role == "forward" else -np.inf)
        self._width: int | None = None  # learnt from the first good value
        self.layout: Layout = []
        self.first_failure: str | None = None
        private = None if data is None else PrivateData(data)
        self._pool = _open_pool(box, Job(box.fn, private, box.vectorized, box.timeout, role))
        seconds = _REMOTE_SECONDS if self._pool.is_remote else _NEAR_SECONDS
        # A timeout is for one call, and a likelihood's value should reach the checkpoint at once.
        if one_by_one or box.timeout is not None or (is_dear and not self._pool.is_remote):
            seconds = 0.0
        usual = _DEAR_PIECE if is_dear else _CHEAP_PIECE
        piece = int(box.batch_size or usual) if box.vectorized else None
        self._scheduler = Scheduler(self._pool, piece, seconds)

    def __call__(self, positions: np.ndarray, on_values: OnValues | None = None) -> np.ndarray:
        try:
            blocks = self._evaluate(positions, on_values)
        except BaseException:
            self._pool.close()  # calls under way must not run on, or answer a later batch
            raise
        values = np.empty((len(positions), self._width or 1))
        for rows, block in blocks:
            values[rows.start : rows.stop] = block
        return values

    @property
    def is_parallel(self) -> bool:
        return self._pool.size > 1

    def prepare(self, count: int) -> bool:
        return False  # the first batch starts the workers

    def cost(self, count: int) -> int:
        return count

    def close(self) -> None:
        self._pool.close()

    def _arrivals(self, batch: Batch, positions: np.ndarray) -> Iterator[list[Arrival]]:
        return self._scheduler.run(batch, len(positions))

    def _evaluate(
        self, positions: np.ndarray, on_values: OnValues | None
    ) -> list[tuple[range, np.ndarray]]:
        batch, blocks, rejected = self._decode(positions), [], {}
        for arrivals in self._arrivals(batch, positions):
            fatal = {}
            for rows, outcome in arrivals:
                block = self._shaped(outcome) if isinstance(outcome, np.ndarray) else outcome
                assert not isinstance(block, Receipt)
                failed = isinstance(block, Failure)
                if isinstance(block, Failure):
                    if block.is_misuse or not self._reject_errors:
                        fatal[rows.start] = block
                        continue
                    rejected[rows.start], block = block, self._rejected
                blocks.append((rows, block))
                if on_values is not None:
                    wide = block.repeat((self._width or 1) // block.shape[1], axis=1)
                    on_values(np.arange(rows.start, rows.stop), wide, np.full(len(rows), failed))
            if fatal:  # only now, so that a checkpoint has the values that came with it
                raise self._error(batch, *min(fatal.items()))
        if rejected and self.first_failure is None:
            self.first_failure = self._describe(batch, *min(rejected.items()))
        return blocks

    def _flat(self, values: np.ndarray) -> tuple[np.ndarray, Layout]:
        """`(points, components)`, and the named parts of a row."""
        if is_table(values):
            values = repacked(values, self._reads_by_name(values))
        layout = layout_of(values)
        if not values.dtype.itemsize:
            return np.empty((len(values), 0)), layout
        numbers = np.ascontiguousarray(values).view(float) if layout else values
        return numbers.reshape(len(values), -1), layout

    def _shaped(self, values: np.ndarray) -> np.ndarray | Failure:
        """`(points, components)`, or one column if the values are bare infinities or NaN."""
        block, layout = self._flat(values)
        shape, width, role = values.shape[1:], block.shape[1], self._role
        if is_bare(block, layout):
            return block
        if role == "constraint":
            return block.min(axis=1, keepdims=True)
        if role == "likelihood" and not layout and width != 1:
            expected = f"one number: sum the observations' terms. {KEEP_TERMS_HINT[:-1]}"
        elif self._width is None and width:
            self._width, self.layout = width, layout
            return block
        elif (width, layout) == (self._width, self.layout):
            return block
        elif layout or self.layout:
            now, before = (describe_layout(each) for each in (layout, self.layout))
            what, bare = ("outputs", "NaN") if role == "forward" else ("derived values", "-inf")
            return Failure(
                f"returned {what} of {now}, and of {before} before. They must keep their names "
                f"and shapes; for an impossible point, a bare {bare} will do.",
                is_misuse=True,
            )
        elif self._width is None:
            expected = "one number or more"
        else:
            expected = f"{self._width} components, as before, or a bare -inf"
        reason = f"returned shape {shape} for one point. It must return {expected}."
        return Failure(reason, is_misuse=True)

    def _describe(self, batch: Batch, row: int, failure: Failure) -> str:
        # In full precision, so that the call can be repeated.
        where = ", ".join(
            f"{name}={column[row].tolist()}"
            for name, column in batch.items()
            if not name.startswith(HIDDEN)
        )
        return f"At {where}, the {self._name} {failure.reason}"

    def _error(self, batch: Batch, row: int, failure: Failure) -> Exception:
        message = self._describe(batch, row, failure)
        if failure.is_misuse:
            return ModelError(message)
        is_named = self._role in ("likelihood", "surrogate") and list(batch) != [VECTOR]
        if is_named and re.search(
            r"^(Key|Type|Value|Index|Attribute|UFunc)\w*Error", failure.reason, re.M
        ):
            message += f"\n{VECTOR_HINT}" * (self._width is None)
        return LikelihoodError(
            f'{message}\nMend the function, or pass on_error="reject" to treat such points as '
            "impossible."
        )


def is_bare(block: np.ndarray, layout: Layout) -> bool:
    """Whether these are lone infinities or NaN, which may stand for values of any shape."""
    return block.shape[1] == 1 and not layout and not np.isfinite(block).any()


def _open_pool(box: BlackBox, job: Job) -> Pool:
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(box.executor, distributed.Client):
        from smcdar_jax.evaluation.workers.dask_pool import DaskPool

        return DaskPool(job, box.executor)
    if library_of(box.executor) is not None:
        return ProcessPool(job, box.executor)
    if hasattr(box.executor, "map_array"):
        return ArrayPool(job, box.executor)
    if box.executor is not None:
        return (BorrowedPool if hasattr(box.executor, "submit") else MapPool)(job, box.executor)
    if box.workers > 1 or box.timeout is not None:
        from smcdar_jax.evaluation.workers.local_pool import LocalPool

        return LocalPool(job, int(box.workers))
    return InlinePool(job)
