"""A likelihood or surrogate that is any Python function, and where to run it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from smcdar_jax.errors import SettingsError
from smcdar_jax.limits import MOST_WORKERS


@dataclass(frozen=True, eq=False)
class BlackBox:
    """Wraps a function of a dict of NumPy values, which JAX need not be able to trace.

    Args:
        fn: Called as `fn(params)`, or as `fn(params, data)` if the model has data.
        workers: The number of local processes to run it in. 1 runs it in this process.
        executor: A `concurrent.futures` executor, a Dask client, or any pool with a `map`, to
            run it on. It stays open.
        vectorized: Whether it takes a batch, with the points on the leading axis of each value.
        timeout: The seconds after which a call counts as failed. Without an executor, this moves
            the function to a worker process, which can be killed. On an executor the call is
            abandoned, and runs on.
        batch_size: The most points in a call of a vectorized function. The default is 32 for a
            likelihood and 256 for a surrogate.
        value_and_grad: A log-likelihood's adjoint. It is called as `fn` is, and returns the same
            value and a dict of its gradients by parameter, in natural units.
    """

    fn: Callable[..., Any]
    workers: int = 1
    executor: Any = None
    vectorized: bool = False
    timeout: float | None = None
    batch_size: int | None = None
    value_and_grad: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise SettingsError(f"BlackBox needs a function, not a {type(self.fn).__name__}.")
        if not (self.value_and_grad is None or callable(self.value_and_grad)):
            raise SettingsError(
                f"value_and_grad must be a function, not a {type(self.value_and_grad).__name__}."
            )
        if not _is_count(self.workers):
            raise SettingsError(f"workers must be a whole number from 1 up, not {self.workers!r}.")
        if self.workers > MOST_WORKERS:
            raise SettingsError(
                f"workers is {self.workers:,}, and the limit is {MOST_WORKERS:,}, since each is a "
                "process on this machine. For a cluster, pass an executor."
            )
        if self.vectorized not in (True, False):
            raise SettingsError(f"vectorized must be True or False, not {self.vectorized!r}.")
        check_timeout(self.timeout)
        if self.batch_size is not None and not (self.vectorized and _is_count(self.batch_size)):
            raise SettingsError(
                "batch_size must be None or, with vectorized=True, a whole number from 1 up, not "
                f"{self.batch_size!r}."
            )
        if self.executor is not None:
            self._check_executor()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.fn(*arguments, **keywords)

    def calling(self, fn: Callable[..., Any]) -> "BlackBox":
        """Another function, which runs where this one does."""
        settings = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return BlackBox(fn, **settings)

    def _check_executor(self) -> None:
        can_run = hasattr(self.executor, "submit") or hasattr(self.executor, "map")
        if isinstance(self.executor, type) or not can_run:
            raise SettingsError(
                "executor must be an instance of a concurrent.futures executor, of "
                f"dask.distributed.Client or of a pool with a map, not {self.executor!r:.100}. For "
                "a Dask cluster, pass Client(cluster); for MPI, mpi4py.futures.MPIPoolExecutor()."
            )
        if getattr(self.executor, "asynchronous", False):
            raise SettingsError("executor must not be an asynchronous Dask client.")
        if self.workers != 1:
            raise SettingsError("Pass workers or executor, not both: an executor has its own.")


class Remote(ABC):
    """A black box's function whose values are made by hand, at a price, and may never come."""

    @abstractmethod
    def is_given_up(self, params: Any) -> Any:
        """For each point of a batch, whether it was when the run came to it."""

    @abstractmethod
    def has_come(self, params: Any) -> Any:
        """For each point of a batch, whether it has an answer now."""


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def check_timeout(timeout: Any) -> None:
    if timeout is not None and not _is_duration(timeout):
        raise SettingsError(f"timeout must be None or seconds above 0, not {timeout!r}.")


def _is_duration(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < 1e9
