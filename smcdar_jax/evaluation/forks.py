"""JAX hangs in a process that was forked after it started. This imports no JAX."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

SPAWN_ADVICE = (
    'Start the processes with multiprocessing.get_context("spawn"), as in '
    "ProcessPoolExecutor(mp_context=...), or use BlackBox(workers=N)."
)
_FLAGS = ("no_tracing", "no_execution")
_is_broken = False


def is_broken_fork() -> bool:
    return _is_broken


@contextmanager
def jax_disabled() -> Iterator[None]:
    """Make JAX raise at once, where it would wait for threads that the fork left behind."""
    with ExitStack() as contexts:
        for flag in _FLAGS:
            context = getattr(sys.modules["jax"], flag, None)
            if context is not None:
                contexts.enter_context(context(True))
        yield


def is_refusal_of_jax(error: BaseException) -> bool:
    return _is_broken and any(flag in str(error) for flag in _FLAGS)


def _after_fork() -> None:
    global _is_broken
    _is_broken = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
