"""The user's `concurrent.futures` executor, which we use and never shut down."""

import uuid
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.job import Job, Reply
from smcdar_jax.evaluation.workers.polled_job import PolledJob
from smcdar_jax.evaluation.workers.pools import POLL_SECONDS, Crash, Finished, Task, pickled

_UNKNOWN_SIZE = 128  # too many only queue; too few would leave workers idle
_MAX_CANCELLATIONS = 3  # of every task under way, with no value in between


class BorrowedPool:
    """A task carries only its points, unless a worker has asked for the job."""

    shares_workers = True

    def __init__(self, job: Job, executor: Any) -> None:
        self._job, self._executor, self._token = job, executor, uuid.uuid4().hex
        self.is_remote = not isinstance(executor, ThreadPoolExecutor)
        self._payload = pickled(job) if self.is_remote else b""
        self.size = size_of(executor)
        self._running: dict[Future[Any], Task] = {}
        self._requests = self._cancellations = 0

    @property
    def capacity(self) -> int:
        """A task waits behind each running one, to hide the journey."""
        return self.size * (2 if self.is_remote else 1)

    def has_room(self) -> bool:
        return len(self._running) < self.capacity

    def submit(self, task: Task) -> None:
        call: tuple[Any, ...] = (self._job.run_borrowed, *task.arguments)
        if self.is_remote:
            payload = self._payload if self._requests else None
            call = (worker.run_remembered, (self._token, payload, *task.arguments))
            self._requests = max(self._requests - 1, 0)
        try:
            submitted = self._send(*call)
        except Exception as error:
            raise lost(error) from error
        future = submitted if isinstance(submitted, Future) else PolledJob(submitted)
        self._running[future] = task
        self._requests += isinstance(future, PolledJob)  # each may have a process of its own

    def wait(self, demand: int) -> list[Finished]:
        for future in self._running:
            if isinstance(future, PolledJob):
                future.poll()
        wait(self._running, POLL_SECONDS, FIRST_COMPLETED)
        done = [future for future in self._running if future.done()]
        # Values first, so that they are saved before a broken executor ends the run.
        done = [f for f in done if not f.cancelled() and f.exception() is None] or done
        return [(self._running.pop(future), self._outcome(future)) for future in done]

    def close(self) -> None:
        while self._running:
            self._running.popitem()[0].cancel()

    def _send(self, *call: Any) -> Any:
        return self._executor.submit(*call)

    def _outcome(self, future: Future[Any]) -> Reply | Crash:
        if future.cancelled():
            self._cancellations += 1
            if self._cancellations > _MAX_CANCELLATIONS * max(self.capacity, 2 * self.size):
                raise lost("it cancels every call")
            return Reply([])
        error = future.exception()
        if error is not None:
            if not self._is_crash(error):
                raise lost(error) from error
            return Crash(f"{type(error).__name__}: {error}")
        self._cancellations = 0
        self._requests += future.result() is None
        return future.result() or Reply([])

    def _is_crash(self, error: BaseException) -> bool:
        """The function's own exceptions come back as values, so this one is the executor's."""
        return isinstance(error, Exception) and not isinstance(error, BrokenExecutor | ImportError)


def size_of(pool: Any) -> int:
    """Its number of workers, which sizes tasks and changes no value. Few pools make it public."""
    sizes = (
        getattr(pool, name, None) for name in ("_max_workers", "_processes", "num_workers", "size")
    )
    return next((size for size in sizes if isinstance(size, int) and size > 0), _UNKNOWN_SIZE)


def lost(cause: object) -> LikelihoodError:
    text = f"{type(cause).__name__}: {cause}" if isinstance(cause, BaseException) else cause
    return LikelihoodError(
        f"The BlackBox's executor can run nothing more ({text}). Start a new one, with smcdar_jax "
        "installed on its workers, and run again; with a checkpoint, nothing is lost. workers=N "
        "replaces dead workers by itself."
    )
