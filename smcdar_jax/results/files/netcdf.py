"""Saved results: netCDF-4 files with the draws in the root group.

The variables and plain attributes serve any reader. The attribute `smcdar_record` holds, as JSON,
what netCDF cannot: exact names, their order, types, settings and integers of any size.
"""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.results.files.datasets import (
    DRAW_DIMENSIONS,
    draws_dataset,
    restore,
    result_attributes,
)
from smcdar_jax.results.files.output import as_path, check_writable, write_atomically
from smcdar_jax.results.files.result_record import from_record, to_record
from smcdar_jax.results.records import RunRecord
from smcdar_jax.results.reporting.summary import stages_frame

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
# Groups of plain arrays, and how their keys begin.
_TABLES = {"evaluations": ("kept_", "output_codes"), "optima": ("optima_",)}
_SAMPLE_STATS = {"log_likelihood": "total_log_likelihood", "families": "family"}
_GROUPS = ("sample_stats", "stages", "surrogate_fit", *_TABLES)
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(result: RunRecord, path: str | os.PathLike[str]) -> None:
    """Write the result, replacing any file at the path only once the new one is whole."""
    check_writable(path)
    # Built in memory, because HDF5 does not recover cleanly from a full disk.
    buffer = io.BytesIO()
    for index, (group, dataset) in enumerate(_datasets(result).items()):
        dataset.to_netcdf(buffer, mode="a" if index else "w", group=group, engine="h5netcdf")
    write_atomically(path, buffer.getvalue())


def read(path: str | os.PathLike[str]) -> RunRecord:
    """The record in a file that `save` wrote."""
    import h5py

    try:
        with as_path(path).open("rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise _foreign(path)
            content = _SIGNATURE + file.read()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Give a file that result.save() wrote."
        ) from error
    try:
        with h5py.File(io.BytesIO(content), "r") as stored:
            return _read(stored, path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage with errors of many types
        raise InputError(
            f"{path} is damaged or incomplete ({error}). Copy it or save the result again."
        ) from error


def _datasets(result: RunRecord) -> dict[str, "xr.Dataset"]:
    import xarray as xr

    meta, arrays = to_record(result)
    particles = {name: arrays[f"parameter_{i}"] for i, name in enumerate(meta["parameters"])}
    # Groups share the root's names, and inherit its dimensions.
    root, names = draws_dataset(
        {name: draws[np.newaxis] for name, draws in particles.items()},
        reserved=(*_GROUPS, "stage", "point"),
        like=result,
    )
    places = {f"parameter_{i}": names.get(name) for i, name in enumerate(particles)}
    datasets = {"/": root}
    stats = {key: name for key, name in _SAMPLE_STATS.items() if key in arrays}
    if stats:
        datasets["sample_stats"] = xr.Dataset(
            {name: (DRAW_DIMENSIONS, arrays[key][np.newaxis]) for key, name in stats.items()}
        )
        places |= {key: f"sample_stats/{name}" for key, name in stats.items()}
    if result.stages:
        datasets["stages"] = stages_frame(result.stages, result.status).to_xarray()
    fit = {key.removeprefix("fit_"): v for key, v in arrays.items() if key.startswith("fit_")}
    if fit:
        datasets["surrogate_fit"] = xr.Dataset({name: ("point", v) for name, v in fit.items()})
        places |= {f"fit_{name}": f"surrogate_fit/{name}" for name in fit}
    for group, prefixes in _TABLES.items():
        own = {key: array for key, array in arrays.items() if key.startswith(prefixes)}
        if own:
            stored = {
                key: ([f"{key}_dim_{axis}" for axis in range(array.ndim)], array)
                for key, array in own.items()
                if array.size
            }
            datasets[group] = xr.Dataset(stored)
            places |= {key: f"{group}/{key}" for key in own}
    layout = {
        key: {"variable": places[key], "shape": array.shape, "dtype": array.dtype.name}
        for key, array in arrays.items()
    }
    record = json.dumps({"result": meta, "arrays": layout})
    root.attrs = result_attributes(result) | {
        "smcdar_format_version": FORMAT_VERSION,
        # Fixed-length text: other text lives in HDF5's heap, where damage makes a reader hang.
        "smcdar_record": np.array(record, dtype="S"),
        "smcdar_checksum": np.array(_checksum(record, arrays), dtype="S"),
    }
    return datasets


def _read(stored: Any, path: str | os.PathLike[str]) -> RunRecord:
    if "smcdar_format_version" not in stored.attrs:
        raise _foreign(path)
    version = _attribute(stored, "smcdar_format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this release reads. Upgrade smcdar-jax, or open it with xarray.open_dataset."
        )
    text = _attribute(stored, "smcdar_record")
    record, arrays = json.loads(text), {}
    for key, entry in record["arrays"].items():
        shape, dtype = entry["shape"], np.dtype(entry["dtype"])
        if 0 in shape:
            arrays[key] = np.empty(shape, dtype)
        else:
            arrays[key] = restore(stored[entry["variable"]][...], dtype).reshape(shape)
    if _checksum(text, arrays) != _attribute(stored, "smcdar_checksum"):
        raise ValueError("its contents do not match their checksum")
    return from_record(record["result"], arrays)


def _attribute(stored: Any, name: str) -> Any:
    value = np.asarray(stored.attrs[name]).item()
    return value.decode() if isinstance(value, bytes) else value


def _checksum(record: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(record.encode())
    for array in arrays.values():
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _foreign(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"{path} is not a saved result. Give a file that result.save() wrote; to resume a "
        "checkpoint, pass it to sample(model, checkpoint=path)."
    )
