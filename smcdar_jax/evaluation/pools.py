"""Places to send a batch: worker processes of our own, or the user's executor."""

import os
import signal
import time
import uuid
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol

from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation import worker
from smcdar_jax.evaluation.worker import Batch, Job, Reply

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_EMPTY_CLUSTER_SECONDS = 3600.0  # a batch queue can take this long to replace a worker


class Crashed(Exception):
    """A worker died while it held the batch."""


class Pool(Protocol):
    def capacity(self) -> int:
        """How many batches to have under way."""
        ...

    def submit(self, batch: Batch, count: int) -> Future[Any]: ...

    def collect(self, future: Future[Any]) -> Reply | None:
        """A finished batch's reply, or None if it must be sent again. May raise `Crashed`."""
        ...

    def close(self) -> None: ...


def _pickled(job: Job) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ModelError(
            f"The BlackBox's function and data cannot be sent to workers: {error}. Open files, "
            "locks and connections inside the function, or pass a ThreadPoolExecutor as executor."
        ) from error


class _Process:
    """One worker. Alone in its executor, it can die or be killed without harming the others."""

    def __init__(self, payload: bytes, threads: int) -> None:
        from loky import ProcessPoolExecutor

        limits = {name: os.environ.get(name, str(threads)) for name in _THREAD_VARIABLES}
        self.executor = ProcessPoolExecutor(
            1, initializer=worker.become_worker, initargs=(os.getpid(),), env=limits
        )
        self.pid = self.executor.submit(os.getpid)
        self.loaded = self.executor.submit(worker.run_remembered, "", payload, {}, 0, None)

    def kill(self) -> None:
        if hasattr(os, "killpg") and self.pid.done() and not self.pid.exception():
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid.result(), signal.SIGKILL)
        self.executor.shutdown(wait=True, kill_workers=True)


class LocalPool:
    """loky processes, each replaced when it dies or overruns the timeout."""

    def __init__(self, job: Job, size: int, timeout: float | None) -> None:
        from loky import cpu_count

        self._payload, self._threads = _pickled(job), max(cpu_count() // size, 1)
        self._size, self._timeout = size, timeout
        self._idle = [_Process(self._payload, self._threads) for _ in range(size)]
        self._busy: dict[Future[Any], tuple[_Process, int]] = {}
        self._began: dict[Future[Any], float] = {}
        self._overran: set[Future[Any]] = set()

    def capacity(self) -> int:
        """Also the moment to end calls that have overrun. Their clock starts once loaded."""
        for future, (process, _) in self._busy.items():
            if self._timeout is not None and process.loaded.done() and not future.done():
                began = self._began.setdefault(future, time.monotonic())
                if time.monotonic() - began > self._timeout:
                    self._overran.add(future)
                    process.kill()
        return self._size

    def submit(self, batch: Batch, count: int) -> Future[Any]:
        process = self._idle.pop()
        try:
            future = process.executor.submit(worker.run_remembered, "", None, batch, count, None)
        except BrokenExecutor as error:  # it died while idle
            future = Future()
            future.set_exception(error)
        self._busy[future] = process, count
        return future

    def collect(self, future: Future[Any]) -> Reply | None:
        process, count = self._busy.pop(future)
        self._began.pop(future, None)
        overran = future in self._overran
        self._overran.discard(future)
        if not overran and future.exception() is None:
            self._idle.append(process)
            return future.result() or process.loaded.result()  # which says why it did not load
        process.kill()
        self._idle.append(_Process(self._payload, self._threads))
        if overran:
            return Reply([worker.timed_out(self._timeout or 0.0)] * count, self._timeout or 0.0)
        raise Crashed(str(future.exception()))

    def close(self) -> None:
        for process in [*self._idle, *(process for process, _ in self._busy.values())]:
            process.kill()
        self._idle, self._busy = [], {}


class BorrowedPool:
    """The user's executor or Dask client. A worker is sent the function when it asks for it."""

    def __init__(self, job: Job, executor: Any, timeout: float | None) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else executor
        self._job, self._timeout, self._token = job, timeout, uuid.uuid4().hex
        self._payload = None if isinstance(executor, ThreadPoolExecutor) else _pickled(job)
        self._requests = 0  # for the payload, not yet answered
        self._running: set[Future[Any]] = set()
        self._size = getattr(executor, "_max_workers", None) or 32
        self._counted, self._last_seen = -float("inf"), time.monotonic()

    def capacity(self) -> int:
        if self._client is not None and (now := time.monotonic()) - self._counted > 1:
            self._size, self._counted = self._cluster_threads(now), now
        return 2 * max(self._size, 1)  # one waits behind each running batch, to hide latency

    def _cluster_threads(self, now: float) -> int:
        try:
            threads = sum(self._client.nthreads().values())  # type: ignore[union-attr]
        except Exception as error:
            raise self._lost(error) from error
        self._last_seen = now if threads else self._last_seen
        if now - self._last_seen > _EMPTY_CLUSTER_SECONDS:
            raise self._lost("it has had no workers for an hour")
        return threads

    def submit(self, batch: Batch, count: int) -> Future[Any]:
        task: tuple[Any, ...] = (self._job.run,)
        if self._payload is not None:
            task = (worker.run_remembered, self._token, self._payload if self._requests else None)
            self._requests = max(self._requests - 1, 0)
        try:
            future = self._executor.submit(*task, batch, count, self._timeout)
        except RuntimeError as error:
            raise self._lost(error) from error
        self._running.add(future)
        return future

    def collect(self, future: Future[Any]) -> Reply | None:
        self._running.discard(future)
        if future.cancelled():
            raise Crashed("the executor cancelled the call")
        if isinstance(error := future.exception(), BrokenExecutor):
            raise self._lost(error) from error
        if error is not None:
            raise Crashed(repr(error))
        self._requests += future.result() is None
        return future.result()

    def close(self) -> None:
        for future in self._running:
            future.cancel()

    @staticmethod
    def _lost(cause: object) -> LikelihoodError:
        return LikelihoodError(
            f"The BlackBox's executor can run nothing more: {cause}. Start a new one and run "
            "again; with a checkpoint, nothing is lost. workers=N replaces dead workers by itself."
        )
