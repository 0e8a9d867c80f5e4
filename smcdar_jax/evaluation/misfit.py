"""Applying a forward model's misfit to outputs that may hold NaNs."""

from collections.abc import Callable

import numpy as np

from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation.account import Account
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.evaluation.layout import Layout
from smcdar_jax.evaluation.markers import without_huge_markers

OfOutputs = Callable[[np.ndarray, np.ndarray], np.ndarray]  # and of positions, which come first

FILL, _OTHER_FILL = 1.0, 1e100  # a misfit that cannot tell these apart does not read the output


class Misfit:
    """`account` gives the ledger's, which a checkpoint may replace."""

    def __init__(
        self,
        open_misfit: Callable[[Layout, bool], Evaluator],
        ignores_unread: bool,
        account: Callable[[], Account],
    ) -> None:
        self.ignores_unread = ignores_unread  # whether only a NaN that it reads counts
        self._open, self._account, self._opened = open_misfit, account, dict[bool, Evaluator]()

    def __call__(self, position: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The log-likelihood and then any derived values; -inf where a NaN rules the point out."""
        parts, has_nan = [], np.isnan(outputs).any(axis=1)
        rows = np.flatnonzero(~has_nan)
        if len(rows):
            parts.append((rows, self._strict(position[rows], outputs[rows])))
        if has_nan.any() and len(rows := np.flatnonzero(has_nan & ~self.is_cut(outputs))):
            found, was_filled = self._despite_nans(self._strict, position[rows], outputs[rows])
            self._account().missing.needs_fill |= was_filled
            parts.append((rows, found))
        values = np.full((len(position), max((p.shape[1] for _, p in parts), default=1)), -np.inf)
        for rows, found in parts:
            values[rows] = found
        return values

    def guess(self, position: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The log-likelihood of made-up outputs, and -inf where the misfit cannot take them."""
        if self._account().missing.needs_fill:
            outputs = np.where(np.isnan(outputs), FILL, outputs)
        values = self._lenient(position, outputs)[:, 0] if len(position) else np.empty(0)
        return np.where(values < np.inf, values, -np.inf)

    def evaluator(self, is_lenient: bool = False) -> Evaluator:
        """Of positions with their outputs appended. There must have been a run with outputs."""
        if is_lenient not in self._opened:
            codec = self._account().codec
            assert codec is not None
            self._opened[is_lenient] = self._open(codec.layout, is_lenient)
        return self._opened[is_lenient]

    def is_cut(self, outputs: np.ndarray) -> np.ndarray:
        """The runs that a NaN rules out, whatever the misfit makes of it."""
        is_blank, missing = np.isnan(outputs).all(axis=1), self._account().missing
        # A coarse model may run before anything is known of the model itself.
        if self.ignores_unread or (missing.absent is None and not missing.is_settled):
            return is_blank
        return is_blank | missing.unexpected(outputs).any(axis=1)

    def needlessly_cut(self, position: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The rows of those whose misfit would have been finite."""
        rows = np.flatnonzero(self.is_cut(outputs) & ~np.isnan(outputs).all(axis=1))
        if not len(rows):
            return rows
        values = self._despite_nans(self._lenient, position[rows], outputs[rows])[0][:, 0]
        return rows[np.isfinite(without_huge_markers(values))]

    def _despite_nans(
        self, of_filled: OfOutputs, position: np.ndarray, outputs: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The misfit, or -inf where it needs a NaN; and whether a fill served.

        A weight of 0 does not stop a NaN, as in `selection @ outputs`, so numbers are tried in
        its place.
        """
        rows = self._lenient(position, outputs)
        again = np.flatnonzero(np.isnan(rows[:, 0]))
        if not len(again):
            return rows, False
        first, second = (
            function(position[again], np.where(np.isnan(outputs[again]), fill, outputs[again]))
            for function, fill in ((of_filled, FILL), (self._lenient, _OTHER_FILL))
        )
        is_unread = np.isfinite(first[:, 0]) & (first[:, 0] == second[:, 0])
        if rows.shape[1] < first.shape[1]:  # a black box that only failed gave no derived values
            rows = rows.repeat(first.shape[1], axis=1)
        rows[again] = np.where(
            is_unread[:, None], np.where(first == second, first, np.nan), -np.inf
        )
        return rows, bool(is_unread.any())

    def _strict(self, position: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return self.evaluator()(np.hstack([position, outputs]))

    def _lenient(self, position: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """NaN where it fails, as a misfit that was not written for such outputs may."""
        evaluator, failed = self.evaluator(is_lenient=True), np.zeros(len(position), bool)
        try:
            rows = evaluator(np.hstack([position, outputs]), lambda at, _, bad: failed.put(at, bad))
        except (LikelihoodError, ModelError):
            return np.full((len(position), 1), np.nan)
        return np.where(failed[:, None], np.nan, rows)
