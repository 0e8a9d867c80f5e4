"""When the next scheduled switch jumps, to the last digit."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from smcdar_jax.integrations.petab.dynamics import Scheduled
from smcdar_jax.integrations.petab.formulas import TIME, value_of

_PARTS = 512  # into which an interval that holds a jump is cut


@lru_cache(maxsize=16_384)  # most schedules are the same at every point of the prior
def levels_and_next_jump(
    switches: tuple[Scheduled, ...],
    constants: tuple[tuple[str, float], ...],
    now: float,
    end: float,
    num_looks: int,
) -> tuple[list[float], float]:
    """The levels now, and the first time up to `end` at which one differs, or inf.

    Each comparison and each rounding is a switch of its own, and most are monotone between the
    jumps of those within them. So a pulse is found however short it is.
    """
    values = dict(constants)

    def levels_at(times: np.ndarray) -> np.ndarray:
        found = np.empty((len(switches), len(times)))
        for row, each in enumerate(switches):
            found[row] = value_of(each.level, values | {TIME: times}, np)
        return np.nan_to_num(found)

    levels = levels_at(np.array([now]))

    def first_jump(before: float, after: float) -> float:
        while before < after:
            times = np.linspace(before, after, _PARTS + 1).clip(math.nextafter(before, after))
            differs = (levels_at(times) != levels).any(axis=0)
            first = differs.argmax()
            if first == 0:
                return float(times[0]) if differs[0] else math.inf
            before, after = times[first - 1], times[first]
        return math.inf

    edges = np.linspace(now, end, math.ceil(num_looks / _PARTS) + 1).tolist()
    jumps = (first_jump(*pair) for pair in pairwise(edges))
    return levels[:, 0].tolist(), next(filter(math.isfinite, jumps), math.inf)
