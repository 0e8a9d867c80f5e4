"""submitit's executors, on which a round of calls is one job array."""

import time
from typing import Any

from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.borrowed_pool import BorrowedPool, lost
from smcdar_jax.evaluation.workers.job import Job
from smcdar_jax.evaluation.workers.polled_job import PolledJob
from smcdar_jax.evaluation.workers.pools import Finished, Task

_LARGEST_ARRAY = 1000  # SLURM's usual limit
_LONGEST_PAUSE = 2.0  # between looks at the jobs' files; it grows with the time spent waiting


class ArrayPool(BorrowedPool):
    shares_workers = False

    def __init__(self, job: Job, executor: Any) -> None:
        super().__init__(job, executor)
        self.size, self._wave, self._began = _LARGEST_ARRAY, list[Task](), 0.0

    def has_room(self) -> bool:
        """A job that is tried again waits for the others, so that it too goes in an array."""
        return not self._running and len(self._wave) < self.size

    def submit(self, task: Task) -> None:
        self._wave.append(task)

    def wait(self, demand: int) -> list[Finished]:
        if self._wave:
            wave, self._wave, self._began = self._wave, [], time.monotonic()
            calls = [(self._token, self._payload, *task.arguments) for task in wave]
            try:
                jobs = self._executor.map_array(worker.run_packed, calls)
            except Exception as error:
                raise lost(error) from error
            self._running = {PolledJob(job): task for job, task in zip(jobs, wave, strict=True)}
        time.sleep(min((time.monotonic() - self._began) / 100, _LONGEST_PAUSE))
        return super().wait(demand)

    def close(self) -> None:
        self._wave.clear()
        super().close()
