"""Points that wait for a climb, and those that have had one."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.circle import wrap
from smcdar_jax.evaluation.account import find_rows

_MAX_WAITING = 12
_LEAST_SCORE = 6.0  # standard deviations by which an evaluation beats the emulator, to surprise it
_TEMPERED = 8  # of each stage's explorers


class Surprise(NamedTuple):
    score: float  # infinite if it is known to be on a slope that matters
    position: np.ndarray


@dataclass
class StartList:
    surprises: list[Surprise] = field(default_factory=list)  # the greatest first
    tempered: np.ndarray | None = None  # a few explorers of each stage, the latest first
    used: np.ndarray | None = None

    def note(self, position: np.ndarray, scores: np.ndarray) -> None:
        """Keep the evaluations that beat the emulator most."""
        rows = np.argsort(-scores)[:_MAX_WAITING]
        rows = rows[scores[rows] > _LEAST_SCORE]
        rows = rows[self.is_new(position[rows])] if len(rows) else rows
        new = [Surprise(float(scores[row]), position[row]) for row in rows]
        ranked = sorted(self.surprises + new, key=lambda each: each.score)
        distinct = {each.position.tobytes(): each for each in ranked}
        self.surprises = sorted(distinct.values(), key=lambda each: -each.score)[:_MAX_WAITING]

    def note_tempered(self, explorers: np.ndarray) -> None:
        self.tempered = _stacked(explorers[:_TEMPERED], self.tempered)

    def mark_used(self, position: np.ndarray) -> None:
        self.used = _stacked(position, self.used)
        self.surprises = [each for each in self.surprises if self.is_new(each.position[None])[0]]

    def wrap(self, seams: np.ndarray) -> None:
        self.surprises = [Surprise(score, wrap(at, seams)) for score, at in self.surprises]
        self.tempered, self.used = (
            None if each is None else wrap(each, seams) for each in (self.tempered, self.used)
        )

    def is_new(self, position: np.ndarray) -> np.ndarray:
        return find_rows(position[:0] if self.used is None else self.used, position) < 0


def _stacked(new: np.ndarray, old: np.ndarray | None) -> np.ndarray:
    return np.array(new) if old is None else np.vstack([new, old])
