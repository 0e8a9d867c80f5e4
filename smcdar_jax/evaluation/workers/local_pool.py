"""Worker processes of our own, each replaced when it dies or overruns the timeout.

They are loky's processes without its executor. In that, one death breaks every pending call, a
death in the middle of a reply hangs it for ever, and a call costs several times as much.
"""

import atexit
import math
import os
import signal
import time
from contextlib import ExitStack, suppress
from multiprocessing import Pipe, current_process
from multiprocessing.connection import wait

from loky import cpu_count
from loky.backend import get_context

from smcdar_jax.errors import LikelihoodError, ModelError, SettingsError
from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.family import kill_family, new_mark, watched
from smcdar_jax.evaluation.workers.job import Failure, Job, Reply
from smcdar_jax.evaluation.workers.pools import POLL_SECONDS, Crash, Finished, Task, pickled

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_START_SECONDS = 600.0  # imports from a busy network drive can take minutes
_EXIT_SECONDS = 1.0  # for idle workers to run their exit handlers


class _Child:
    def __init__(self, environment: dict[str, str]) -> None:
        self.mark = new_mark()
        self.connection, theirs = Pipe()
        self.process = get_context("loky").Process(
            target=worker.serve, args=(theirs,), env=environment | {self.mark: "1"}
        )
        with theirs:
            self.process.start()
        self.has_payload = self.is_ready = False
        self.task: Task | None = None
        self.deadline = time.monotonic() + _START_SECONDS

    @property
    def is_idle(self) -> bool:
        return self.is_ready and self.task is None


class LocalPool:
    """Workers start when there is work for them, and get none until they have loaded the job."""

    is_remote = shares_workers = False

    def __init__(self, job: Job, size: int) -> None:
        if current_process().daemon:
            raise SettingsError(
                "A daemonic process, such as a worker of multiprocessing.Pool, cannot start "
                "workers. Leave out the BlackBox's workers and timeout, or pass an executor."
            )
        self.size, self._job, self._payload = size, job, pickled(job)
        self._mark = new_mark()
        self._environment = _thread_limits(max(cpu_count() // size, 1)) | {self._mark: "1"}
        self._workers: list[_Child] = []
        self._watch: ExitStack | None = None  # from the first worker until `close`
        self._failed_starts = 0

    def has_room(self) -> bool:
        return any(child.is_idle for child in self._workers)

    def submit(self, task: Task) -> None:
        child = next(child for child in self._workers if child.is_idle)
        child.task, child.deadline = task, time.monotonic() + (self._job.timeout or math.inf)
        with suppress(OSError):  # `wait` will find it dead
            child.connection.send(task.arguments)

    def wait(self, demand: int) -> list[Finished]:
        unoccupied = sum(child.task is None for child in self._workers)
        for _ in range(min(self.size - len(self._workers), demand - unoccupied)):
            self._start()
        speaking = wait([child.connection for child in self._workers], POLL_SECONDS)
        finished: list[Finished] = []
        for child in list(self._workers):
            task = child.task
            outcome = self._hear(child) if child.connection in speaking else self._check(child)
            if task is not None and outcome is not None:
                finished.append((task, outcome))
        return finished

    def close(self) -> None:
        if self._watch is None:
            return
        atexit.unregister(self.close)
        with self._watch:
            leaders, workers, self._workers, self._watch = self._pids(), self._workers, [], None
            for child in workers:
                child.connection.close()
            end = time.monotonic() + _EXIT_SECONDS
            for child in workers:
                child.process.join(max(end - time.monotonic(), 0) if child.is_idle else 0)
            kill_family(self._mark, leaders)
            for child in workers:
                child.process.join()

    def _pids(self) -> list[int]:
        return [child.process.pid for child in self._workers]

    def _start(self) -> None:
        try:
            if self._watch is None:
                self._watch = ExitStack()
                self._tell_watcher = self._watch.enter_context(watched(self._mark))
                atexit.register(self.close)  # or multiprocessing would wait for the workers
            self._workers.append(_Child(self._environment))
        except OSError as error:
            raise LikelihoodError(
                f"Worker {len(self._workers) + 1} of {self.size} cannot be started ({error}). Ask "
                "for fewer workers."
            ) from error
        self._tell_watcher(self._pids())

    def _hear(self, child: _Child) -> Reply | Crash | None:
        try:
            message = child.connection.recv()
            if not child.has_payload:
                child.connection.send_bytes(self._payload)
                child.has_payload = True
                return None
        except (EOFError, OSError):
            child.process.join(0.1)  # so that the cause is its own, and not our kill
            return self._bury(child)
        if isinstance(message, Failure):
            raise ModelError(f"The BlackBox's function {message.reason}")
        if not child.is_ready:
            child.is_ready, self._failed_starts = True, 0
        child.task, child.deadline = None, math.inf
        return message

    def _check(self, child: _Child) -> Reply | Crash | None:
        # A process that the function forked keeps a dead worker's line open.
        if not child.process.is_alive():
            return self._bury(child)
        if time.monotonic() < child.deadline or child.connection.poll():
            return None
        self._bury(child)
        return None if child.task is None else self._job.timed_out()

    def _bury(self, child: _Child) -> Crash:
        kill_family(child.mark, [child.process.pid])
        child.connection.close()
        child.process.join()
        self._workers.remove(child)
        self._tell_watcher(self._pids())
        code = child.process.exitcode
        cause = f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        self._failed_starts += not child.is_ready
        if self._failed_starts > self.size + 1:
            raise LikelihoodError(
                f"The BlackBox's workers die or hang before their first call ({cause}). Look at "
                "what the function's module does on import, and at the memory that this many "
                "copies of it and its data need."
            )
        return Crash(cause)


def _thread_limits(threads: int) -> dict[str, str]:
    """A worker's share of the cores, unless the user asked for fewer."""
    asked = {name: os.environ.get(name, "") for name in _THREAD_VARIABLES}
    return {
        name: text if text.isdecimal() and 0 < int(text) < threads else str(threads)
        for name, text in asked.items()
    }
