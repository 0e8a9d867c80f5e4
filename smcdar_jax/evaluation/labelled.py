"""Arrays by name, from the forms in which people hold a batch of them."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.evaluation.layout import Field, Layout

BARE = "output"  # the label of an array that has no name
_LABEL = re.compile(r"(.*?)\s*((?:\[\s*\d+\s*(?:[,;]\s*\d+\s*)*\])*)", re.DOTALL)


def as_arrays(given: Any, what: str) -> dict[str, np.ndarray]:
    """Each has a row for every run. A lone array has the name ""."""
    if hasattr(given, "columns"):
        if all(isinstance(label, int | np.integer) for label in given.columns):
            is_numbered = sorted(given.columns) == list(range(len(given.columns)))
            return {"": _numbers(given.sort_index(axis=1) if is_numbered else given, what)}
        labels = [str(label) for label in given.columns]
        if len(set(labels)) < len(labels):
            raise InputError(f"{what} has two columns of one name. Rename or remove one.")
        return gathered(dict(zip(labels, _numbers(given, what).T, strict=True)), what)
    if isinstance(given, list | tuple) and given and all(hasattr(each, "iloc") for each in given):
        return as_arrays(_aligned(given, what), what)
    if (
        isinstance(given, list | tuple)
        and given
        and all(isinstance(each, Mapping) for each in given)
    ):
        if any(each.keys() != given[0].keys() for each in given):
            raise InputError(f"The dicts in {what} have different names. Give each run the same.")
        given = {name: [each[name] for each in given] for name in given[0]}
    named = given if isinstance(given, Mapping) else {"": given}
    arrays = {str(name): _numbers(values, what) for name, values in named.items()}
    if len({each.shape[:1] for each in arrays.values()}) != 1 or not all(
        a.ndim for a in arrays.values()
    ):
        shapes = [each.shape for each in arrays.values()]
        raise InputError(f"{what} has shapes {shapes}. Each array must have one row for every run.")
    return arrays


def _aligned(runs: Sequence[Any], what: str) -> Any:
    """From a Series or a table for each run. Labels such as "output[3]" say where a value goes."""
    first = runs[0].index
    if any(set(each.index) != set(first) for each in runs):
        raise InputError(f"The runs in {what} have different labels. Give each the same.")
    values = [
        _numbers(each if each.index.equals(first) else each.loc[first], what) for each in runs
    ]
    is_placed = set(first) == set(range(len(first))) or any(str(n).endswith("]") for n in first)
    if runs[0].ndim > 1 or not is_placed:
        return values
    import pandas as pd

    return pd.DataFrame(values, columns=first)


def gathered(columns: Mapping[str, np.ndarray], what: str) -> dict[str, np.ndarray]:
    """Columns such as "flow[0]" and "flow[1]" make one array, in whatever order they come."""
    parts: dict[str, dict[tuple[int, ...], np.ndarray]] = defaultdict(dict)
    for label, column in columns.items():
        match = _LABEL.fullmatch(label.strip())
        assert match is not None
        index = tuple(map(int, re.findall(r"\d+", match[2])))
        if index in parts[match[1]]:
            raise InputError(f"{what} has two columns for {label.strip()}. Rename or remove one.")
        parts[match[1]][index] = column
    arrays = {}
    for name, own in parts.items():
        shape = tuple(max(axis) + 1 for axis in zip(*own, strict=False))
        if len(set(map(len, own))) > 1 or math.prod(shape) != len(own):
            raise InputError(
                f"The columns of {name} in {what} do not fill an array. Number them from 0, as in "
                f"{name}[0], with none left out."
            )
        arrays[name] = np.stack([own[index] for index in np.ndindex(shape)], axis=1).reshape(
            -1, *shape
        )
    return {"": arrays[BARE]} if list(arrays) == [BARE] else arrays


def packed(arrays: Mapping[str, np.ndarray]) -> tuple[Layout, np.ndarray]:
    """As a forward model's evaluator gives them."""
    ordered = sorted(arrays.items())
    rows = np.hstack([each.reshape(len(each), math.prod(each.shape[1:])) for _, each in ordered])
    return [Field(name, list(each.shape[1:])) for name, each in ordered], rows


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        if hasattr(values, "to_numpy") and hasattr(values, "isna"):
            return values.to_numpy(float, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.ma.filled(np.ma.array(values, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be real numbers, of one shape for every run ({error})."
        ) from None
