"""A future for a job that has to be asked whether it is done, as submitit's do."""

from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from smcdar_jax.errors import SettingsError


class PolledJob(Future[Any]):
    def __init__(self, job: Any) -> None:
        super().__init__()
        if not all(callable(getattr(job, name, None)) for name in ("done", "result")):
            raise SettingsError(
                f"The executor's submit returned a {type(job).__name__}, where a future, or a job "
                "with done() and result(), is needed. Pass a concurrent.futures executor, a Dask "
                "client or a pool with a map."
            )
        self._job = job

    def poll(self) -> None:
        if not self.done() and self._job.done():
            try:
                self.set_result(self._job.result())
            except Exception as error:
                self.set_exception(error)

    def cancel(self) -> bool:
        with suppress(Exception):  # it may have ended, or have no way to be cancelled
            self._job.cancel()
        return super().cancel()
