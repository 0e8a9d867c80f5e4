"""A model's data, split into arrays that are traced and everything else."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any, cast

import jax
import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.precision import describe_rounded, is_numeric_array, widen


class SplitData:
    """Arrays, floats, lists of numbers and pandas columns are traced. The rest is fixed."""

    def __init__(self, data: Any) -> None:
        self.given = data
        self._structure: Any
        try:
            leaves, self._structure = jax.tree.flatten(_prepared(data))
        except (TypeError, ValueError):  # such as a container that refuses its new contents
            leaves, self._structure = jax.tree.flatten(data, is_leaf=lambda _: True)
        if any(np.ma.is_masked(leaf) for leaf in leaves if isinstance(leaf, np.ndarray)):
            raise ModelError(
                "data holds a masked array, and JAX would ignore its mask. Pass array.filled(0) "
                "and array.mask separately, or array.compressed()."
            )
        leaves = [np.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        self.rounded = describe_rounded(leaves)
        self._leaves = [widen(leaf) for leaf in leaves]
        self._is_traced = [_is_traced(leaf) for leaf in leaves]
        self.arrays = [
            leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
            for leaf, is_traced in zip(self._leaves, self._is_traced, strict=True)
            if is_traced
        ]

    @property
    def signature(self) -> Hashable:
        """Equal for two data sets if one trace serves both."""
        fixed = tuple(
            None if is_traced else _fingerprint(leaf)
            for leaf, is_traced in zip(self._leaves, self._is_traced, strict=True)
        )
        return self._structure, fixed, tuple((array.shape, array.dtype) for array in self.arrays)

    def with_arrays(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        return self._structure.unflatten(
            next(remaining) if is_traced else leaf
            for leaf, is_traced in zip(self._leaves, self._is_traced, strict=True)
        )

    def concrete(self) -> Any:
        return self._structure.unflatten(self._leaves)


class Columns(dict[Any, Any]):
    """A DataFrame's. Its length is the number of rows, as the frame's is."""

    def __len__(self) -> int:
        return len(next(iter(self.values()), ()))


class _InOrder:
    """Stands for a dict while it is flattened, since JAX would sort its keys."""

    def __init__(self, entries: dict[Any, Any]) -> None:
        self.entries = entries


jax.tree_util.register_pytree_node(
    _InOrder,
    lambda node: (node.entries.values(), tuple(node.entries)),
    lambda keys, values: cast(Any, dict(zip(keys, values, strict=True))),
)
jax.tree_util.register_pytree_node(
    Columns,
    lambda node: (node.values(), tuple(node.keys())),
    lambda keys, values: Columns(zip(keys, values, strict=True)),
)


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _fingerprint(leaf: Any) -> tuple[Any, ...] | _Identity:
    if isinstance(leaf, str | bytes | int | np.generic):
        return type(leaf), leaf
    if isinstance(leaf, np.ndarray):  # text or dates
        return leaf.shape, leaf.dtype, tuple(map(repr, leaf.flat))
    return _Identity(leaf)


def _is_traced(leaf: Any) -> bool:
    # Whole numbers stay fixed, because they serve as shapes and as bounds of loops.
    if isinstance(leaf, np.integer | np.bool_):
        return False
    return isinstance(leaf, float | complex | jax.Array) or is_numeric_array(leaf)


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(item, int | float | np.number) for item in value)
    )


def _prepared(data: Any) -> Any:
    return jax.tree.map(
        _to_numpy, data, is_leaf=lambda node: type(node) is dict or _is_number_list(node)
    )


def _to_numpy(leaf: Any) -> Any:
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if type(leaf) is dict:
        return _InOrder({key: _prepared(value) for key, value in leaf.items()})
    if pandas and isinstance(leaf, pandas.DataFrame):
        return Columns((name, column.to_numpy()) for name, column in leaf.items())
    if pandas and isinstance(leaf, pandas.Series | pandas.Index):
        return leaf.to_numpy()
    if xarray and isinstance(leaf, xarray.DataArray):
        return leaf.to_numpy()
    return np.asarray(leaf) if _is_number_list(leaf) else leaf
