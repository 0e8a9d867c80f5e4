"""Compressing a forward model's outputs. Few outputs are their own codes."""

from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.evaluation.codec_gaps import Gaps
from smcdar_jax.evaluation.layout import Layout, by_field, width

_MAX_PLAIN = 2048  # outputs
_MAX_NUMBERS = 2**25  # in a basis: 270 MB
_TOLERANCE = 1e-7  # of a row's size; what is smaller may be a solver's noise


class Codec(NamedTuple):
    """A row of outputs is (codes @ basis) × scale."""

    layout: Layout
    basis: np.ndarray | None = None  # orthonormal rows
    scale: np.ndarray | None = None  # of each output, so that the small ones keep their digits
    error: float = 0.0  # the most that a row has lost, as a share of its size
    gaps: Gaps | None = None  # their column has a row of zeros in the basis

    def decode(self, codes: np.ndarray) -> np.ndarray:
        rows = self.expand(codes)
        if self.gaps is not None:
            self.gaps.restore(rows, codes)
        return rows

    def expand(self, codes: np.ndarray) -> np.ndarray:
        """The linear part of decoding."""
        if self.basis is None:
            return codes
        # Rows of zeros or of NaN add no direction, but they have the first column of codes.
        rows = codes @ (self.basis if len(self.basis) else _with_zeros(self.basis))
        rows *= self.scale
        return rows

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """As nearly as the basis allows, and without any gaps."""
        return rows if self.basis is None else _finite(rows) / self.scale @ self.basis.T

    def extended(
        self, codes: np.ndarray, rows: np.ndarray, keeps_gaps: Any = False
    ) -> tuple["Codec", np.ndarray]:
        """A codec that holds these rows too, and in it the old codes followed by theirs.

        A compressed row that is not all finite becomes all NaN, unless it `keeps_gaps`.
        """
        size, has_values = width(self.layout), np.isfinite(rows).all(axis=1) | keeps_gaps
        if size <= _MAX_PLAIN:
            return self, np.vstack([codes.reshape(-1, size), rows])
        basis, scale, gaps, kept = self.basis, self.scale, self.gaps, rows[has_values]
        if basis is None or scale is None or not len(basis):
            basis, scale = np.empty((0, size)), _scale_of(_finite(kept[:33]), self.layout)
        if gaps is None and not np.isfinite(kept).all():
            gaps, basis = Gaps(len(basis), np.empty((0, 4), np.int64)), _with_zeros(basis)
        units = _finite(kept) / scale
        sizes = np.maximum(abs(units).max(axis=1, keepdims=True), 1e-300)
        basis, found = _spanning(basis, units / sizes)
        # The first column is there from the start, so that NaN can mark an impossible row.
        joined = np.zeros((len(codes) + len(rows), max(len(basis), 1)))
        joined[: len(codes), : codes.shape[1]] = codes
        own = len(codes) + np.flatnonzero(has_values)
        joined[own, : len(basis)] = found * sizes
        if gaps is not None:
            gaps, joined[own, gaps.column] = gaps.numbered(kept)
        joined[len(codes) + np.flatnonzero(~has_values)] = np.nan
        return self._replace(basis=basis, scale=scale, gaps=gaps), joined

    def bounded(self, codes: np.ndarray) -> tuple["Codec", np.ndarray]:
        """With only the directions that hold most, if there are too many, and the codes in it."""
        rank = _MAX_NUMBERS // width(self.layout)
        if self.basis is None or len(self.basis) <= rank + (self.gaps is not None):
            return self, codes
        gaps = self.gaps
        if gaps is not None:
            plain = self._replace(basis=np.delete(self.basis, gaps.column, 0), gaps=None)
            plain, fewer = plain.bounded(np.delete(codes, gaps.column, 1))
            whole = plain._replace(basis=_with_zeros(plain.basis), gaps=gaps._replace(column=rank))
            return whole, np.column_stack([fewer, codes[:, gaps.column]])
        units = np.nan_to_num(codes / np.maximum(abs(codes).max(axis=1, keepdims=True), 1e-300))
        axes = np.linalg.eigh(units.T @ units)[1][:, ::-1]
        lost = np.linalg.norm(units @ axes[:, rank:], axis=1) / np.linalg.norm(units, axis=1).clip(
            1
        )
        kept, error = axes[:, :rank], max(self.error, float(lost.max()))
        return self._replace(basis=kept.T @ self.basis, error=error), codes @ kept


def _finite(rows: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(rows)
    return rows if is_finite.all() else np.where(is_finite, rows, 0.0)


def _with_zeros(basis: Any) -> np.ndarray:
    return np.pad(basis, ((0, 1), (0, 0)))


def _scale_of(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """Each output's usual size. One that is tiny for its own array may be only a solver's noise."""
    typical = np.median(abs(rows), axis=0) if len(rows) else np.ones(width(layout))
    scale = typical + 1e-3 * by_field(np.median, typical, layout)
    return np.where(scale > 0, scale, 1.0)


def _spanning(basis: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The basis with the directions that the rows add, and their coordinates in it."""
    least, codes = _TOLERANCE * np.linalg.norm(rows, axis=1).min(initial=np.inf), rows @ basis.T
    rest = rows - codes @ basis
    # A Gram matrix resolves only half the digits, so a second pass takes the finer directions.
    for _ in range(2):
        spectrum, axes = np.linalg.eigh(rest @ rest.T)
        is_new = spectrum > max(least**2, 1e-10 * spectrum.max(initial=0), 1e-200)
        if not is_new.any():
            break
        new = (axes[:, is_new] / np.sqrt(spectrum[is_new])).T @ rest
        new -= (new @ basis.T) @ basis
        new = np.linalg.inv(np.linalg.cholesky(new @ new.T)) @ new
        along = rest @ new.T
        rest -= along @ new
        basis, codes = np.vstack([basis, new]), np.hstack([codes, along])
    return basis, codes
