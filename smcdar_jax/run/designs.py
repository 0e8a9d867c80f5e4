"""Runs that were made elsewhere, for `reuse=`."""

from typing import Any

import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.labelled import as_arrays, packed
from smcdar_jax.evaluation.row_labels import (
    are_positions,
    has_ids,
    in_order_of,
    labels_of,
    without_ids,
)
from smcdar_jax.results.records import KeptEvaluations


class Evaluations:
    """A table of runs to learn from, such as a Latin hypercube. It need not follow the prior.

    They teach the emulator and give the climbs their starts, and never become samples. If both
    tables have labels, as an index or a column "id", their rows are matched by those.

    Args:
        parameters: A DataFrame with columns such as "k" and "rate[0]", or a dict of arrays with a
            row for each run. A forward model needs only those that it reads.
        outputs: A forward model's, with a row for each run: an array, a dict of arrays, a list of
            what it returns, or a DataFrame. A run that failed is all NaN.
        log_likelihood: For any other model, in place of `outputs`. A run that failed is -inf.

    Example:
        >>> import smcdar_jax as smc
        >>> smc.Evaluations({"k": [0.1, 0.5]}, outputs=[[1.0, 0.9], [1.0, 0.6]])
        Evaluations(2 runs)
    """

    def __init__(self, parameters: Any, outputs: Any = None, log_likelihood: Any = None) -> None:
        if (outputs is None) == (log_likelihood is None):
            raise InputError(
                "Evaluations needs either outputs, for a forward model, or log_likelihood."
            )
        what = "outputs" if log_likelihood is None else "log_likelihood"
        parameters, told = _paired(parameters, log_likelihood if outputs is None else outputs, what)
        named = as_arrays(parameters, "parameters")
        if "" in named:
            raise InputError("parameters must have names. Give a DataFrame, or a dict of arrays.")
        layout, rows = packed(as_arrays(told, what))
        if not len(rows) == len(next(iter(named.values()))) > 0:
            raise InputError(
                f"parameters has {len(next(iter(named.values())))} rows and {what} has "
                f"{len(rows)}. Give one of each for every run."
            )
        if outputs is not None:
            is_whole = ~np.isnan(rows).all(axis=1)
            codec, codes = Codec(layout).extended(np.empty((0, 0)), rows, is_whole)
            # Until a misfit has judged them, those with fewer NaNs rank higher.
            values = np.where(is_whole, -np.isnan(rows).mean(axis=1), -np.inf)
            self.kept = KeptEvaluations(named, values, codes, codec, is_design=True)
        elif rows.shape[1] == 1 and not (rows == np.inf).any():
            self.kept = KeptEvaluations(
                named, np.where(np.isnan(rows), -np.inf, rows)[:, 0], is_design=True
            )
        else:
            raise InputError(
                "log_likelihood must have one number for each run, and none may be +inf."
            )

    def __len__(self) -> int:
        return len(self.kept)

    def __repr__(self) -> str:
        return f"Evaluations({len(self):,} runs)"


def _paired(parameters: Any, told: Any, what: str) -> tuple[Any, Any]:
    """With their rows in the same order, and without their ids."""
    first, second = labels_of(parameters), labels_of(told)
    if first is None or second is None or _share_an_index(parameters, told):
        return without_ids(parameters), without_ids(told)
    if are_positions(parameters) and set(first) != set(second):
        return parameters, without_ids(told)
    if are_positions(parameters) and first != second and not has_ids(told):
        raise InputError(
            f"The index of parameters has the numbers from 0, as that of {what} does in another "
            "order, so the rows could go by their labels or by their order. Sort both indexes, or "
            "pass the values by .to_numpy()."
        )
    if len(second) > len(first):
        raise InputError(
            f"parameters has {len(first)} rows and {what} has {len(second)}. Give one of each for "
            "every run."
        )
    return without_ids(parameters), in_order_of(first, told, what, "the labels of parameters")


def _share_an_index(parameters: Any, told: Any) -> bool:
    """As two parts of one table do, whichever has its ids."""
    are_tables = hasattr(parameters, "iloc") and hasattr(told, "iloc")
    is_shared = are_tables and parameters.index.equals(told.index)
    return is_shared and not (has_ids(parameters) and has_ids(told))
