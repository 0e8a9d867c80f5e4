"""Threads that keep every core busy. One XLA computation on small arrays uses only one."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import jax
from loky import cpu_count

from smcdar_jax.evaluation.compiled.devices import platform

Block = TypeVar("Block")
Value = TypeVar("Value")

_local = threading.local()


def num_threads() -> int:
    """How many blocks to run at once. An accelerator has one queue, and threads do not nest."""
    return 1 if getattr(_local, "busy", False) or platform() != "cpu" else _cores()


def map_blocks(function: Callable[[Block], Value], blocks: Sequence[Block]) -> list[Value]:
    """`[function(block) for block in blocks]` on all cores, with the caller's JAX settings."""
    helpers = min(num_threads(), len(blocks)) - 1
    if helpers < 1:
        return [function(block) for block in blocks]
    results: list[Any] = [None] * len(blocks)
    remaining = iter(range(len(blocks)))

    def work() -> None:
        try:
            for index in remaining:
                results[index] = function(blocks[index])
        finally:
            for _ in remaining:  # after an error or Ctrl-C, leave the others nothing to start
                pass

    task = _as_task(work)
    futures = [_pool().submit(task) for _ in range(helpers)]
    task()  # the caller works too, which saves waking one thread
    for future in futures:
        if not future.cancel():
            future.result()
    return results


def stream_blocks(
    function: Callable[[Block], Value], blocks: Iterable[Block], threads: int
) -> Iterator[tuple[Block, Value]]:
    """Yield each block with its value as it finishes. The caller only waits, so it hears Ctrl-C."""
    if getattr(_local, "busy", False):
        yield from ((block, function(block)) for block in blocks)
        return
    task, remaining = _as_task(function), iter(blocks)
    running: dict[Future[Value], Block] = {}
    while True:
        for block in islice(remaining, threads - len(running)):
            running[_pool().submit(task, block)] = block
        if not running:
            return
        done, _ = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
        # Values first, so that they are saved before an error ends the run.
        for future in sorted(done, key=lambda future: future.exception() is not None):
            yield running.pop(future), future.result()


def _as_task(function: Callable[..., Value]) -> Callable[..., Value]:
    """JAX's contexts are per thread, so carry over those that choose the executable."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    promotion = jax.numpy_rank_promotion.value

    def task(*args: Any) -> Value:
        _local.busy = True
        try:
            with (
                jax.enable_x64(x64),
                jax.default_device(device),
                jax.numpy_rank_promotion(promotion),
            ):
                return function(*args)
        finally:
            _local.busy = False

    return task


@cache
def _cores() -> int:
    return cpu_count()  # loky's count respects affinity and container quotas


def _pool() -> ThreadPoolExecutor:
    return _pool_of(os.getpid())  # threads do not survive a fork


@cache
def _pool_of(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2 * _cores(), thread_name_prefix="smcdar")
