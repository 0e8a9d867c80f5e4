"""A hash of a model's data, by which a checkpoint knows them. Stored hashes must stay valid."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from smcdar_jax.core.keys import is_key


def data_digest(data: Any) -> str:
    """Of the numbers and text. Other objects show in the likelihood's values."""
    digest = hashlib.sha256()
    for array in _arrays(data):
        if not array.dtype.hasobject:
            digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _arrays(data: Any) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(data, is_leaf=_has_unsortable_keys):
        if _has_unsortable_keys(leaf):
            yield from _arrays(list(leaf.values()))
        elif isinstance(leaf, str | int | float) or hasattr(leaf, "__array__"):
            try:
                yield np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            except (TypeError, ValueError):  # such as an xarray Dataset
                yield from _arrays(list(leaf.values()) if isinstance(leaf, Mapping) else [])


def _has_unsortable_keys(node: Any) -> bool:
    try:
        sorted(node if isinstance(node, dict) else ())
    except TypeError:
        return True
    return False
