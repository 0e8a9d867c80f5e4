"""A submitit job that the cluster stops. Its signal handlers raise inside the user's function."""

import signal
import threading
from typing import Any

from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.job import Reply


def run_preemptible(call: Any) -> Reply | None:
    """Whatever the function made of a stop is dropped, since its programs were signalled too.

    The job exits if submitit has queued it again. If not, an empty reply asks for another.
    """
    handlers: dict[Any, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for number in signal.valid_signals() - {signal.SIGCONT}:
            if str(getattr(signal.getsignal(number), "__module__", "")).startswith("submitit."):
                handlers[number] = signal.getsignal(number)
    heard: list[int] = []
    exits: list[SystemExit] = []

    def hear(number: int, frame: Any) -> None:
        heard.append(number)
        try:
            handlers[number](number, frame)
        except SystemExit as request:
            exits.append(request)
            raise

    try:
        for number in handlers:
            signal.signal(number, hear)
        reply = worker.run_remembered(call)
    except Exception:
        if not heard:
            raise
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if exits:
        raise exits[0]
    return Reply([]) if heard else reply
