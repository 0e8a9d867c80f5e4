"""The evaluator of functions that JAX can trace."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.compiled.batched import Batched, replicated
from smcdar_jax.evaluation.compiled.chunks import even_chunk, is_cheap, largest_chunk, pieces
from smcdar_jax.evaluation.compiled.data import SplitData
from smcdar_jax.evaluation.compiled.devices import available_devices, platform
from smcdar_jax.evaluation.compiled.inline import Inline
from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.compiled.threads import map_blocks, num_threads, stream_blocks
from smcdar_jax.evaluation.evaluator import OnValues

_THREAD_SECONDS = 3e-3  # less work than this does not repay waking a thread
_GROUP_SECONDS = 0.2  # between chances to report progress, to save and to stop
_LEAST_INLINE_CHUNK = 100  # on an accelerator
_RUN_TIME_ERRORS = (jax.errors.JaxRuntimeError, ValueError, RuntimeError, FloatingPointError)


class CompiledEvaluator:
    """Runs a traced function in chunks of a fixed size, on every core or device.

    The clock decides how chunks are grouped into calls, and which thread makes a call. A point's
    place in its chunk is fixed by its row, so the clock changes neither values nor cost.
    """

    first_failure: str | None = None
    is_parallel = False

    def __init__(
        self,
        program: Program,
        data: SplitData | None,
        name: str,
        describe: Callable[[np.ndarray], str],
        *,
        chunk_limit: int,
        batch_size: int | None = None,
    ) -> None:
        self._code, self._name, self._describe = program.code, name, describe
        self._devices, workload = available_devices(), program.code.workload
        self._arguments, self._limit = program.arguments(data), chunk_limit
        self.traced: Any = Partial(self._code.at_each, self._arguments)
        self.num_components, self.layout = self._code.outputs[0].size, program.layout
        self._platform = platform()
        self._largest = largest_chunk(
            workload, batch_size if self._code.vectorises else 1, self._platform
        )
        self.chunk_size = even_chunk(chunk_limit, self._largest)
        self._most_threads = None if batch_size is None else batch_size // self.chunk_size
        self.thread_safe = not workload.calls_python and workload.lapack_width != 0
        if not self.thread_safe or len(self._devices) > 1:
            self._most_threads = 1
        # Our threads fill the cores, and BLAS's own would fight them.
        self._limits_blas = workload.lapack_width is not None and self._most_threads != 1

    @property
    def differentiable(self) -> bool:
        """Whether reverse-mode differentiation can be traced."""
        return self._code.differentiable

    @cached_property
    def inline(self) -> Inline | None:
        if self.layout or not is_cheap(self._code.workload, self._platform, len(self._devices)):
            return None
        if self._platform != "cpu" and self.chunk_size < _LEAST_INLINE_CHUNK:
            return None  # `pieces` will do better than many small chunks
        return Inline(self.traced, self.chunk_size, self._largest)

    def prepare(self, count: int) -> bool:
        for _, size in self._pieces(count):
            self._code.batched(size, self._devices)
        return True

    def __call__(self, positions: np.ndarray, on_values: OnValues | None = None) -> np.ndarray:
        collect = single_threaded(self._collect) if self._limits_blas else self._collect
        return collect(positions, on_values)

    def _collect(self, positions: np.ndarray, on_values: OnValues | None) -> np.ndarray:
        values = np.empty((len(positions), self.num_components))
        for rows, (group,) in self.groups(positions):
            values[rows] = group
            if on_values is not None:
                on_values(np.arange(rows.start, rows.stop), group, np.zeros(len(group), bool))
        return values

    def cost(self, count: int) -> int:
        return sum(points + -points % size for points, size in self._pieces(count))

    def close(self) -> None:
        """Nothing to release: executables stay with the model, and threads with the process."""

    def groups(self, positions: np.ndarray) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Yield rows and all of the function's outputs for them, as they are finished."""
        positions, first = np.asarray(positions, np.float64), 0
        for points, size in self._pieces(len(positions)):
            batched = self._code.batched(size, self._devices)
            yield from self._groups(batched, positions[: first + points], first)
            first += points

    @cached_property
    def _placed(self) -> list[jax.Array]:
        if len(self._devices) == 1:
            return self._arguments
        with jax.enable_x64(True):
            return jax.device_put(self._arguments, replicated(self._devices))

    def _pieces(self, count: int) -> list[tuple[int, int]]:
        """A CPU takes any batch in chunks of one size, and an accelerator in as few as it can."""
        if self._platform == "cpu" or not count:
            return [(count, self.chunk_size)]
        return pieces(count, self._largest, self._limit, len(self._devices))

    def _groups(
        self, batched: Batched, positions: np.ndarray, start: int
    ) -> Iterator[tuple[slice, list[np.ndarray]]]:
        placed, count = self._placed, len(positions) - start
        step = batched.chunk_size * batched.num_devices
        threads = min(num_threads(), self._most_threads or num_threads())

        def evaluate(rows: slice) -> list[np.ndarray]:
            began = time.perf_counter()
            try:
                outputs = batched(placed, positions[rows])
            except _RUN_TIME_ERRORS as error:
                raise self._explain(error, batched, positions[rows]) from error
            steps = -(-(rows.stop - rows.start) // step)
            batched.seconds_per_chunk = max(time.perf_counter() - began, 1e-9) / steps
            return outputs

        def plan(parts: int) -> Iterator[slice]:
            first = 0
            while first < count:
                steps = min(-(-count // (step * parts)), _GROUP_SECONDS / batched.seconds_per_chunk)
                size = min(max(int(steps), 1) * step, batched.capacity, count - first)
                yield slice(start + first, start + first + size)
                first += size

        expected = batched.seconds_per_chunk * -(-count // step)
        if expected > _GROUP_SECONDS:
            yield from stream_blocks(evaluate, plan(4 * threads), threads)
        elif expected < _THREAD_SECONDS or threads == 1:
            yield from ((rows, evaluate(rows)) for rows in plan(1))
        elif threads < num_threads():
            yield from stream_blocks(evaluate, plan(threads), threads)
        else:
            blocks = list(plan(threads))
            yield from zip(blocks, map_blocks(evaluate, blocks), strict=True)

    def _explain(
        self, error: Exception, batched: Batched, positions: np.ndarray
    ) -> LikelihoodError:
        text = str(error).strip()
        if "RESOURCE_EXHAUSTED" in text or "Out of memory" in text:
            return LikelihoodError(
                f"{self._name} ran out of memory on {batched.chunk_size} points at once. Pass a "
                "smaller batch_size."
            )
        culprit = self._find_culprit(batched, positions)
        where = "" if culprit is None else f" at {self._describe(culprit)}"
        return LikelihoodError(
            f"{self._name} failed while running{where}. Return -inf for parameters that it cannot "
            "handle (in Diffrax, pass throw=False and test the solution's result), or wrap it in "
            f'smc.BlackBox and pass on_error="reject". It raised:\n{text[-1500:]}'
        )

    def _find_culprit(self, batched: Batched, positions: np.ndarray) -> np.ndarray | None:
        """Bisect a group that failed. None if the failure does not repeat."""

        def fails(part: np.ndarray) -> bool:
            try:
                batched(self._placed, part)
            except _RUN_TIME_ERRORS:
                return True
            return False

        while len(positions) > 1:
            first, second = np.array_split(positions, 2)
            positions = first if fails(first) else second
        return positions[0] if fails(positions) else None
