"""Draws as an xarray Dataset, under names that netCDF and ArviZ accept."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax import __version__
from smcdar_jax.results.records import RunRecord, Status
from smcdar_jax.results.reporting.summary import BANNERS, emulation_line
from smcdar_jax.results.reporting.text import printable

if TYPE_CHECKING:
    import xarray as xr

DRAW_DIMENSIONS = ("chain", "draw")
_LONGEST_NAME = 200  # bytes; netCDF allows 256, and dimensions add a suffix


def draws_dataset(
    chains: Mapping[str, np.ndarray], reserved: Iterable[str] = (), like: RunRecord | None = None
) -> tuple["xr.Dataset", dict[str, str]]:
    """Arrays shaped (chain, draw, ...) as a Dataset, and each parameter's name in it.

    Parameters of size zero are left out: to netCDF a length of zero means "unlimited".
    Axes take the names and labels that they have in `like`.
    """
    import xarray as xr

    chains = {name: draws for name, draws in chains.items() if draws.size}
    taken = {*DRAW_DIMENSIONS, *reserved}
    # Names that are already legal come first, so that a renamed one never displaces them.
    names = {name: name for name in chains if name == _legal(name) and name not in taken}
    taken.update(names)
    names |= {name: _claim(_legal(name), taken) for name in chains if name not in names}
    variables = {}
    coordinates: dict[str, np.ndarray] = {}
    shared: dict[tuple[str, int], str] = {}
    for name, draws in chains.items():
        values, inner = _storable(draws), []
        given = dict(enumerate(like.dims.get(name, []) if like else []))
        for axis, size in enumerate(values.shape[2:]):
            dim = given.get(axis)
            if dim is None or shared.get((dim, size)) in inner:
                inner.append(_claim(f"{names[name]}_dim_{axis}", taken))
            else:
                inner.append(shared.get((dim, size)) or _claim(_legal(dim), taken))
                shared[dim, size] = inner[-1]
            labels = like.coords.get(dim, []) if like and dim else []
            coordinates[inner[-1]] = np.array(labels) if len(labels) == size else np.arange(size)
        attributes = {} if names[name] == name else {"long_name": printable(name)}
        variables[names[name]] = ((*DRAW_DIMENSIONS, *inner), values, attributes)
        coordinates = (
            dict(zip(DRAW_DIMENSIONS, map(np.arange, values.shape), strict=False)) | coordinates
        )
    return xr.Dataset(variables, coordinates), names


def restore(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Undo the change of type that `draws_dataset` made."""
    if dtype.kind == "c":
        return np.ascontiguousarray(values).view(dtype)[..., 0]
    return values.astype(dtype)


def common_attributes(status: Status, diagnostics: Iterable[str]) -> dict[str, Any]:
    return {
        "inference_library": "smcdar_jax",
        "inference_library_version": __version__,
        "status": status,
        **({"warning": BANNERS[status]} if status in BANNERS else {}),
        "diagnostics": "\n".join(map(printable, diagnostics)) or "no warnings",
    }


def result_attributes(result: RunRecord) -> dict[str, Any]:
    test = {} if result.emulation_test is None else {"test": emulation_line(result.emulation_test)}
    return common_attributes(result.status, result.diagnostics) | {
        **test,
        "method": printable(result.method),
        "seed": str(result.seed),  # may not fit 64 bits
        "log_evidence": float(result.log_evidence),
        "log_evidence_se": float(result.log_evidence_se),
        "log_evidence_allowance": float(result.log_evidence_allowance),
        "num_full_evaluations": int(result.num_full_evaluations),
        "num_surrogate_evaluations": int(result.num_surrogate_evaluations),
    }


def _storable(draws: np.ndarray) -> np.ndarray:
    """In a type that netCDF has. Complex numbers gain a last axis: real, imaginary."""
    if draws.dtype.kind == "c":
        return np.stack([draws.real, draws.imag], axis=-1)
    wider = {"bool": "int8", "float16": "float32", "bfloat16": "float32"}
    return draws.astype(wider.get(draws.dtype.name, draws.dtype.name), copy=False)


def _legal(name: str) -> str:
    text = unicodedata.normalize("NFC", name)
    text = "".join(c if c.isprintable() and c != "/" else "_" for c in text)
    text = text.encode()[:_LONGEST_NAME].decode(errors="ignore").strip()
    # Names that begin with an underscore are netCDF's own.
    return text if re.match(r"[A-Za-z0-9]|[^\x00-\x7f]", text) else f"parameter{text}"


def _claim(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name
