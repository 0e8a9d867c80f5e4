"""SIGTERM as an exception, so that a run can stop as cleanly as it does on Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(SystemExit):
    """The process was asked to end. Uncaught, it exits with the shell's code for SIGTERM."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


_heard: list[type[BaseException]] = []


@contextmanager
def terminate_on_sigterm() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM, and remember it or a Ctrl-C for `stop_if_interrupted`."""
    if threading.current_thread() is not threading.main_thread():  # it alone hears signals
        yield
        return

    def stop(number: int, _: object) -> None:
        _heard.append(Terminated if number == signal.SIGTERM else KeyboardInterrupt)
        raise _heard[-1]

    previous = {signal.SIGTERM: signal.signal(signal.SIGTERM, stop)}
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        previous[signal.SIGINT] = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _heard.clear()


def stop_if_interrupted() -> None:
    """Raise again what a bare `except:` or a garbage collector's callback swallowed."""
    if _heard and threading.current_thread() is threading.main_thread():
        raise _heard[-1]
