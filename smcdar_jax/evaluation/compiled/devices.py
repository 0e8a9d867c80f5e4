"""Where JAX will run a computation."""

from contextlib import AbstractContextManager
from typing import Any

import jax


def platform() -> str:
    """Such as "cpu" or "gpu". Unlike `jax.default_backend`, it heeds `jax.default_device`."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def available_devices() -> list[Any]:
    """The device that the user chose with `jax.default_device`, or else all of this process's."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def crossing() -> AbstractContextManager[None]:
    """For calls that are meant to take host arrays, which they do faster than `device_put`."""
    return jax.transfer_guard("allow")
