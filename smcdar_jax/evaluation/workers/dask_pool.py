"""The user's Dask cluster, whose workers come and go."""

import asyncio
import logging
import math
import time
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any

from distributed import KilledWorker, WorkerPlugin

from smcdar_jax.evaluation.workers import worker
from smcdar_jax.evaluation.workers.borrowed_pool import BorrowedPool, lost
from smcdar_jax.evaluation.workers.job import Job
from smcdar_jax.evaluation.workers.pools import Finished, Task

_COUNT_SECONDS = 1.0
_DEEP_QUEUE = 1024  # tasks
_NOTICE_SECONDS = 30.0
_EMPTY_SECONDS = 3600.0  # a batch queue can take this long to provide a worker


class _Delivery(WorkerPlugin):
    """The scheduler gives a plugin once to each worker, also to those that join later."""

    def __init__(self, token: str, payload: bytes) -> None:
        self.token, self.payload = token, payload

    def setup(self, *_: Any, **__: Any) -> None:
        worker.deposit(self.token, self.payload)

    def teardown(self, *_: Any, **__: Any) -> None:
        worker.forget(self.token)


async def _value_of(remote: Any) -> Any:
    """Dask shares one fetch among a client's futures. Cancelling it would fail all later ones."""

    def tidy(fetch: asyncio.Future[Any]) -> None:
        remote.release()
        if not fetch.cancelled():
            fetch.exception()  # or asyncio would log it as unseen

    fetch = asyncio.ensure_future(remote)
    fetch.add_done_callback(tidy)
    try:
        return await asyncio.shield(fetch)
    except CancelledError:
        raise asyncio.CancelledError from None
    finally:
        if not remote.done():  # this stops the task, and so ends the wait for it
            remote.release()


class DaskPool(BorrowedPool):
    def __init__(self, job: Job, client: Any) -> None:
        super().__init__(job, client)
        self._client, self._plugin_name = client, f"smcdar-{self._token}"
        self.size, self._is_delivered = 1, False
        self._counted, self._empty_since, self._has_told = -math.inf, math.inf, False
        self._is_timed = False

    @property
    def capacity(self) -> int:
        """An adaptive cluster grows with the work that it is shown. Tasks need a timing first."""
        return max(super().capacity, _DEEP_QUEUE * self._is_timed)

    def submit(self, task: Task) -> None:
        if not self._is_delivered:
            self._count_threads()
            self._deliver()
        super().submit(task)

    def wait(self, demand: int) -> list[Finished]:
        finished = super().wait(demand)
        self._is_timed |= any(getattr(outcome, "seconds", 0) for _, outcome in finished)
        if not finished and self._client.status in ("closing", "closed"):
            raise lost("the Dask client is closed")
        if time.monotonic() - self._counted > _COUNT_SECONDS:
            self._count_threads()
        return finished

    def close(self) -> None:
        with suppress(Exception):  # the cluster may be gone, and that has been reported
            super().close()
            if self._is_delivered and self._client.status == "running":
                self._client.sync(
                    self._client.scheduler.unregister_worker_plugin,
                    name=self._plugin_name,
                    callback_timeout=2,  # a worker that is stuck in compiled code never answers
                )
        self._running.clear()
        self._is_delivered, self._empty_since = False, math.inf

    def _send(self, *call: Any) -> Future[Any]:
        """Dask's executor hangs if a value is lost with its worker, and remaking it fails."""
        remote = self._client.submit(*call, pure=False)
        return asyncio.run_coroutine_threadsafe(_value_of(remote), self._client.loop.asyncio_loop)

    def _deliver(self) -> None:
        self._is_delivered = True
        try:
            self._client.register_plugin(_Delivery(self._token, self._payload), self._plugin_name)
        except OSError:  # a worker died meanwhile; any that missed the job will ask for it
            return
        except Exception as error:
            raise lost(error) from error

    def _is_crash(self, error: BaseException) -> bool:
        return isinstance(error, KilledWorker)

    def _count_threads(self) -> None:
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise lost(error) from error
        self.size, self._counted = max(threads, 1), time.monotonic()
        self._empty_since = math.inf if threads else min(self._empty_since, self._counted)
        waited = self._counted - self._empty_since
        if waited > _EMPTY_SECONDS:
            raise lost("it has had no workers for an hour")
        if waited > _NOTICE_SECONDS and not self._has_told:
            logging.getLogger("smcdar_jax").warning(
                "The Dask cluster has no workers. Waiting up to an hour for one."
            )
        self._has_told = waited > _NOTICE_SECONDS
