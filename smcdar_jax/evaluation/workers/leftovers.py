"""Telling a run's outputs from files that came with the copy.

Times of access show which files the program and `read` opened, from Python or from C.
"""

import os
import re
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

ADVICE = (
    "Name the files that the program writes in outputs=, which leaves them out of the copy and "
    "takes all others for inputs"
)
_UNREAD = 10**18  # nanoseconds: a time of access in 2001
_SEARCHED = 2**24  # bytes of a file, in which another's name is looked for
_BLOCK = 2**20


class OldOutput(Exception):
    """Its text follows the program's name in a message."""


class Leftovers:
    """Made before the program runs, for the `files` of the copy that are not templates.

    Attributes:
        replaced: Those of them that the program wrote or removed.
        trusted: Those that it did not write, and that it or `read` used as inputs; each with the
            date of its original.
    """

    def __init__(self, source: Path, folder: Path, files: set[Path], words: list[str]) -> None:
        self._source, self._folder, self._words = source, folder, words
        entries = _entries(folder)
        self._before = set(map(_stamp, entries.values()))
        self._copied = {name: _stamp(entries[name]) for name in files}
        self.replaced: set[Path] = set()
        self.trusted: dict[Path, int] = {}
        self._mark_unread(entries)

    def read(self, read: Callable[[Path], Any], are_declared: bool) -> Any:
        """Call it once the program has ended, and raise `OldOutput` if it may have read one.

        If the outputs `are_declared`, only other runs can show that a file is no input.
        """
        entries, stamps = _entries(self._folder), set(self._copied.values())
        files = {name: status for name, status in entries.items() if stat.S_ISREG(status.st_mode)}
        old = {name for name, status in files.items() if _stamp(status) in stamps}  # or renamed
        self.replaced = self._copied.keys() - old
        inputs = {name for name, status in files.items() if status.st_atime_ns != _UNREAD}
        extended = {name for name in self.replaced & files.keys() if self._is_extended(name)}
        if not self._records_access():
            if are_declared:
                return read(self._folder)
            with self._hidden(old | extended):
                return read(self._folder)
        self._mark_unread(entries)
        value = read(self._folder)
        opened = {
            name for name, status in _entries(self._folder).items() if status.st_atime_ns != _UNREAD
        }
        for name in (inputs | opened) & old & self._copied.keys():
            with suppress(FileNotFoundError):
                self.trusted[name] = (self._source / name).stat().st_mtime_ns
        if are_declared:
            return value
        for name in sorted(opened & extended):
            raise OldOutput(f"added to the {name} that was in folder= already. {ADVICE}")
        written = {name for name in files if _stamp(files[name]) not in self._before}
        for name in sorted(opened & old):
            is_input = name in inputs or not (
                name.parent in opened  # `read` listed the folder, as a glob does
                or _series(name) in map(_series, written)
                or self._is_named(name, inputs - written)
            )
            if not (is_input and opened & written and name in self._copied):
                raise OldOutput(
                    f"did not write {name}, which read opened, so that may be an old output from "
                    f"folder=. {ADVICE}"
                )
        return value

    def _mark_unread(self, entries: dict[Path, os.stat_result]) -> None:
        for name, status in entries.items():
            # A link that the program made, hard or soft, may be to a file of the user's.
            if stat.S_ISDIR(status.st_mode) or (
                stat.S_ISREG(status.st_mode) and status.st_nlink < 2
            ):
                os.utime(self._folder / name, ns=(_UNREAD, status.st_mtime_ns))

    def _records_access(self) -> bool:
        """A file system that is mounted with noatime does not."""
        probe = self._folder / "smcdar-probe"
        probe.write_bytes(b"?")
        os.utime(probe, ns=(_UNREAD, _UNREAD))
        probe.read_bytes()
        accessed = probe.stat().st_atime_ns
        probe.unlink()
        return accessed != _UNREAD

    @contextmanager
    def _hidden(self, names: set[Path]) -> Iterator[None]:
        with tempfile.TemporaryDirectory(dir=self._folder.parent) as aside:
            places = {self._folder / name: Path(aside, str(n)) for n, name in enumerate(names)}
            for path, place in places.items():
                path.rename(place)
            try:
                yield
            except Exception as error:
                raise OldOutput(
                    f"left output that could not be read ({type(error).__name__}: {error}). Files "
                    f"from folder= that it did not write anew were hidden from read. {ADVICE}"
                ) from None
            finally:
                for path, place in places.items():
                    place.replace(path)

    def _is_extended(self, name: Path) -> bool:
        """Whether all of the old file is still there, with more after it."""
        if not 0 < self._copied[name][1] < (self._folder / name).stat().st_size:
            return False
        with (self._source / name).open("rb") as old, (self._folder / name).open("rb") as new:
            return all(new.read(len(b)) == b for b in iter(lambda: old.read(_BLOCK), b""))

    def _is_named(self, name: Path, inputs: set[Path]) -> bool:
        """A file that the program knows of, and does not read, is one that it may write."""
        paths = [self._folder / each for each in inputs]
        paths += [Path(shutil.which(word) or word) for word in self._words]
        for path in paths:
            with suppress(OSError):
                if path.is_absolute() and path.is_file():
                    with path.open("rb") as file:
                        if os.fsencode(name.name) in file.read(_SEARCHED):
                            return True
        return any(name.name in word for word in self._words)


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    """Each folder's status is from before this listing of it."""
    found, waiting = {Path(): folder.stat()}, [Path()]
    for parent in waiting:
        for entry in os.scandir(folder / parent):
            found[parent / entry.name] = os.lstat(entry)
            if entry.is_dir(follow_symlinks=False):
                waiting.append(parent / entry.name)
    return found


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _series(name: Path) -> str:
    """The same for out1.txt, out2.txt and out.log."""
    return re.sub(r"\d", "", name.stem)
