"""What runs beside the user's function, here or in a worker. It imports no JAX, to start fast."""

import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Batch = dict[str, np.ndarray]  # with the points on the leading axis


class Failure(NamedTuple):
    """Why a point has no value. It is text, since an exception may not survive the journey."""

    reason: str
    is_misuse: bool = False  # a fault of the function as a whole, which rejecting cannot cure


Outcome = np.ndarray | Failure


class Reply(NamedTuple):
    outcomes: list[Outcome]
    seconds: float


class Job(NamedTuple):
    function: Callable[..., Any]
    data: Any
    vectorized: bool

    def run(self, batch: Batch, count: int, timeout: float | None = None) -> Reply:
        began = time.perf_counter()
        outcomes = (
            self._outcomes(batch, count) if timeout is None else self._timed(batch, count, timeout)
        )
        return Reply(outcomes, time.perf_counter() - began)

    def _outcomes(self, batch: Batch, count: int) -> list[Outcome]:
        if not self.vectorized:
            return [
                self._call({k: v[row].copy() for k, v in batch.items()}) for row in range(count)
            ]
        values = self._call({name: column.copy() for name, column in batch.items()})
        if not isinstance(values, Failure) and values.shape[:1] != (count,):
            reason = f"returned shape {values.shape} for {count} points, but it is vectorized and must return one row a point"
            values = Failure(reason, is_misuse=True)
        return [values] * count if isinstance(values, Failure) else list(values)

    def _call(self, params: dict[str, Any]) -> Outcome:
        try:
            value = self.function(params) if self.data is None else self.function(params, self.data)
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:
                raise
            lines = traceback.format_exception(type(error), error, error.__traceback__.tb_next)  # type: ignore[union-attr]
            return Failure("raised an exception:\n" + "".join(lines).rstrip())
        try:
            if np.asarray(value).dtype.kind in "fiu":
                return np.array(value, float)
        except (TypeError, ValueError):
            pass
        return Failure(f"returned {value!r:.200}, but it must return real numbers", is_misuse=True)

    def _timed(self, batch: Batch, count: int, timeout: float) -> list[Outcome]:
        """A thread cannot be killed, so a call that hangs is left behind."""
        done: list[list[Outcome]] = []
        thread = threading.Thread(
            target=lambda: done.append(self._outcomes(batch, count)), daemon=True
        )
        thread.start()
        thread.join(timeout)
        return done[0] if done else [timed_out(timeout)] * count


def timed_out(timeout: float) -> Failure:
    return Failure(f"did not return within timeout={timeout:g} s")


_MAX_JOBS = 8  # that a borrowed worker remembers
_jobs: dict[str, Job] = {}
_loading = threading.Lock()


def run_remembered(
    token: str, payload: bytes | None, batch: Batch, count: int, timeout: float | None
) -> Reply | None:
    """Run the job that `token` names. None asks for its payload, which this worker lacks."""
    with _loading:
        if token not in _jobs:
            if payload is None:
                return None
            try:
                _jobs[token] = pickle.loads(payload)
            except Exception as error:
                reason = (
                    f"could not be loaded on a worker ({error!r}). Install what it imports there"
                )
                return Reply([Failure(reason, is_misuse=True)] * max(count, 1), 0.0)
            for old in list(_jobs)[:-_MAX_JOBS]:
                del _jobs[old]
        job = _jobs[token]
    return job.run(batch, count, timeout) if count else Reply([], 0.0)


def become_worker(parent: int) -> None:
    """Lead a process group, so that programs which the function starts end with the worker."""
    if not hasattr(os, "setsid"):
        return
    os.setsid()

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=die_with_parent, daemon=True).start()
