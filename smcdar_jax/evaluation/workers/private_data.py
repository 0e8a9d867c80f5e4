"""A model's data, in a form that one call of a black box cannot change for the next."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

# Copying more than this for each call would take over 0.1 ms or so.
_COPIED_BYTES, _COPIED_LEAVES = 2**20, 256


class PrivateData:
    """Small data are copied for each call. Large data are shared, with read-only arrays."""

    def __init__(self, data: Any) -> None:
        self._data = _map_leaves(_on_host, data)
        sizes: list[int] = []
        _map_leaves(lambda leaf: sizes.append(_bytes(leaf)), self._data)
        self._is_small = len(sizes) <= _COPIED_LEAVES and sum(sizes) <= _COPIED_BYTES

    def for_one_call(self) -> Any:
        return _map_leaves(_copied, self._data) if self._is_small else self._shared

    @cached_property
    def _shared(self) -> Any:  # made where it is used, since pickling may drop the flag
        return _map_leaves(_read_only, self._data)


def _map_leaves(function: Callable[[Any], Any], data: Any) -> Any:
    """Rebuild nested dicts, lists and tuples. Any other object is a leaf."""
    kind = type(data)
    if kind is dict:
        return {name: _map_leaves(function, value) for name, value in data.items()}
    if kind is list or kind is tuple:
        return kind([_map_leaves(function, value) for value in data])
    if isinstance(data, tuple) and hasattr(kind, "_make"):
        return kind._make(_map_leaves(function, value) for value in data)
    return function(data)


def _on_host(leaf: Any) -> Any:
    """A JAX array as NumPy's, or each worker would import JAX and claim a device."""
    jax = sys.modules.get("jax")
    is_array = jax is not None and isinstance(leaf, jax.Array)
    return np.asarray(leaf) if is_array and isinstance(leaf.dtype, np.dtype) else leaf


def _is_table(leaf: Any) -> bool:
    return type(leaf).__module__.startswith("pandas") and hasattr(leaf, "iloc")


def _bytes(leaf: Any) -> int:
    if isinstance(leaf, np.ndarray):
        return leaf.nbytes
    return 8 * leaf.size if _is_table(leaf) else 0


def _copied(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf.copy("K")
    return leaf.copy() if _is_table(leaf) else leaf


def _read_only(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        view = leaf.view()
        view.flags.writeable = False
        return view
    return leaf.copy() if _is_table(leaf) else leaf
