"""What a study has asked and been told, as a folder of files that are written once and whole.

"asked-N.npz" has a round's first id and its parameters, and "told-N.npz" has some answers.
"""

import io
import json
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.errors import CheckpointError
from smcdar_jax.evaluation.layout import Field, Layout
from smcdar_jax.results.files.output import write_atomically
from smcdar_jax.run.checkpoints.lock import WriterLock

FORMAT_VERSION = 1
_PATIENCE = 300.0  # seconds to wait for another writer


class Status(IntEnum):
    DONE = 0
    FAILED = 1
    GIVEN_UP = 2


class Round(NamedTuple):
    first_id: int
    layout: Layout  # of the parameters
    rows: np.ndarray

    @property
    def ids(self) -> range:
        return range(self.first_id, self.first_id + len(self.rows))


class Answer(NamedTuple):
    status: Status
    values: np.ndarray  # empty unless it is done


class Records:
    def __init__(self, folder: Path) -> None:
        self.folder, self._num_told = folder, 0
        self.rounds: list[Round] = []
        self.answers: dict[int, Answer] = {}
        self.layout: Layout | None = None  # of the outputs, once some have been told

    def refresh(self) -> None:
        """Take in what any process has added."""
        while (found := self._read(f"asked-{len(self.rounds) + 1}")) is not None:
            meta, arrays = found
            self.rounds.append(Round(meta["first_id"], _layout(meta), arrays["rows"]))
        while (found := self._read(f"told-{self._num_told + 1}")) is not None:
            meta, arrays = found
            self._num_told, self.layout = self._num_told + 1, self.layout or _layout(meta) or None
            rows = iter(arrays["rows"])
            for number, status in zip(meta["ids"], map(Status, meta["statuses"]), strict=True):
                self.answers[number] = Answer(
                    status, next(rows) if status == Status.DONE else np.empty(0)
                )
        if (
            len(list(self.folder.glob("*-*.npz"))) > len(self.rounds) + self._num_told
            and not self._has_next
        ):
            raise CheckpointError(
                f"A file is missing from {self.folder}. Restore the folder whole."
            )

    @property
    def _has_next(self) -> bool:
        names = f"asked-{len(self.rounds) + 1}.npz", f"told-{self._num_told + 1}.npz"
        return any((self.folder / name).exists() for name in names)

    def untold(self, asked: Round) -> list[int]:
        return [number for number in asked.ids if number not in self.answers]

    def round_of(self, number: int) -> Round | None:
        return next((each for each in self.rounds if number in each.ids), None)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """One process at a time, which sees all that the others wrote."""
        try:
            self.folder.mkdir(exist_ok=True)
            lock, end = WriterLock(self.folder / "writer"), time.monotonic() + _PATIENCE
            while not lock.acquire():
                if time.monotonic() > end:
                    raise CheckpointError(
                        f"Another process has held {self.folder} for minutes. End it, and try "
                        "again."
                    )
                time.sleep(0.05)
        except OSError as error:
            raise CheckpointError(f"Cannot write to {self.folder}: {error.strerror}.") from error
        try:
            self.refresh()
            yield
            self.refresh()
        finally:
            lock.release()

    def add_round(self, layout: Layout, rows: np.ndarray) -> None:
        first = self.rounds[-1].ids.stop if self.rounds else 0
        self._write(f"asked-{len(self.rounds) + 1}", {"first_id": first, "layout": layout}, rows)

    def add_answers(self, answers: dict[int, Answer], layout: Layout) -> None:
        rows = [each.values for each in answers.values() if each.status == Status.DONE]
        meta = {
            "ids": list(answers),
            "statuses": [int(a.status) for a in answers.values()],
            "layout": layout if rows else [],
        }
        self._write(f"told-{self._num_told + 1}", meta, np.array(rows))

    def _write(self, name: str, meta: dict[str, Any], rows: np.ndarray) -> None:
        content = io.BytesIO()
        np.savez(content, meta=json.dumps(meta | {"format": FORMAT_VERSION}), rows=rows)
        write_atomically(self.folder / f"{name}.npz", content.getvalue())

    def _read(self, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        path = self.folder / f"{name}.npz"
        try:
            with np.load(path) as file:
                meta, arrays = json.loads(str(file["meta"])), {"rows": file["rows"]}
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise CheckpointError(f"{path} is damaged ({error}). Restore it from a copy.") from None
        if meta["format"] > FORMAT_VERSION:
            raise CheckpointError(
                f"{path} is from a newer version of smcdar-jax. Upgrade to read it."
            )
        return meta, arrays


def _layout(meta: dict[str, Any]) -> Layout:
    return [Field(*each) for each in meta["layout"]]
