"""A checkpoint's journal, from which a resumed stage takes its values in place of calls.

On another kind of CPU, the same stage asks for positions that differ in their last digits.
"""

from collections import defaultdict

import numpy as np

from smcdar_jax.core.covariance import robust_spread

_TOLERANCE = 1e-6  # of the particles' spread: rounding, after it has been through a fit
_NEIGHBOURS = 8  # that are examined, since a random function is called at nearly equal points


class Diverged(Exception):
    """The stage has taken another way than the one in the journal."""


class Replay:
    """Each entry answers one request."""

    def __init__(
        self, position: np.ndarray, rows: np.ndarray, failed: np.ndarray, particles: np.ndarray
    ) -> None:
        self.position, self.rows, self.failed = position, rows, failed
        self.must_be_followed = False  # whether to raise `Diverged`
        self._is_unused = np.ones(len(position), bool)
        self._by_bytes: dict[bytes, list[int]] = defaultdict(list)
        for entry, point in enumerate(position):
            self._by_bytes[point.tobytes()].append(entry)
        self._scale = robust_spread(particles) + 1e-300

    @property
    def unused(self) -> np.ndarray:
        return self.position[self._is_unused]

    def take(self, position: np.ndarray) -> np.ndarray:
        """The entry for each position, or -1."""
        entries, left = np.full(len(position), -1), self._is_unused.sum()
        for row, point in enumerate(position if left else ()):
            entries[row] = self._first_unused(self._by_bytes.get(point.tobytes(), []))
        missing = np.flatnonzero((entries < 0) & np.isfinite(position).all(axis=1))
        if len(missing) and self._is_unused.any():
            entries[missing] = [self._first_unused(near) for near in self._near(position[missing])]
        if self.must_be_followed and 2 * (entries >= 0).sum() < min(left, len(position)):
            raise Diverged
        return entries

    def _first_unused(self, candidates: list[int]) -> int:
        for entry in candidates:
            if self._is_unused[entry]:
                self._is_unused[entry] = False
                return entry
        return -1

    def _near(self, position: np.ndarray) -> list[list[int]]:
        from scipy.spatial import KDTree

        entries = np.flatnonzero(self._is_unused)
        known, wanted = (np.nan_to_num(at / self._scale) for at in (self.unused, position))
        _, found = KDTree(known).query(wanted, _NEIGHBOURS, distance_upper_bound=_TOLERANCE)
        return [entries[near[near < len(entries)]].tolist() for near in found]
