"""Worker processes of our own, each replaced when it dies or overruns the timeout.

They are loky's processes without its executor, in which one death breaks every pending call.
"""

import math
import os
import signal
import time
from contextlib import suppress
from multiprocessing import current_process
from multiprocessing.connection import wait
from multiprocessing.util import Finalize
from typing import Any

from loky import cpu_count
from loky.backend import get_context

from smcdar_jax.errors import LikelihoodError, ModelError, SettingsError
from smcdar_jax.evaluation.workers import worker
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
    def __init__(self, target: Any, environment: dict[str, str]) -> None:
        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=target, args=(theirs,), env=environment)
        with theirs:
            self.process.start()
        self.pid: int = self.process.pid
        self.has_payload = self.is_ready = False
        self.task: Task | None = None
        self.deadline = time.monotonic() + _START_SECONDS

    def kill(self, family: list[Any] | None = None) -> None:
        if self.process.is_alive():
            family = [*worker.family(self.pid), *(family or [])]
        worker.kill_family(self.pid, family or [])
        self.connection.close()
        self.process.join()

    def cause_of_death(self) -> str:
        code = self.process.exitcode
        return f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"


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
        self._environment = _thread_limits(max(cpu_count() // size, 1))
        self._workers: list[_Child] = []
        self._guards: list[_Child] = []  # one, while there are workers
        self._failed_starts = 0
        # At exit, multiprocessing would wait for ever for the workers of a pool left open.
        Finalize(self, _end_all, (self._workers, self._guards), exitpriority=10)

    def has_room(self) -> bool:
        return self._idle() is not None

    def submit(self, task: Task) -> None:
        child = self._idle()
        assert child is not None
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
        _end_all(self._workers, self._guards)

    def _idle(self) -> _Child | None:
        return next((c for c in self._workers if c.is_ready and c.task is None), None)

    def _start(self) -> None:
        try:
            if not self._guards:
                self._guards.append(_Child(worker.guard, _thread_limits(1)))
            self._workers.append(_Child(worker.serve, self._environment))
        except OSError as error:
            raise LikelihoodError(
                f"Worker {len(self._workers) + 1} of {self.size} cannot be started ({error}). Ask "
                "for fewer workers."
            ) from error
        self._tell_guard()

    def _tell_guard(self) -> None:
        with suppress(OSError):
            self._guards[0].connection.send([child.pid for child in self._workers])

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
        child.kill()
        self._workers.remove(child)
        self._tell_guard()
        self._failed_starts += not child.is_ready
        if self._failed_starts > self.size + 1:
            raise LikelihoodError(
                "The BlackBox's workers die or hang before their first call "
                f"({child.cause_of_death()}). Look at what the function's module does on import, "
                "and at the memory that this many copies of it and its data need."
            )
        return Crash(child.cause_of_death())


def _end_all(workers: list[_Child], guards: list[_Child]) -> None:
    idle = [child for child in workers if child.is_ready and child.task is None]
    families = {child: worker.family(child.pid) for child in idle}
    try:
        for child in workers:
            if child in idle:
                child.connection.close()
            else:
                child.kill()
        end = time.monotonic() + _EXIT_SECONDS
        while any(child.process.is_alive() for child in idle) and time.monotonic() < end:
            time.sleep(0.005)
    finally:
        for child in [*workers, *guards]:
            child.kill(families.get(child))
        workers.clear()
        guards.clear()


def _thread_limits(threads: int) -> dict[str, str]:
    """A worker's share of the cores, unless the user asked for fewer."""
    asked = {name: os.environ.get(name, "") for name in _THREAD_VARIABLES}
    return {
        name: text if text.isdecimal() and 0 < int(text) < threads else str(threads)
        for name, text in asked.items()
    }
