"""What runs in other processes: our workers, and tasks on the user's executor."""

import atexit
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import psutil

from smcdar_jax.evaluation.workers.family import kill
from smcdar_jax.evaluation.workers.job import Batch, Failure, Job, Reply

_MAX_JOBS = 16  # that a borrowed worker remembers


def serve(connection: Connection) -> None:
    """Ask for the job, say when it is loaded, and run tasks until the line closes."""
    _detach(connection)
    # After the function's own exit handlers. Once orphaned, some of these could not be traced.
    atexit.register(lambda: kill(psutil.Process().children(recursive=True)))
    with suppress(EOFError, OSError):
        connection.send(None)
        job = _load(connection.recv_bytes())
        connection.send(job if isinstance(job, Failure) else None)
        while isinstance(job, Job):
            reply = job.run(*connection.recv())
            for stream in (sys.stdout, sys.stderr):  # a killed worker would lose what it printed
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            connection.send(reply)


def _detach(connection: Connection) -> None:
    """Lead a session, out of reach of the terminal's Ctrl-C, which the parent handles."""
    if hasattr(os, "setsid"):
        os.setsid()
        os.set_inheritable(connection.fileno(), False)
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _load(payload: bytes) -> Job | Failure:
    try:
        return pickle.loads(payload)
    except Exception as error:
        reason = f"could not be loaded on a worker ({error!r}). Install what it imports there."
        return Failure(reason, is_misuse=True)


_jobs: dict[str, bytes | Job | Failure] = {}
_loading = threading.Lock()


def deposit(token: str, payload: bytes) -> None:
    """Keep a job for the first task to load, since imports would stall a worker's event loop."""
    _jobs.setdefault(token, payload)
    for old in list(_jobs)[:-_MAX_JOBS]:
        forget(old)


def forget(token: str) -> None:
    _jobs.pop(token, None)


def run_remembered(call: tuple[str, bytes | None, Batch, int, float]) -> Reply | None:
    """Run the job that `token` names. None asks for its payload, which this worker lacks."""
    token, payload, batch, count, seconds = call  # as one, since a `map` passes one argument
    if payload is not None:
        deposit(token, payload)
    with _loading:
        job = _jobs.get(token)
        if isinstance(job, bytes):
            job = _jobs[token] = _load(job)
    if isinstance(job, Job):
        return job.run_borrowed(batch, count, seconds)
    return None if job is None else Reply([job])


def run_signed(signature: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Leave this process's id in a file first. The folder has gone if the task was abandoned."""
    try:
        with open(signature, "w") as file:
            file.write(str(os.getpid()))
    except FileNotFoundError:
        return None
    return function(*arguments)
