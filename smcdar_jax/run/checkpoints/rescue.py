"""A run with no checkpoint keeps a spare one, which gets a name if the run ends early."""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from smcdar_jax.errors import SmcError
from smcdar_jax.paper.random_walk import inline_functions
from smcdar_jax.results.result import Result
from smcdar_jax.run.checkpoints.file import encoded_record, encoded_snapshot
from smcdar_jax.run.checkpoints.recorder import Recorder
from smcdar_jax.run.stage_loop import Run

_IN_MEMORY = 2**26  # bytes, beyond which it is a temporary file
_SECONDS_AT_RISK = 1.0
_UNENCODED = 2**20  # bytes of records that may wait, since most are never needed


class SpareFile:
    """Takes what a `CheckpointFile` does. Nobody asked for it, so a full disk only ends it."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._waiting: list[dict[str, np.ndarray]] = []
        self._size, self.has_snapshot = 0, False

    def close(self) -> None:
        self._file.close()

    def write(self, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._waiting, self._size, self.has_snapshot = [], 0, True
        self._add(encoded_snapshot(meta, arrays), afresh=True)

    def append(self, record: dict[str, np.ndarray]) -> None:
        self._waiting.append({name: array.copy() for name, array in record.items()})
        self._size += sum(array.nbytes for array in record.values())
        if self._size > _UNENCODED:
            self._flush()

    def keep(self) -> Path:
        self._flush()
        self._file.seek(0)
        path = Path(tempfile.mkdtemp(prefix="smcdar-"), "rescued.checkpoint")
        with path.open("wb") as file:
            shutil.copyfileobj(self._file, file)
        return path

    def _flush(self) -> None:
        waiting, self._waiting, self._size = self._waiting, [], 0
        self._add(b"".join(map(encoded_record, waiting)))

    def _add(self, content: bytes, afresh: bool = False) -> None:
        try:
            if afresh:
                self._file.seek(0)
                self._file.truncate()
            self._file.write(content)
        except (OSError, ValueError):
            self._file.close()


class _Unhurried(Recorder):
    """For stages that are one quick launch each, which saving would slow down by half."""

    def record(self) -> None:
        self._last = time.monotonic()

    def save(self, result: Result | None = None) -> None:
        if time.monotonic() - self._last > _SECONDS_AT_RISK:
            super().save()
            self._last = time.monotonic()


@contextmanager
def rescued(run: Run, settings: dict[str, Any]) -> Iterator[Recorder]:
    """Whatever ends the run, save the evaluations that it has paid for, and say how to go on."""
    with closing(SpareFile()) as spare:
        try:
            is_quick = not run.context.method.learns and inline_functions(run.context) is not None
            yield (_Unhurried if is_quick else Recorder)(spare, run.parameters.model, run, settings)
        except BaseException as error:
            num_paid = run.context.ledger.num_arrived
            with suppress(OSError, ValueError):  # the error itself matters more
                if num_paid and spare.has_snapshot:
                    _tell(
                        error,
                        f"The run is saved in {spare.keep()}, with its {num_paid:,} evaluations. "
                        "To go on, give that file as the checkpoint of the same run. To learn "
                        "from it under other settings, give it as reuse=.",
                    )
            raise


def _tell(error: BaseException, message: str) -> None:
    if isinstance(error, SmcError):
        error.args = (f"{error}\n{message}",)
    elif isinstance(error, Exception):
        error.add_note(message)
    else:  # an exit prints no note, and an interrupt is often caught
        print(message, file=sys.stderr)
