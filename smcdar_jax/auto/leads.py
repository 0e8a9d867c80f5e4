"""Leads: evaluations that may lie on the slope of a mode that the explorers lack.

One kind was far better than the emulator could explain. The other beats all its neighbours, and
lies across a valley from anything better.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.circle import wrap
from smcdar_jax.core.host_threads import single_threaded

MAX_LEADS = 12  # of each kind
_LEAST_SCORE = 6.0  # standard deviations by which a lead beats the emulator
_MAX_EXAMINED = 1500  # the highest evaluations, of those that might top a hill
_CROSSINGS = (0.3, 0.6)  # of the way to a better point, where a valley is looked for
_VALLEY = 1.0  # in log density


class Lead(NamedTuple):
    score: float  # infinite if it is known to be on a slope that matters
    position: np.ndarray


@dataclass
class Leads:
    waiting: list[Lead] = field(default_factory=list)  # the best first
    followed: list[np.ndarray] = field(default_factory=list)

    @property
    def has_sure_one(self) -> bool:
        return any(lead.score == np.inf for lead in self.waiting)

    def note(self, position: np.ndarray, scores: np.ndarray) -> None:
        """Keep the evaluations that beat the emulator most."""
        rows = np.argsort(-scores)[:MAX_LEADS]
        new = [
            Lead(float(scores[row]), position[row]) for row in rows if scores[row] > _LEAST_SCORE
        ]
        ranked = sorted(self.waiting + new, key=lambda lead: lead.score)
        distinct = {lead.position.tobytes(): lead for lead in ranked if self.is_new(lead.position)}
        self.waiting = sorted(distinct.values(), key=lambda lead: -lead.score)[:MAX_LEADS]

    def mark_followed(self, position: np.ndarray) -> None:
        self.followed += list(position)
        self.waiting = [lead for lead in self.waiting if self.is_new(lead.position)]

    def wrap(self, seams: np.ndarray) -> None:
        self.waiting = [Lead(score, wrap(position, seams)) for score, position in self.waiting]
        self.followed = [wrap(position, seams) for position in self.followed]

    def is_new(self, position: np.ndarray) -> bool:
        return not any(np.array_equal(position, other) for other in self.followed)

    @single_threaded
    def hilltops(
        self,
        position: np.ndarray,
        heights: np.ndarray,
        is_known: np.ndarray,
        scale: np.ndarray,
        height_at: Callable[[np.ndarray], np.ndarray],
    ) -> list[np.ndarray]:
        """Evaluated points, the highest first, that seem to be on hills of their own."""
        from scipy.spatial.distance import cdist

        order = np.argsort(-heights)
        position, heights, pairs = position[order], heights[order], []
        scaled, neighbours = position / scale, min(position.shape[1] + 4, len(position) - 1)
        for row in np.flatnonzero(~is_known[order])[:_MAX_EXAMINED]:
            distance = cdist(scaled[row, None], scaled)[0]
            better = int(distance[:row].argmin()) if row else 0
            is_top = not row or np.count_nonzero(distance < distance[better]) > neighbours
            if is_top and self.is_new(position[row]):
                pairs.append((row, better))
            if len(pairs) == MAX_LEADS:
                break
        if not pairs:
            return []
        own, betters = np.array(pairs).T
        ways = position[betters] - position[own]
        between = height_at(np.vstack([position[own] + part * ways for part in _CROSSINGS]))
        lowest = between.reshape(len(_CROSSINGS), -1).min(axis=0)
        return list(position[own[(lowest < heights[own] - _VALLEY) | (own == 0)]])
