"""Climbers ask for evaluations and are told them, so that many can share each round."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.find.surface import Soundings, Surface

_MAX_STEPS = 120
LEAST_GAIN = 0.02  # in height, for a step to be worth its evaluations
_SLOW_STEPS, _SLOW_GAIN = 6, 0.1  # a climber stops if so many steps gain less,
_CATCH_UP = 0.05  # or less than this share of its gap to the best
_LOOSE = 0.5  # the width, over the prior's, from which a coordinate may be on a plateau
_SCAN = np.linspace(-1.25, 1.25, 6)  # about the prior's centre, in its spread
_WAY_OFF = 0.5  # the gain that shows a way off a plateau


class Wanted(NamedTuple):
    trials: np.ndarray
    nudges: np.ndarray  # points beside the first trial, for the slopes there

    @classmethod
    def of(cls, trials: np.ndarray, steps: np.ndarray | None = None) -> "Wanted":
        trials = np.atleast_2d(trials)
        return cls(trials, trials[:0] if steps is None else trials[0] + steps)

    @property
    def size(self) -> int:
        return len(self.trials) + len(self.nudges)


Climb = Generator[Wanted, Soundings, None]  # it is told the trials, and then the nudges


class Climber(ABC):
    """One that `is_thrifty` saves evaluations, at the cost of rounds or of a rougher end."""

    here: Soundings  # one row

    def __init__(self, surface: Surface, start: np.ndarray, is_thrifty: bool) -> None:
        self.surface, self.is_thrifty = surface, is_thrifty
        self.curvature = np.zeros((len(start), len(start)))
        self.heights: list[float] = []  # after each move; empty if the start is impossible
        self.height_to_beat, self.steps_left = -np.inf, _MAX_STEPS
        self._steps = self._journey(start)
        self.wanted: Wanted | None = next(self._steps, None)  # None once it has stopped

    @abstractmethod
    def final_curvature(self) -> np.ndarray:
        """One that is good enough for a normal approximation. It may cost evaluations."""

    @abstractmethod
    def _climb(self, start: np.ndarray) -> Climb: ...

    @property
    def widths(self) -> np.ndarray:
        """Of the surface along each axis, and at most the prior's."""
        return 1 / np.sqrt(abs(np.diag(self.curvature)) + 1)

    def tell(self, seen: Soundings) -> None:
        try:
            self.wanted = self._steps.send(seen)
        except StopIteration:
            self.wanted = None

    def _journey(self, start: np.ndarray) -> Climb:
        """A rate that is too small to matter has no slope, so each such is tried over its range."""
        while self.steps_left:
            yield from self._climb(start)
            loose = np.flatnonzero(self.widths > _LOOSE)
            if not (self.heights and len(loose) and self.steps_left) or self.has_arrived:
                return
            trials = np.tile(self.here.points, (len(loose), len(_SCAN), 1))
            trials[np.arange(len(loose)), :, loose] = self.surface.centre[loose, None] + _SCAN
            seen = yield Wanted.of(trials.reshape(-1, len(start)))
            if not seen.heights.max() > self.heights[-1] + _WAY_OFF:
                return
            start = seen.points[seen.heights.argmax()]

    @property
    def has_arrived(self) -> bool:
        """Whether it is high enough, short of the top."""
        return False

    def _while_worthwhile(self) -> Iterator[None]:
        """An item for each measuring of slopes, until the climber is slow or has had its share."""
        reached = []
        while self.steps_left:
            self.steps_left -= 1
            yield
            reached.append(self.heights[-1])
            if len(reached) > _SLOW_STEPS:
                earlier, latest = reached[-1 - _SLOW_STEPS], reached[-1]
                if latest - earlier < max(_SLOW_GAIN, _CATCH_UP * (self.height_to_beat - latest)):
                    return

    def _stand_at(self, here: Soundings) -> None:
        self.here = here
        self.heights.append(float(here.heights[0]))


def wanted_by(climbers: Sequence[Climber]) -> list[Wanted]:
    return [climber.wanted for climber in climbers if climber.wanted is not None]


def advance(surface: Surface, climbers: Sequence[Climber]) -> None:
    """One round of evaluations, for climbers that have not stopped."""
    wanted = wanted_by(climbers)
    is_nudge = np.concatenate([np.arange(each.size) >= len(each.trials) for each in wanted])
    seen, first = surface.sound(np.vstack([np.vstack(each) for each in wanted]), is_nudge), 0
    for climber, each in zip(climbers, wanted, strict=True):
        climber.tell(seen.rows(slice(first, first + each.size)))
        first += each.size
