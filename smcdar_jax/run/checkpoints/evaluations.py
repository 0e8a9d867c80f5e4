"""The evaluations in a checkpoint, in natural units, so that another model can read them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from smcdar_jax.errors import CheckpointError
from smcdar_jax.evaluation.account import find_rows
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.layout import Field, Layout
from smcdar_jax.results.files.result_record import evaluations_from_record, from_record
from smcdar_jax.results.records import KeptEvaluations, RunRecord
from smcdar_jax.run.checkpoints.file import MAGIC, CheckpointFile, Snapshot

JOURNAL = ("position", "values", "failed")  # the arrays of a record of values
GRADIENT_JOURNAL = ("position", "value_and_gradient", "failed")


def announcement(
    position: np.ndarray, parameters: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The journal's record of a batch that is about to run."""
    return {"batch": position} | {f"parameter.{name}": v for name, v in parameters.items()}


def layout_record(layout: Layout) -> dict[str, np.ndarray]:
    """The journal's record of a forward model's outputs, for when the snapshot has none."""
    return {f"output.{name}": np.array(shape, int) for name, shape in layout}


def journal_values(
    snapshot: Snapshot, names: tuple[str, ...] = JOURNAL
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Positions, the evaluator's rows, and whether each call failed."""
    entries = [entry for entry in snapshot.journal if names[1] in entry]
    if not entries:
        return None
    rows = [entry[names[1]].reshape(len(entry["failed"]), -1) for entry in entries]
    width = max(part.shape[1] for part in rows)
    return (
        np.concatenate([entry["position"] for entry in entries]),
        np.concatenate([np.broadcast_to(part, (len(part), width)) for part in rows]),
        np.concatenate([entry["failed"] for entry in entries]),
    )


def stored_result(snapshot: Snapshot) -> RunRecord | None:
    if "result" not in snapshot.meta:
        return None
    return from_record(snapshot.meta["result"], _under("result.", snapshot.arrays))


def is_checkpoint(path: str | os.PathLike[str]) -> bool:
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except (OSError, ValueError):
        return False


def read_evaluations(path: str | os.PathLike[str]) -> KeptEvaluations | RunRecord:
    """It takes no lock: the file is whole at every moment, even while its run goes on."""
    snapshot = CheckpointFile(path).read()
    assert snapshot is not None
    result = stored_result(snapshot)
    if result is not None:
        return result
    kept = evaluations_from_record(snapshot.meta.get("kept"), _under("kept.", snapshot.arrays))
    kept = _with_journal(kept, snapshot)
    if kept is None:
        raise CheckpointError(
            f"The checkpoint {path} holds no evaluations that another run can read. Finish its "
            "own run first, and reuse the result."
        )
    return kept


def _with_journal(kept: KeptEvaluations | None, snapshot: Snapshot) -> KeptEvaluations | None:
    batches = [entry for entry in snapshot.journal if "batch" in entry]
    if not batches or (journal := journal_values(snapshot)) is None:
        return kept
    joined = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    rows, values = find_rows(joined["batch"], journal[0]), journal[1]
    parameters = {name: column[rows] for name, column in _under("parameter.", joined).items()}
    codec = None
    codes = None
    log_likelihood = np.where(values[:, 0] < np.inf, values[:, 0], -np.inf)
    if snapshot.meta["identity"].get("a forward model"):
        shapes = {k: v for entry in snapshot.journal for k, v in _under("output.", entry).items()}
        codec = (
            Codec([Field(k, v.tolist()) for k, v in shapes.items()]) if kept is None else kept.codec
        )
        if codec is None or not codec.layout:
            return kept
        old = np.empty((0, 0)) if kept is None or kept.output_codes is None else kept.output_codes
        codec, codes = codec.extended(old, values, ~np.isnan(values).all(axis=1))
        # Until a misfit has judged them, those with fewer NaNs rank higher.
        log_likelihood = -np.finfo(float).max / (2 - np.isnan(values).mean(axis=1))
        log_likelihood[np.isnan(values).all(axis=1)] = -np.inf
    if kept is not None:
        parameters = {k: np.concatenate([kept.parameters[k], v]) for k, v in parameters.items()}
        log_likelihood = np.append(kept.log_likelihood, log_likelihood)
    return KeptEvaluations(parameters, log_likelihood, codes, codec)


def _under(prefix: str, table: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): v for key, v in table.items() if key.startswith(prefix)}
