"""A Result as JSON values and plain arrays, and back."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from smcdar_jax.results.records import RunRecord, Stage, SurrogateFit


def to_record(result: RunRecord) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split a result. The arrays' keys are identifiers, whatever the parameters are called."""
    meta = _encode_numbers(result) | {
        "status": result.status,
        "method": result.method,
        "settings": json.loads(json.dumps(result.settings, default=lambda value: value.tolist())),
        "diagnostics": list(result.diagnostics),
        "parameters": list(result.particles),
        "stages": [_encode_numbers(stage) for stage in result.stages],
    }
    arrays: dict[str, Any] = {f"parameter_{i}": v for i, v in enumerate(result.particles.values())}
    arrays["log_likelihood"] = result.log_likelihood
    if result.surrogate_fit is not None:
        arrays |= {f"fit_{name}": value for name, value in vars(result.surrogate_fit).items()}
    return meta, {key: np.asarray(value) for key, value in arrays.items() if value is not None}


def from_record(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> RunRecord:
    """The result that `to_record` split."""
    fit: dict[str, Any] = {f.name: arrays.get(f"fit_{f.name}") for f in fields(SurrogateFit)}
    return RunRecord(
        particles={name: arrays[f"parameter_{i}"] for i, name in enumerate(meta["parameters"])},
        status=meta["status"],
        method=meta["method"],
        settings=meta["settings"],
        diagnostics=tuple(meta["diagnostics"]),
        stages=tuple(Stage(**_decode_numbers(Stage, stage)) for stage in meta["stages"]),
        log_likelihood=arrays.get("log_likelihood"),
        surrogate_fit=None if fit["full"] is None else SurrogateFit(**fit),
        **_decode_numbers(RunRecord, meta),
    )


def _encode_numbers(record: RunRecord | Stage) -> dict[str, Any]:
    numbers = _decode_numbers(type(record), vars(record))
    # JSON has no NaN or infinity; float() reads them back from text.
    return {
        name: value if isinstance(value, int) or math.isfinite(value) else str(value)
        for name, value in numbers.items()
    }


def _decode_numbers(kind: type[RunRecord | Stage], values: Mapping[str, Any]) -> dict[str, Any]:
    """A field that is absent keeps its default, so older records stay readable."""
    return {
        field.name: (int if field.type is int else float)(values[field.name])
        for field in fields(kind)
        if field.type in (int, float) and field.name in values
    }
