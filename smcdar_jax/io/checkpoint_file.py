"""The checkpoint file: a snapshot that is replaced atomically, followed by appended records."""

import io
import json
import os
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from smcdar_jax.errors import CheckpointError

FORMAT_VERSION = 1
_MAGIC = b"smcdar-jax checkpoint\n"
_VERSION = struct.Struct("<I")
_FRAME = struct.Struct("<QI")  # the length and CRC-32 of what follows


class Snapshot(NamedTuple):
    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]
    journal: list[dict[str, np.ndarray]]


class CheckpointFile:
    """Entering it locks the path, and proves that it can be written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._real = Path(os.path.realpath(self.path))
        self._partial = self._real.with_name(self._real.name + ".partial")
        self._journal: BinaryIO | None = None
        self._end = 0  # of the last whole frame

    def __enter__(self) -> "CheckpointFile":
        from filelock import FileLock, Timeout

        if self._real.is_dir() or not self._real.parent.is_dir():
            raise CheckpointError(
                f"The checkpoint {self.path} must be a file in a folder that exists."
            )
        self._lock = FileLock(f"{self._real}.lock")
        try:
            self._lock.acquire(timeout=0)
            self._partial.touch()
            self._partial.unlink()
        except Timeout:
            raise CheckpointError(
                f"Another run is using the checkpoint {self.path}. Wait for it, or give this run "
                "another path."
            ) from None
        except OSError as error:
            self._lock.release()
            raise self._unwritable(error) from error
        return self

    def __exit__(self, *_: object) -> None:
        self._close_journal()
        self._lock.release()

    def read(self) -> Snapshot | None:
        try:
            stream = io.BytesIO(self._real.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._unusable(f"cannot be read ({error.strerror})") from error
        header = stream.read(len(_MAGIC) + _VERSION.size)
        if len(header) < len(_MAGIC) + _VERSION.size or not header.startswith(_MAGIC):
            raise self._unusable("is damaged, or is not a checkpoint")
        (version,) = _VERSION.unpack(header[len(_MAGIC) :])
        if version > FORMAT_VERSION:
            raise self._unusable(f"has format {version}, from a newer version of smcdar-jax")
        frames = []
        while (frame := _read_frame(stream)) is not None:
            frames.append(_decode(frame))
            self._end = stream.tell()
        if not frames:
            raise self._unusable("is damaged")
        return Snapshot(*frames[0], [arrays for _, arrays in frames[1:]])

    def write(self, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        content = _MAGIC + _VERSION.pack(FORMAT_VERSION) + _encode(meta, arrays)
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
            self._partial.unlink(missing_ok=True)
        self._end = len(content)

    def append(self, record: dict[str, np.ndarray]) -> None:
        try:
            if self._journal is None:
                self._journal = self._real.open("r+b")
                self._journal.truncate(self._end)  # a kill can leave half a record
                self._journal.seek(self._end)
            self._journal.write(_encode({}, record))
            self._journal.flush()
        except OSError as error:
            raise self._unwritable(error) from error

    def _close_journal(self) -> None:
        journal, self._journal = self._journal, None
        if journal is not None:
            try:
                journal.close()
            except OSError:  # the failed write has been reported already
                return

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


def _encode(meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    body = json.dumps([meta, layout]).encode() + b"\n"
    body += b"".join(array.tobytes() for array in arrays.values())
    return _FRAME.pack(len(body), zlib.crc32(body)) + body


def _read_frame(stream: io.BytesIO) -> bytes | None:
    header = stream.read(_FRAME.size)
    if len(header) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(header)
    body = stream.read(min(length, 2**62))
    return body if length and len(body) == length and zlib.crc32(body) == checksum else None


def _decode(body: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    offset = body.index(b"\n") + 1
    meta, layout = json.loads(body[:offset])
    arrays = {}
    for name, dtype, shape in layout:
        array = np.frombuffer(body, dtype, int(np.prod(shape)), offset)
        arrays[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return meta, arrays
