"""A program's folder: what is in it, and a copy in which nothing leads back to it."""

import os
import shutil
import stat
import time
from collections.abc import Collection, Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path, PurePath

from smcdar_jax.errors import SettingsError

_TICK = 4 * 10**9  # nanoseconds: more than a step of any file system's clock


def contents(source: Path, outputs: Collection[str], within: Sequence[str] = ()) -> Iterator[Path]:
    """The paths in it but for the outputs, each folder before its files. Links are followed."""
    here = source.joinpath(*within)
    for name in sorted(os.listdir(here)):
        path, relative = here / name, Path(*within, name)
        if any(matches(relative, pattern) for pattern in outputs):
            continue
        if path.is_symlink():
            if name.startswith(".#"):  # Emacs marks an open file with a link to nothing
                continue
            _check_link(path, [source / parent for parent in relative.parents])
        yield relative
        if path.is_dir():
            yield from contents(source, outputs, relative.parts)


def copy(source: Path, outputs: Collection[str], folder: Path) -> list[Path]:
    """Returns the files. Each is dated in the past, so that any write changes its date."""
    files = {}
    for relative in contents(source, outputs):
        status = (source / relative).stat()
        if stat.S_ISDIR(status.st_mode):
            (folder / relative).mkdir()
            continue
        shutil.copyfile(source / relative, folder / relative)
        (folder / relative).chmod(status.st_mode | stat.S_IWUSR)
        files[relative] = status.st_mtime_ns
    # All move together, since `make` goes by their order.
    shift = 2 * _TICK * any(abs(time.time_ns() - date) < _TICK for date in files.values())
    for relative, date in files.items():
        os.utime(folder / relative, ns=(date - shift, date - shift))
    return list(files)


def matches(path: PurePath, pattern: str) -> bool:
    """Whether it is this path, or fits it as a glob, in which ** is any number of folders."""
    return _matches(path.parts, PurePath(pattern).parts)


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    if not (parts and pattern):
        return not (parts or pattern)
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    is_match = parts[0] == pattern[0] or fnmatch(parts[0], pattern[0])
    return is_match and _matches(parts[1:], pattern[1:])


def _check_link(link: Path, parents: list[Path]) -> None:
    if not os.path.exists(link):
        fault = "leads to no file"
    elif any(parent.resolve().is_relative_to(link.resolve()) for parent in parents):
        fault = "leads back to a folder that holds it"
    else:
        return
    raise SettingsError(
        f"The link {link} to {os.readlink(link)} {fault}, so it cannot be copied. Mend or remove "
        "it, or name it in outputs= if the program makes it."
    )
