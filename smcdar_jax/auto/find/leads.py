"""Leads: points from which a climb may reach a mode that the run lacks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.circle import wrap
from smcdar_jax.evaluation.account import find_rows

_MAX_WAITING = 12
_LEAST_SCORE = 6.0  # standard deviations by which a lead beats the emulator


class Lead(NamedTuple):
    score: float  # infinite if it is known to be on a slope that matters
    position: np.ndarray


@dataclass
class Leads:
    waiting: list[Lead] = field(default_factory=list)  # surprising evaluations, the best first
    tempered: np.ndarray | None = None  # a few particles of each stage, the latest first
    followed: np.ndarray | None = None

    @property
    def has_sure_one(self) -> bool:
        return any(lead.score == np.inf for lead in self.waiting)

    def note(self, position: np.ndarray, scores: np.ndarray) -> None:
        """Keep the evaluations that beat the emulator most."""
        rows = np.argsort(-scores)[:_MAX_WAITING]
        rows = rows[scores[rows] > _LEAST_SCORE]
        rows = rows[self.is_new(position[rows])] if len(rows) else rows
        new = [Lead(float(scores[row]), position[row]) for row in rows]
        ranked = sorted(self.waiting + new, key=lambda lead: lead.score)
        distinct = {lead.position.tobytes(): lead for lead in ranked}
        self.waiting = sorted(distinct.values(), key=lambda lead: -lead.score)[:_MAX_WAITING]

    def note_tempered(self, position: np.ndarray) -> None:
        self.tempered = _stacked(position, self.tempered)

    def mark_followed(self, position: np.ndarray) -> None:
        self.followed = _stacked(position, self.followed)
        self.waiting = [lead for lead in self.waiting if self.is_new(lead.position[None])[0]]

    def wrap(self, seams: np.ndarray) -> None:
        self.waiting = [Lead(score, wrap(position, seams)) for score, position in self.waiting]
        self.tempered, self.followed = (
            None if each is None else wrap(each, seams) for each in (self.tempered, self.followed)
        )

    def is_new(self, position: np.ndarray) -> np.ndarray:
        return find_rows(position[:0] if self.followed is None else self.followed, position) < 0


def _stacked(new: np.ndarray, old: np.ndarray | None) -> np.ndarray:
    return np.array(new) if old is None else np.vstack([new, old])
