"""The checkpoint file: a snapshot that is replaced atomically, followed by appended records."""

import io
import json
import math
import os
import struct
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from smcdar_jax.errors import CheckpointError
from smcdar_jax.run.checkpoints.lock import WriterLock

FORMAT_VERSION = 3
MAGIC = b"smcdar-jax checkpoint\n"
_VERSION = struct.Struct("<I")
_FRAME = struct.Struct("<QI")  # the length and CRC-32 of what follows
_RECORD_START = b"[{}, ["  # of each journal record's body
_SYNC_SECONDS = 5.0  # bounds what a power cut takes from the journal


class Snapshot(NamedTuple):
    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]
    journal: list[dict[str, np.ndarray]]
    version: int


class CheckpointFile:
    """Entering it locks the path, and proves that it can be written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise CheckpointError(
                f'checkpoint must be a path, like "run.checkpoint", not {path!r}.'
            )
        self.path = Path(path).expanduser()
        self._real = Path(os.path.realpath(self.path))
        self._partial = Path(f"{self._real}.partial")
        self._lock = WriterLock(self._real)
        self._journal: BinaryIO | None = None
        self._end = 0  # of the last whole frame; 0 until the file is known to be a checkpoint
        self._synced = time.monotonic()

    def __enter__(self) -> "CheckpointFile":
        exists = os.path.exists(self._real)
        if not (os.path.isfile(self._real) if exists else os.path.isdir(self._real.parent)):
            raise CheckpointError(
                f"The checkpoint {self.path} must be a file in a folder that exists."
            )
        try:
            if not self._lock.acquire():
                raise self._taken()
            self._partial.touch()
            self._partial.unlink()
            if exists:
                self._real.open("r+b").close()
        except OSError as error:
            self._lock.release()
            raise self._unwritable(error) from error
        return self

    def __exit__(self, *_: object) -> None:
        self._close_journal()
        self._lock.release()

    def read(self) -> Snapshot | None:
        """What the file holds, without a torn last record. None if there is no file."""
        try:
            content = self._real.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._unusable(f"cannot be read ({error.strerror})") from error
        stream = io.BytesIO(content)
        header = stream.read(len(MAGIC) + _VERSION.size)
        if len(header) < len(MAGIC) + _VERSION.size or not header.startswith(MAGIC):
            raise self._unusable("is damaged, or is not a checkpoint")
        (version,) = _VERSION.unpack(header[len(MAGIC) :])
        if version > FORMAT_VERSION:
            raise self._unusable(f"has format {version}, from a newer version of smcdar-jax")
        frames, end = [], 0
        while (frame := _read_frame(stream)) is not None:
            try:
                frames.append(_decode(frame))
            except (KeyError, TypeError, ValueError) as error:
                raise self._unusable("is damaged") from error
            end = stream.tell()
        # A kill tears only the last record, so a whole one after a bad one means damage.
        if version < 1 or not frames or _holds_record(content[end:]):
            raise self._unusable("is damaged")
        # The header has no checksum, so from format 3 on the snapshot repeats its version.
        if frames[0][0].pop("format", min(version, 2)) != version:
            raise self._unusable("is damaged")
        self._end = end
        return Snapshot(*frames[0], [arrays for _, arrays in frames[1:]], version)

    def write(self, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Replace the file, journal and all, in one step."""
        if not self._end:
            self.read()  # refuses a file that is not ours to overwrite
        if self._lock.is_lost:
            raise self._taken()
        content = encoded_snapshot(meta, arrays)
        self._close_journal()
        try:
            with self._partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._partial, self._real)
        except OSError as error:
            raise self._unwritable(error) from error
        finally:
            with suppress(OSError):
                self._partial.unlink()
        self._end = len(content)
        _sync_folder(self._real.parent)

    def append(self, record: dict[str, np.ndarray]) -> None:
        """Add a record to the journal. It survives the death of this process."""
        if not self._end and self.read() is None:
            raise CheckpointError(f"The checkpoint {self.path} has no snapshot to add to.")
        if self._lock.is_lost:
            raise self._taken()
        frame = encoded_record(record)
        try:
            if self._journal is None:
                self._journal = self._real.open("r+b")
                self._journal.truncate(self._end)  # a kill can leave half a record
                self._journal.seek(self._end)
            self._journal.write(frame)
            self._journal.flush()
            self._end += len(frame)
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._journal.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            self._close_journal()
            raise self._unwritable(error) from error

    def _close_journal(self) -> None:
        journal, self._journal = self._journal, None
        if journal is not None:
            with suppress(OSError):  # a failed write is reported where it happens
                journal.close()

    def _taken(self) -> CheckpointError:
        return CheckpointError(
            f"Another run is using the checkpoint {self.path}. Wait for it, or give this run "
            "another path."
        )

    def _unusable(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} {reason}. It was left as it is: move it away, or give "
            "another path, to start afresh."
        )

    def _unwritable(self, error: OSError) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} cannot be written ({error.strerror}). What it held is "
            "intact. Free some space or choose another path, and run again."
        )


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def encoded_snapshot(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    """A whole file, with no journal yet."""
    frame = _encode(meta | {"format": FORMAT_VERSION}, arrays)
    return MAGIC + _VERSION.pack(FORMAT_VERSION) + frame


def encoded_record(record: dict[str, np.ndarray]) -> bytes:
    return _encode({}, record)


def _encode(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    if any(array.dtype.hasobject for array in arrays.values()):
        raise TypeError("A checkpoint cannot hold arrays of Python objects.")
    # An array that stands under several names is stored once, and the others name the first.
    first = {id(array): name for name, array in reversed(arrays.items())}
    layout = [
        [name, array.dtype.str, array.shape if first[id(array)] == name else first[id(array)]]
        for name, array in arrays.items()
    ]
    body = json.dumps([meta, layout]).encode() + b"\n"
    body += b"".join(array.tobytes() for name, array in arrays.items() if first[id(array)] == name)
    return _FRAME.pack(len(body), zlib.crc32(body)) + body


def _read_frame(stream: io.BytesIO) -> bytes | None:
    header = stream.read(_FRAME.size)
    if len(header) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(header)
    body = stream.read(min(length, 2**62))
    return body if length and len(body) == length and zlib.crc32(body) == checksum else None


def _holds_record(content: bytes) -> bool:
    stream, at = io.BytesIO(content), _FRAME.size
    while (at := content.find(_RECORD_START, at + 1)) >= 0:
        stream.seek(at - _FRAME.size)
        if _read_frame(stream) is not None:
            return True
    return False


def _decode(body: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    offset = body.index(b"\n") + 1
    meta, layout = json.loads(body[:offset])
    arrays: dict[str, np.ndarray] = {}
    for name, dtype, shape in layout:
        if isinstance(shape, str):
            arrays[name] = arrays[shape]
            continue
        array = np.frombuffer(body, dtype, math.prod(shape), offset)
        arrays[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return meta, arrays
