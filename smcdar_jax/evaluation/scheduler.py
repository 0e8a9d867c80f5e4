"""Handing points to whichever worker is free, and trying again when one dies."""

from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from smcdar_jax.evaluation.pools import Crashed, Pool
from smcdar_jax.evaluation.worker import Batch, Failure, Job, Outcome

_ATTEMPTS = 3  # for a point whose worker dies
_TASK_SECONDS = 0.01  # cheaper calls travel together, up to about this much work
_POLL_SECONDS = 0.05

Arrival = tuple[list[int], list[Outcome]]


class Scheduler:
    """The clock sizes tasks of separate calls, which changes no value.

    A vectorized function always gets `piece` points, since its rounding may depend on the batch.
    """

    def __init__(self, job: Job, pool: Pool | None, piece: int | None, alone: bool) -> None:
        self._job, self._pool, self._piece = job, pool, piece
        self._task_seconds = 0.0 if alone else _TASK_SECONDS  # a timeout is for one call
        self._seconds_per_point = float("inf")

    def run(self, batch: Batch, count: int) -> Iterator[Arrival]:
        """Yield rows and their outcomes as they finish."""
        fresh, again = deque(range(count)), deque[list[int]]()
        crashes: Counter[int] = Counter()
        running: dict[Future[Any], list[int]] = {}
        while fresh or again or running:
            capacity = 1 if self._pool is None else self._pool.capacity()
            while (fresh or again) and len(running) < capacity:
                rows = again.popleft() if again else self._next_rows(fresh, capacity)
                running[self._submit({k: v[rows] for k, v in batch.items()}, len(rows))] = rows
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                rows = running.pop(future)
                outcomes = self._collect(future, rows, crashes)
                if outcomes is None:
                    again.extend(
                        [[row] for row in rows] if self._suspect(rows, crashes) else [rows]
                    )
                elif self._piece and len(rows) > 1 and _failed(outcomes[0]):
                    again.extend([row] for row in rows)  # to find which points are at fault
                else:
                    yield rows, outcomes

    def _suspect(self, rows: list[int], crashes: Counter[int]) -> bool:
        """A vectorized piece is retried whole once, so that a stray crash changes no value."""
        return crashes[rows[0]] > (1 if self._piece else 0)

    def _next_rows(self, fresh: deque[int], capacity: int) -> list[int]:
        affordable = min(self._task_seconds / self._seconds_per_point, len(fresh) / (2 * capacity))
        size = min(self._piece or max(int(affordable), 1), len(fresh))
        return [fresh.popleft() for _ in range(size)]

    def _submit(self, batch: Batch, count: int) -> Future[Any]:
        if self._pool is not None:
            return self._pool.submit(batch, count)
        future: Future[Any] = Future()
        future.set_result(self._job.run(batch, count))
        return future

    def _collect(
        self, future: Future[Any], rows: list[int], crashes: Counter[int]
    ) -> list[Outcome] | None:
        """None if the rows must be sent again."""
        try:
            reply = future.result() if self._pool is None else self._pool.collect(future)
        except Crashed as crash:
            crashes.update(rows)
            if len(rows) > 1 or crashes[rows[0]] < _ATTEMPTS:
                return None
            return [Failure(f"killed its worker {_ATTEMPTS} times: {str(crash).strip()}")]
        if reply is None:
            return None
        self._seconds_per_point = max(reply.seconds / len(rows), 1e-7)
        return reply.outcomes[:1] * len(rows) if len(reply.outcomes) < len(rows) else reply.outcomes


def _failed(outcome: Outcome) -> bool:
    return isinstance(outcome, Failure) and not outcome.is_misuse
