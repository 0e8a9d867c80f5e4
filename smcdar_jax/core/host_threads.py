"""Keeping BLAS and OpenMP to one thread where more would only spin."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, for the controller to find)
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Idle BLAS threads spin, and starve JAX and the workers of cores, for no gain at this size."""
    return _controller().limit(limits=1)


def single_threaded(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with one_blas_thread():
            return function(*args, **kwargs)

    return limited
