"""The user's `multiprocessing.Pool`, which never answers for a dead worker's task."""

import math
import shutil
import sys
import tempfile
import time
import uuid
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import psutil

from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.borrowed_pool import BorrowedPool, lost
from smcdar_jax.evaluation.workers.job import Job
from smcdar_jax.evaluation.workers.pools import Finished

_GRACE_SECONDS = 2.0  # for the answer of a worker that has retired to arrive
_STALL_SECONDS = 30.0  # in which no task begins, after a worker has died


def library_of(pool: Any) -> Any:
    """`multiprocessing` or its fork `multiprocess`, if it is their pool or is built on that."""
    homes = {kind.__module__ for kind in type(pool).__mro__}
    names = [name for name in ("multiprocessing", "multiprocess") if f"{name}.pool" in homes]
    return sys.modules[names[0]] if names and not isinstance(pool, ThreadPool) else None


class _SignedTask(Future[Any]):
    """It writes its worker's process id to a file, so that a death can be traced to it."""

    def __init__(self, pool: Any, signature: Path, call: tuple[Any, ...]) -> None:
        super().__init__()
        self._signature, self._orphaned_since = signature, math.inf
        self.pid: int | None = None
        self._receipt = pool.apply_async(
            worker.run_signed, (str(signature), *call), {}, self._settle, self._settle
        )

    def poll(self) -> None:
        with suppress(OSError, ValueError):  # it has not begun
            self.pid = self.pid or int(self._signature.read_text())
            self._signature.unlink()
        if self.pid and not psutil.pid_exists(self.pid):
            self._orphaned_since = min(self._orphaned_since, time.monotonic())
        if not self.done() and time.monotonic() - self._orphaned_since > _GRACE_SECONDS:
            error = ChildProcessError(f"process {self.pid} has gone")
            self._settle(error)
            # Or the user's `pool.join()` would wait for it. There is no public way to say this.
            with suppress(Exception):
                self._receipt._set(0, (False, error))

    def _settle(self, outcome: Any) -> None:
        with suppress(InvalidStateError):  # it was cancelled, or given up
            (self.set_exception if isinstance(outcome, BaseException) else self.set_result)(outcome)


class ProcessPool(BorrowedPool):
    shares_workers = False

    def __init__(self, job: Job, pool: Any) -> None:
        super().__init__(job, pool)
        self._folder: Path | None = None
        self._workers: dict[int, Any] = {}  # those that have signed, and have not retired
        self._stalled_since = math.inf

    def wait(self, demand: int) -> list[Finished]:
        tasks: list[Any] = list(self._running)
        finished = super().wait(demand)
        for task in tasks:
            task.poll()
        signers = {task.pid for task in tasks if task.pid}
        if signers - self._workers.keys():
            children = library_of(self._executor).active_children()
            self._workers |= {child.pid: child for child in children if child.pid in signers}
            self._workers = {pid: w for pid, w in self._workers.items() if w.exitcode != 0}
        if signers or finished:
            self._stalled_since = math.inf
        else:
            self._check_queue()
        return finished

    def close(self) -> None:
        super().close()
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
        self._folder, self._stalled_since = None, math.inf

    def _send(self, *call: Any) -> Future[Any]:
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix="smcdar-"))
        return _SignedTask(self._executor, self._folder / uuid.uuid4().hex, call)

    def _check_queue(self) -> None:
        """No task has begun. The pool may only be busy with other work."""
        try:
            self._executor.map_async(int, [], 1)  # it runs nothing, and fails if the pool has ended
        except ValueError as error:
            raise lost(error) from error
        if any(process.exitcode for process in self._workers.values()):
            self._stalled_since = min(self._stalled_since, time.monotonic())
        if time.monotonic() - self._stalled_since > _STALL_SECONDS:
            raise lost("a worker died while it held the pool's queue")

    def _is_crash(self, error: BaseException) -> bool:
        return isinstance(error, ChildProcessError)
