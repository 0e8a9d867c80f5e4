"""The user's pool that has only a `map`, as schwimmbad's for MPI does."""

import uuid
from concurrent.futures import wait
from typing import Any

from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.background import in_background
from smcdar_jax.evaluation.workers.borrowed_pool import lost, size_of
from smcdar_jax.evaluation.workers.job import Job, Reply
from smcdar_jax.evaluation.workers.pools import Finished, Task, pickled

# In one map: with more, fewer workers idle at its end; with fewer, a kill loses less.
_TASKS_EACH = 4
_START_SECONDS, _SLACK_SECONDS = 600.0, 30.0  # beyond the timeouts: at first, and later


class MapPool:
    """Tasks go out in waves. They carry the job until a whole wave has not asked for it."""

    is_remote = shares_workers = True

    def __init__(self, job: Job, pool: Any) -> None:
        self._pool, self._token, self._payload = pool, uuid.uuid4().hex, pickled(job)
        self.size, self._is_wanted = size_of(pool), True
        self._wave: list[Task] = []
        self._timeout, self._slack = job.timeout, _START_SECONDS

    def has_room(self) -> bool:
        return len(self._wave) < _TASKS_EACH * self.size

    def submit(self, task: Task) -> None:
        self._wave.append(task)

    def wait(self, demand: int) -> list[Finished]:
        wave, self._wave = self._wave, []
        payload = self._payload if self._is_wanted else None
        calls = [(self._token, payload, *task.arguments) for task in wave]
        try:
            replies = self._map(calls) if self._timeout is None else self._map_in_time(calls)
        except Exception as error:  # the function's own exceptions come back as values
            raise lost(error) from error
        if len(replies) != len(wave):
            raise lost(f"its map gave {len(replies)} results for {len(wave)} tasks")
        self._is_wanted = None in replies
        return [(task, reply or Reply([])) for task, reply in zip(wave, replies, strict=True)]

    def close(self) -> None:
        self._wave.clear()

    def _map(self, calls: list[Any]) -> list[Reply | None]:
        return list(self._pool.map(worker.run_remembered, calls))

    def _map_in_time(self, calls: list[Any]) -> list[Reply | None]:
        """A map that has lost a worker may never return, and cannot be interrupted."""
        assert self._timeout is not None
        replies, seconds = in_background(self._map, calls), self._slack + self._timeout * len(calls)
        if not wait([replies], seconds).done:
            raise TimeoutError(f"its map gave no answer in {seconds:g} s, so a worker may be dead")
        self._slack = _SLACK_SECONDS
        return replies.result()
