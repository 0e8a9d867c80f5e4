"""The places of NaNs and infinities in compressed outputs, which no basis can hold."""

from typing import NamedTuple

import numpy as np

_VALUES = np.array([0.0, np.nan, np.inf, -np.inf])


class Gaps(NamedTuple):
    """Each pattern of them has a number, from 1 up, which a row keeps in one of its codes."""

    column: int
    spans: np.ndarray  # rows of (pattern, first output, last output + 1, index into _VALUES)

    def numbered(self, rows: np.ndarray) -> tuple["Gaps", np.ndarray]:
        """With the patterns of these rows too, and each row's number."""
        starts = np.flatnonzero(np.diff(self.spans[:, 0])) + 1
        parts = np.split(self.spans, starts) if len(self.spans) else []
        known = {part[:, 1:].tobytes(): index + 1 for index, part in enumerate(parts)}
        numbers = np.zeros(len(rows))
        for index in np.flatnonzero(~np.isfinite(rows).all(axis=1)):
            spans = _spans(rows[index])
            numbers[index] = number = known.setdefault(spans.tobytes(), len(known) + 1)
            if number > len(parts):
                parts.append(np.insert(spans, 0, number, axis=1))
        return self._replace(spans=np.vstack([self.spans[:0], *parts])), numbers

    def restore(self, rows: np.ndarray, codes: np.ndarray) -> None:
        """Write them into the rows that were expanded from these codes."""
        rows, numbers = np.atleast_2d(rows), np.atleast_2d(codes)[:, self.column]
        for number, first, last, kind in self.spans[np.isin(self.spans[:, 0], numbers)]:
            rows[numbers == number, first:last] = _VALUES[kind]


def _spans(row: np.ndarray) -> np.ndarray:
    kinds = np.isnan(row) + 2 * np.isposinf(row) + 3 * np.isneginf(row)
    edges = np.r_[0, np.flatnonzero(np.diff(kinds)) + 1, len(row)]
    spans = np.column_stack([edges[:-1], edges[1:], kinds[edges[:-1]]]).astype(np.int64)
    return spans[spans[:, 2] > 0]
