"""Making examples to learn from of possible runs whose outputs are not all finite."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.evaluation.account import Runs
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.misfit import OfOutputs

_COMPARED = 16  # of the best runs


class GapFiller(NamedTuple):
    """Some codes are held, and not emulated.

    They are those that are never finite, that only say where the gaps are, or that have NaNs and
    are not read. Their jumps would only blur the others.
    """

    is_held: np.ndarray
    held: np.ndarray  # their values; 0 for the others

    @classmethod
    def of(cls, runs: Runs, codec: Codec, misfit: OfOutputs) -> "GapFiller":
        is_held, possible = np.zeros(runs.codes.shape[1], bool), np.isfinite(runs.values)
        if not possible.any():
            return cls(is_held, np.zeros(len(is_held)))
        is_held = ~np.isfinite(runs.codes).any(axis=0, where=possible[:, None])
        if codec.gaps is not None:
            is_held[codec.gaps.column] = True
        best = runs.rows(np.argsort(-runs.values)[: min(_COMPARED, possible.sum())])
        held = np.where(is_held, best.codes[0], 0.0)
        has_nans = np.isnan(runs.codes).any(axis=0, where=possible[:, None]) & ~is_held
        if has_nans.any():
            without = misfit(best.position, np.where(has_nans, np.nan, best.codes))
            if np.allclose(without, best.values, rtol=1e-12):
                return cls(is_held | has_nans, np.where(has_nans, np.nan, held))
        return cls(is_held, held)

    def filled(self, runs: Runs) -> Runs:
        """Held codes become 0. In a possible run, a gap takes a value that other runs have."""
        codes, possible = runs.codes, np.isfinite(runs.values)
        if self.is_held.any():
            is_held = np.pad(self.is_held, (0, codes.shape[1] - len(self.is_held)))
            codes = np.where(is_held & ~np.isnan(codes).all(axis=1, keepdims=True), 0.0, codes)
        gaps = ~np.isfinite(codes) & possible[:, None]
        codes = codes.copy() if gaps.any() else codes
        for column in np.flatnonzero(gaps.any(axis=0)):
            seen = codes[possible & ~gaps[:, column], column]
            low, middle, high = np.quantile(seen if len(seen) else [0.0], [0, 0.5, 1])
            codes[possible, column] = np.nan_to_num(
                codes[possible, column], nan=middle, posinf=high, neginf=low
            )
        return runs._replace(codes=codes)

    def restored(self, codes: np.ndarray) -> np.ndarray:
        """Emulated codes, with the held ones put back."""
        if not self.is_held.any():
            return codes
        more = (0, codes.shape[-1] - len(self.held))
        return np.where(np.pad(self.is_held, more), np.pad(self.held, more), codes)
