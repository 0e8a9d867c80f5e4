"""Writing a file whole or not at all, and finding out early whether it can be written."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smcdar_jax.errors import InputError


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f'Expected the path of a file, such as "run.nc", but got {path!r:.80}.')
    return Path(os.path.expanduser(path))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise InputError now, before a long run, if this file could not be written after it."""
    with _scratch_beside(path):
        pass


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one as it was."""
    with _scratch_beside(path) as (scratch, target):
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there may be no old file, or no modes on this file system
            shutil.copymode(target, scratch)
        os.replace(scratch, target)


@contextmanager
def _scratch_beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(as_path(path)))  # write through a link, not over it
    scratch = target.parent / f".smcdar-{uuid.uuid4().hex}.tmp"
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise InputError(
                f"Cannot write {path}: the folder {target.parent} does not exist. "
                "Create it, or choose another path."
            )
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(
                f"Cannot write {path}: it is read-only or not a regular file. Choose another path."
            )
        with suppress(FileNotFoundError):
            target.stat()  # fails on a name that is too long
        scratch.touch(exist_ok=False)
        yield scratch, target
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another path."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
