"""submitit's executors, on which a round of calls is one job array."""

import time
from collections import Counter
from typing import Any

from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.workers.borrowed_pool import BorrowedPool, lost
from smcdar_jax.evaluation.workers.job import Job, Reply
from smcdar_jax.evaluation.workers.polled_job import PolledJob
from smcdar_jax.evaluation.workers.pools import Finished, Task
from smcdar_jax.evaluation.workers.preemption import run_preemptible

_LARGEST_ARRAY = 1000  # SLURM's usual limit
_MAX_STOPS = 6  # of a point's jobs, after which submitit did not queue them again
_LONGEST_PAUSE = 2.0  # between looks at the jobs' files; it grows with the time spent waiting


class ArrayPool(BorrowedPool):
    shares_workers = False

    def __init__(self, job: Job, executor: Any) -> None:
        super().__init__(job, executor)
        self.size, self._wave, self._began = _LARGEST_ARRAY, list[Task](), 0.0
        self._stops: Counter[bytes] = Counter()  # by point

    def has_room(self) -> bool:
        """A job that is tried again waits for the others, so that it too goes in an array."""
        return not self._running and len(self._wave) < self.size

    def submit(self, task: Task) -> None:
        if self._stops[_point(task)] >= _MAX_STOPS:
            raise LikelihoodError(
                f"The cluster stopped one call's job {_MAX_STOPS} times, and submitit took that "
                "for its time limit. Raise the executor's timeout_min; or, to count slow calls as "
                "failed, give a timeout= below it."
            )
        self._wave.append(task)

    def wait(self, demand: int) -> list[Finished]:
        if self._wave:
            wave, self._wave, self._began = self._wave, [], time.monotonic()
            calls = [(self._token, self._payload, *task.arguments) for task in wave]
            try:
                jobs = self._executor.map_array(run_preemptible, calls)
            except Exception as error:
                raise lost(error) from error
            self._running = {PolledJob(job): task for job, task in zip(jobs, wave, strict=True)}
        time.sleep(min((time.monotonic() - self._began) / 100, _LONGEST_PAUSE))
        finished = super().wait(demand)
        for task, outcome in finished:
            if isinstance(outcome, Reply) and not outcome.outcomes:
                self._stops[_point(task)] += 1
        return finished

    def close(self) -> None:
        self._wave.clear()
        self._stops.clear()
        super().close()


def _point(task: Task) -> bytes:
    return b"".join(column[0].tobytes() for column in task.batch.values())
