"""What a study has asked and been told, as a folder of files that are written once and whole.

"asked-N.npz" has a round's first id and its parameters, and "told-N.npz" has some answers,
which replace any earlier ones. Only "progress.json", which says what the run has read, changes.
"""

import io
import json
import re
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

FORMAT_VERSION = 2
_PROGRESS = "progress.json"
_PATIENCE = 300.0  # seconds to wait for another writer


class Status(IntEnum):
    DONE = 0
    FAILED = 1
    GIVEN_UP = 2
    IMPOSSIBLE = 3  # a bare NaN, which has no shape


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


class Progress(NamedTuple):
    num_read: int = 0  # rounds whose answers the run may have used
    num_corrections: int = 0  # of such answers, after each of which it started again
    first_round: int = 0  # of the present run; those before it are reused


class Records:
    def __init__(self, folder: Path) -> None:
        self.folder, self.num_told = folder, 0
        self.rounds: list[Round] = []
        self.answers: dict[int, Answer] = {}
        self.layout: Layout | None = None  # of the outputs, once some have been told
        self.late: set[int] = set()  # ids that were told after the run had gone on without them
        self.num_corrections, self.progress = 0, Progress()

    def refresh(self) -> None:
        """Take in what any process has added."""
        while (found := self._read(f"asked-{len(self.rounds) + 1}")) is not None:
            meta, arrays = found
            self.rounds.append(Round(meta["first_id"], _layout(meta), arrays["rows"]))
        while (found := self._read(f"told-{self.num_told + 1}")) is not None:
            self.num_told += 1
            self._take_in(found[0], found[1]["rows"])
        self.progress = self._read_progress()
        for kind, count in (("asked", len(self.rounds)), ("told", self.num_told)):
            names = (re.fullmatch(rf"{kind}-(\d+)", p.stem) for p in self.folder.glob("*.npz"))
            following = self.folder / f"{kind}-{count + 1}.npz"  # which may just have been written
            if any(each and int(each[1]) > count for each in names) and not following.exists():
                raise CheckpointError(f"{following} is missing. Restore the folder whole.")

    def _take_in(self, meta: dict[str, Any], rows: np.ndarray) -> None:
        layout, values = _layout(meta), iter(rows)
        told = {
            number: answer(next(values), layout) if status == Status.DONE else blank(status)
            for number, status in zip(meta["ids"], map(Status, meta["statuses"]), strict=True)
        }
        if any(each.status == Status.DONE for each in told.values()) and layout != self.layout:
            self.answers = {n: a for n, a in self.answers.items() if a.status != Status.DONE}
            self.layout = layout
        self.answers |= told
        self.late.update(meta.get("late", ()))
        self.num_corrections += meta.get("corrects", False)

    def _read_progress(self) -> Progress:
        path = self.folder / _PROGRESS
        try:
            return Progress(**json.loads(path.read_bytes()))
        except FileNotFoundError:  # as in format 1
            return Progress(len(self.rounds) - bool(self.rounds and self.untold(self.rounds[-1])))
        except (OSError, ValueError, TypeError) as error:
            raise CheckpointError(f"{path} is damaged ({error}). Restore it from a copy.") from None

    @property
    def has_progress(self) -> bool:
        return (self.folder / _PROGRESS).exists()

    def set_progress(self, **changes: int) -> None:
        self.progress = self.progress._replace(**changes)
        write_atomically(self.folder / _PROGRESS, json.dumps(self.progress._asdict()).encode())

    def was_read(self, number: int) -> bool:
        """Whether the run may have used the answer for this id."""
        read = self.rounds[: self.progress.num_read]
        return bool(read) and number < read[-1].ids.stop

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
        earlier = {n: self.answers[n].status for n in answers if self.was_read(n)}
        meta = {
            "late": [n for n, status in earlier.items() if status == Status.GIVEN_UP],
            "corrects": any(status != Status.GIVEN_UP for status in earlier.values()),
            "ids": list(answers),
            "statuses": [int(a.status) for a in answers.values()],
            "layout": layout if rows else [],
        }
        self._write(f"told-{self.num_told + 1}", meta, np.array(rows))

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


def answer(values: np.ndarray, layout: Layout) -> Answer:
    is_bare_nan = layout == [Field("", [])] and np.isnan(values).all()
    return blank(Status.IMPOSSIBLE) if is_bare_nan else Answer(Status.DONE, values)


def blank(status: Status) -> Answer:
    return Answer(status, np.empty(0))


def _layout(meta: dict[str, Any]) -> Layout:
    return [Field(*each) for each in meta["layout"]]
