"""A Result as JSON values and plain arrays, and back."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.codec_gaps import Gaps
from smcdar_jax.evaluation.layout import Field
from smcdar_jax.results.records import (
    Climbs,
    EmulationTest,
    KeptEvaluations,
    RunRecord,
    Stage,
    SurrogateFit,
)


def to_record(result: RunRecord) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split a result. The arrays' keys are identifiers, whatever the parameters are called."""
    meta = _encode_numbers(result) | {
        "status": result.status,
        "method": result.method,
        "settings": json.loads(json.dumps(result.settings, default=lambda value: value.tolist())),
        "diagnostics": list(result.diagnostics),
        "notes": list(result.notes),
        "gradient_fault": result.gradient_fault,
        "parameters": list(result.particles),
        "stages": [_encode_numbers(stage) for stage in result.stages],
        "periods": result.periods,
        "dims": result.dims,
        "coords": result.coords,
        "emulation_test": result.emulation_test and _encode_numbers(result.emulation_test),
    }
    arrays: dict[str, Any] = {f"parameter_{i}": v for i, v in enumerate(result.particles.values())}
    arrays["log_likelihood"] = result.log_likelihood
    arrays["families"] = result.families
    arrays["output_codes"] = result.output_codes
    if result.evaluations is not None:
        meta["evaluations"], kept = evaluations_to_record(result.evaluations)
        arrays |= {f"kept_{name}": value for name, value in kept.items()}
    climbs = result.climbs
    if climbs is not None:
        meta["climbs"] = {"parameters": list(climbs.parameters), "num_at_best": climbs.num_at_best}
        arrays |= {f"optima_parameter_{i}": v for i, v in enumerate(climbs.parameters.values())}
        arrays["optima_log_likelihood"] = climbs.log_likelihood
        arrays["optima_num_climbs"] = climbs.num_climbs
    if result.surrogate_fit is not None:
        arrays |= {f"fit_{name}": value for name, value in vars(result.surrogate_fit).items()}
    return meta, {key: np.asarray(value) for key, value in arrays.items() if value is not None}


def from_record(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> RunRecord:
    """The result that `to_record` split."""
    fit: dict[str, Any] = {f.name: arrays.get(f"fit_{f.name}") for f in fields(SurrogateFit)}
    kept = {key.removeprefix("kept_"): v for key, v in arrays.items() if key.startswith("kept_")}
    test = meta.get("emulation_test")
    return RunRecord(
        particles={name: arrays[f"parameter_{i}"] for i, name in enumerate(meta["parameters"])},
        status=meta["status"],
        method=meta["method"],
        settings=meta["settings"],
        diagnostics=tuple(meta["diagnostics"]),
        notes=tuple(meta.get("notes", ())),
        gradient_fault=meta.get("gradient_fault", ""),
        stages=tuple(Stage(**_decode_numbers(Stage, stage)) for stage in meta["stages"]),
        log_likelihood=arrays.get("log_likelihood"),
        families=arrays.get("families"),
        surrogate_fit=None if fit["full"] is None else SurrogateFit(**fit),
        emulation_test=test and EmulationTest(**_decode_numbers(EmulationTest, test)),
        dims=meta.get("dims", {}),
        coords=meta.get("coords", {}),
        periods={label: (low, high) for label, (low, high) in meta.get("periods", {}).items()},
        evaluations=evaluations_from_record(meta.get("evaluations"), kept),
        output_codes=arrays.get("output_codes"),
        climbs=_climbs(meta["climbs"], arrays) if "climbs" in meta else None,
        **_decode_numbers(RunRecord, meta),
    )


def evaluations_to_record(kept: KeptEvaluations) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    meta: dict[str, Any] = {"parameters": list(kept.parameters)}
    arrays: dict[str, Any] = {f"parameter_{i}": v for i, v in enumerate(kept.parameters.values())}
    arrays |= {"log_likelihood": kept.log_likelihood, "output_codes": kept.output_codes}
    codec = kept.codec
    if codec is not None:
        meta |= {"layout": codec.layout, "compression_error": codec.error}
        arrays |= {"basis": codec.basis, "scale": codec.scale}
        if codec.gaps is not None:
            meta["gap_column"], arrays["gaps"] = codec.gaps
    return meta, {key: value for key, value in arrays.items() if value is not None}


def evaluations_from_record(
    meta: Mapping[str, Any] | None, arrays: Mapping[str, np.ndarray]
) -> KeptEvaluations | None:
    if meta is None:
        return None
    codec = None
    if "layout" in meta:
        layout = [Field(*field) for field in meta["layout"]]
        codec = Codec(layout, arrays.get("basis"), arrays.get("scale"), meta["compression_error"])
        if "gap_column" in meta:
            codec = codec._replace(gaps=Gaps(meta["gap_column"], arrays["gaps"]))
    parameters = {name: arrays[f"parameter_{i}"] for i, name in enumerate(meta["parameters"])}
    return KeptEvaluations(parameters, arrays["log_likelihood"], arrays.get("output_codes"), codec)


def _climbs(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Climbs:
    return Climbs(
        {name: arrays[f"optima_parameter_{i}"] for i, name in enumerate(meta["parameters"])},
        arrays["optima_log_likelihood"],
        arrays["optima_num_climbs"],
        meta["num_at_best"],
    )


def _encode_numbers(record: RunRecord | Stage | EmulationTest) -> dict[str, Any]:
    numbers = _decode_numbers(type(record), vars(record))
    # JSON has no NaN or infinity; float() reads them back from text.
    return {
        name: value if isinstance(value, int) or math.isfinite(value) else str(value)
        for name, value in numbers.items()
    }


def _decode_numbers(
    kind: type[RunRecord | Stage | EmulationTest], values: Mapping[str, Any]
) -> dict[str, Any]:
    """A field that is absent keeps its default, so older records stay readable."""
    return {
        field.name: (int if field.type is int else float)(values[field.name])
        for field in fields(kind)
        if field.type in (int, float) and field.name in values
    }
