"""A model's data, split into arrays that are traced and everything else."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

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
            plain = jax.tree.map(_to_numpy, data, is_leaf=_is_number_list)
            leaves, self._structure = jax.tree.flatten(plain)
        except (TypeError, ValueError):  # such as a dict whose keys cannot be sorted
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


def _to_numpy(leaf: Any) -> Any:
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas and isinstance(leaf, pandas.DataFrame):
        return {name: column.to_numpy() for name, column in leaf.items()}
    if pandas and isinstance(leaf, pandas.Series | pandas.Index):
        return leaf.to_numpy()
    if xarray and isinstance(leaf, xarray.DataArray):
        return leaf.to_numpy()
    return np.asarray(leaf) if _is_number_list(leaf) else leaf
