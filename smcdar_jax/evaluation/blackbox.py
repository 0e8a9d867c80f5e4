"""A likelihood or surrogate that is any Python function, and where to run it."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from smcdar_jax.errors import SettingsError


@dataclass(frozen=True, eq=False)
class BlackBox:
    """Wraps a function of a dict of NumPy values, which JAX need not be able to trace.

    Args:
        fn: Called as `fn(params)`, or as `fn(params, data)` if the model has data.
        workers: The number of local processes to run it in. 1 runs it in this process.
        executor: A `concurrent.futures` executor or a Dask client to run it on. It stays open.
        vectorized: Whether it takes a batch, with the points on the leading axis of each value.
        timeout: The seconds after which a call counts as failed. Without an executor, this moves
            the function to a worker process, which can be killed.
    """

    fn: Callable[..., Any]
    workers: int = 1
    executor: Any = None
    vectorized: bool = False
    timeout: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise SettingsError(f"BlackBox needs a function, not a {type(self.fn).__name__}.")
        workers, timeout = self.workers, self.timeout
        if isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1:
            raise SettingsError(f"workers must be a whole number from 1 up, not {workers!r}.")
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout < 1e9):
            raise SettingsError(f"timeout must be None or seconds above 0, not {timeout!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise SettingsError(
                "executor must be a concurrent.futures executor or a dask.distributed.Client, but "
                f"it is a {type(self.executor).__name__}. For a Dask cluster, pass Client(cluster)."
            )
        if self.executor is not None and workers != 1:
            raise SettingsError("Pass workers or executor, not both: an executor has its own.")

    def __call__(self, *arguments: Any) -> Any:
        return self.fn(*arguments)
