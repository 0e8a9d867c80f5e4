"""The files that a command writes: checked before the run, and written after it."""

import io
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from smcdar_jax.errors import CheckpointError, InputError
from smcdar_jax.results.files.output import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp")
# A netCDF file under one of these names would mislead, and could replace the user's data.
_NOT_NETCDF = (".csv", ".tsv", ".txt", ".json", ".xlsx", ".npy", ".py", ".png", ".pdf", ".svg")


def check_paths(source: str | None, targets: Mapping[str, str | None]) -> None:
    """Refuse targets, by flag, that cannot be written or that would overwrite another file."""
    given = {flag: path for flag, path in targets.items() if path is not None}
    for flag, path in given.items():
        if path == "-":
            raise InputError(f"{flag} needs a file's name. For standard output, use --json.")
        if source is not None and _is_same(source, path):
            raise InputError(f"{flag} {path} would overwrite the input. Choose another path.")
        try:
            check_writable(path)
        except InputError as error:
            raise (CheckpointError(error) if flag == "--checkpoint" else error) from None
    for (flag, path), (other_flag, other) in combinations(given.items(), 2):
        if _is_same(path, other):
            raise InputError(f"{flag} and {other_flag} are both {path}. Give each its own file.")
    if "--plot" in given and _picture_format(given["--plot"]) not in _PICTURES:
        raise InputError(f"--plot {given['--plot']}: end it in one of .{', .'.join(_PICTURES)}.")
    if Path(given.get("--output", "")).suffix.lower() in _NOT_NETCDF:
        raise InputError(
            f"--output writes netCDF, which does not suit the name {given['--output']}. Give one "
            "such as result.nc. For JSON, redirect the output of --json."
        )


def _is_same(first: str, second: str) -> bool:
    first, second = os.path.expanduser(first), os.path.expanduser(second)
    with suppress(OSError, ValueError):
        return os.path.samestat(os.fstat(0) if first == "-" else os.stat(first), os.stat(second))
    return os.path.realpath(first) == os.path.realpath(second)


def _picture_format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".") or "png"


def save_plot(draw: Callable[[], "Figure"], path: str) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")  # a batch job has no display
    figure, picture = draw(), io.BytesIO()
    try:
        figure.savefig(picture, format=_picture_format(path), dpi=150)
    finally:
        plt.close(figure)
    write_atomically(path, picture.getvalue())
