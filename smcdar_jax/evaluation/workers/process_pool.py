"""The user's `multiprocessing.Pool`, which never answers for a dead worker's task."""

import math
import shutil
import tempfile
import time
import uuid
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import psutil

from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.borrowed_pool import BorrowedPool, lost, size_of
from smcdar_jax.evaluation.workers.job import Job
from smcdar_jax.evaluation.workers.pools import Finished

_GRACE_SECONDS = 2.0  # for the answer of a worker that has retired to arrive
_STALL_SECONDS = 30.0  # in which no task begins, after a worker has died


def is_process_pool(pool: Any) -> bool:
    """Whether it is the standard one, its fork `multiprocess`, or built on either."""
    homes = {kind.__module__ for kind in type(pool).__mro__}
    is_pool = not homes.isdisjoint({"multiprocessing.pool", "multiprocess.pool"})
    return is_pool and not isinstance(pool, ThreadPool)


class _Executor:
    """Each task signs a file with its worker's process id, so that a death can be traced to it."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._folder: Path | None = None
        self._tasks: dict[Future[Any], tuple[Path, Any]] = {}
        self._orphaned_since: dict[Future[Any], float] = {}
        self._workers: set[int] = set()
        self._stalled_since = math.inf

    def submit(self, *call: Any) -> Future[Any]:
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="smcdar-"))
        future, signature = Future[Any](), self._folder / uuid.uuid4().hex
        answer, fail = (partial(_settle, how) for how in (future.set_result, future.set_exception))
        receipt = self._pool.apply_async(
            worker.run_signed, (str(signature), *call), {}, answer, fail
        )
        self._tasks[future] = signature, receipt
        return future

    def watch(self) -> None:
        """Fail the tasks whose workers have died."""
        now, is_working = time.monotonic(), False
        for future, (signature, receipt) in list(self._tasks.items()):
            pid = _signer(signature)
            self._workers.update([pid] if pid else [])
            is_working |= pid is not None or future.done()
            if pid and not future.done() and not psutil.pid_exists(pid):
                if now - self._orphaned_since.setdefault(future, now) > _GRACE_SECONDS:
                    _give_up(future, receipt, ChildProcessError(f"process {pid} has gone"))
            elif future.done():
                signature.unlink(missing_ok=True)
                del self._tasks[future]
        if self._tasks and getattr(self._pool, "_state", None) == "TERMINATE":
            raise lost("the pool was terminated")
        retires = getattr(self._pool, "_maxtasksperchild", None)
        if is_working or retires or not self._tasks or all(map(psutil.pid_exists, self._workers)):
            self._stalled_since = math.inf
        elif now - (since := min(self._stalled_since, now)) > _STALL_SECONDS:
            raise lost("a worker died while it held the pool's queue")
        else:
            self._stalled_since = since

    def close(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
        self._folder, self._tasks, self._orphaned_since = None, {}, {}


class ProcessPool(BorrowedPool):
    shares_workers = False

    def __init__(self, job: Job, pool: Any) -> None:
        super().__init__(job, _Executor(pool))
        self.size = size_of(pool)

    def wait(self, demand: int) -> list[Finished]:
        finished = super().wait(demand)
        self._executor.watch()
        return finished

    def close(self) -> None:
        super().close()
        self._executor.close()

    def _is_crash(self, error: BaseException) -> bool:
        return isinstance(error, ChildProcessError)


def _signer(signature: Path) -> int | None:
    try:
        return int(signature.read_text())
    except (OSError, ValueError):
        return None


def _settle(how: Any, outcome: Any) -> None:
    with suppress(InvalidStateError):  # it was cancelled, or given up
        how(outcome)


def _give_up(future: Future[Any], receipt: Any, error: Exception) -> None:
    _settle(future.set_exception, error)
    with suppress(Exception):  # or the user's `pool.join()` would wait for it too
        receipt._set(0, (False, error))
