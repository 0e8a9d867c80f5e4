"""The function that a study's run calls. It gives what was told, or stops the run to ask."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smcdar_jax.errors import CheckpointError
from smcdar_jax.evaluation.labelled import packed
from smcdar_jax.evaluation.layout import Field, Layout, unpack, width
from smcdar_jax.evaluation.workers.blackbox import Remote
from smcdar_jax.run.study.records import Records, Status

_ROUNDING = 1e-9  # by which another kind of CPU may move a point
_WITNESSES = 2  # points by which a checkpoint recognises its function


class Unanswered(BaseException):
    """Not an Exception, which the evaluator would take for a failed call."""

    def __init__(self, layout: Layout, rows: np.ndarray) -> None:
        self.layout, self.rows = layout, rows


class Lookup(Remote):
    """A vectorized function. `names` are those of a vector, if it is given one."""

    def __init__(self, records: Records, is_forward: bool, names: Sequence[str] | None) -> None:
        self.records, self.is_forward, self.names = records, is_forward, names
        self._ids = {
            row.tobytes(): n
            for each in records.rounds
            for n, row in zip(each.ids, each.rows, strict=True)
        }

    def __call__(self, params: Any, *_: Any) -> Any:
        layout, rows = self._packed(params)
        ids = self._find(rows)
        if None in ids:
            raise Unanswered(layout, rows[[each is None for each in ids]])
        answers = [self.records.answers[each] for each in ids if each is not None]
        if any(each.status in (Status.FAILED, Status.GIVEN_UP) for each in answers):
            raise RuntimeError(f"The run with id {ids[0]} was told as failed.")
        outputs = self.records.layout or [Field("", [])]
        nothing = np.full(width(outputs), np.nan)
        values = np.array([a.values if a.status == Status.DONE else nothing for a in answers])
        return unpack(values, outputs) if self.is_forward else values[:, 0]

    def is_given_up(self, params: Any) -> np.ndarray:
        ids = self._find(self._packed(params)[1])
        return np.array([each in self.records.late or self._is_absent(each) for each in ids])

    def has_come(self, params: Any) -> np.ndarray:
        ids = self._find(self._packed(params)[1])
        return np.array([each is not None and not self._is_absent(each) for each in ids])

    def _is_absent(self, number: int | None) -> bool:
        return number is not None and self.records.answers[number].status == Status.GIVEN_UP

    def _packed(self, params: Any) -> tuple[Layout, np.ndarray]:
        named = (
            params
            if isinstance(params, Mapping)
            else dict(zip(self.names or (), params.T, strict=True))
        )
        layout, rows = packed({name: np.asarray(each, float) for name, each in named.items()})
        if self.records.rounds and layout != self.records.rounds[0].layout:
            raise CheckpointError(
                f"{self.records.folder} is of a study with other parameters. Give another path."
            )
        return layout, rows

    def _find(self, rows: np.ndarray) -> list[int | None]:
        ids = [self._ids.get(row.tobytes()) for row in np.ascontiguousarray(rows)]
        if None not in ids:
            return ids
        for each in self.records.rounds[::-1]:
            if len(rows) <= _WITNESSES or len(each.rows) == len(rows):
                is_near = (
                    np.isclose(rows[:, None], each.rows, _ROUNDING, 0).all(axis=2)
                    if len(rows) <= _WITNESSES
                    else np.diag(np.isclose(rows, each.rows, _ROUNDING, 0).all(axis=1))
                )
                if is_near.any(axis=1).all():
                    found = [each.first_id + int(row.argmax()) for row in is_near]
                    self._ids |= {row.tobytes(): n for row, n in zip(rows, found, strict=True)}
                    return list(found)
        return ids
