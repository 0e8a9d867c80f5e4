"""Which shape a program's outputs should have, when any run may be short, even the first."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcdar_jax.evaluation.layout import Field, Layout, describe_layout, unpack


class Critic(NamedTuple):
    """What the misfit, which has the data, says of a layout."""

    # Of a position, its outputs and their layout: why it cannot take them, if it cannot.
    objection: Callable[[np.ndarray, np.ndarray, Layout], str | None]
    may_broadcast: Callable[[Layout], bool]  # as it would one line of a table, against all


class Shape(NamedTuple):
    width: int
    text: str

    @classmethod
    def of(cls, row: np.ndarray, layout: Layout) -> "Shape":
        return cls(len(row), describe_layout(layout) if layout else f"{len(row)} numbers")


class Shapes:
    """The shapes seen so far. `is_certain` says that no other could be the right one."""

    def __init__(self, critic: Critic | None) -> None:
        self._critic, self.is_certain = critic, False
        self._counts: Counter[Shape] = Counter()
        self._pinned: set[Shape] = set()

    def add(self, position: np.ndarray, row: np.ndarray, layout: Layout) -> str | None:
        """Count it, or return the misfit's objection to it."""
        shape = Shape.of(row, layout)
        if self._critic is not None and shape not in self._counts:
            objection = self._critic.objection(position, row, layout)
            if objection:
                return objection
            if _is_pinned(self._critic, position, row, layout):
                self._pinned.add(shape)
                self.is_certain |= not self._critic.may_broadcast(layout)
        self._counts[shape] += 1
        return None

    @property
    def best(self) -> Shape:
        """The largest, since runs stop short: of the pinned ones, or else of those that recur."""
        recurring = [shape for shape, count in self._counts.items() if count > 1]
        return max(self._pinned or recurring or self._counts)


def _is_pinned(critic: Critic, position: np.ndarray, row: np.ndarray, layout: Layout) -> bool:
    """Whether the misfit would refuse one row more of any array, none of which is a single row."""
    parts = unpack(row, layout)
    parts = parts if isinstance(parts, dict) else {"": parts}
    for name, part in parts.items():
        if min(part.shape, default=1) < 2:
            return False
        longer = parts | {name: np.concatenate([part, part[-1:]])}
        fields = [Field(key, list(each.shape)) for key, each in longer.items()]
        if not critic.objection(
            position, np.concatenate([*map(np.ravel, longer.values())]), fields
        ):
            return False
    return True
