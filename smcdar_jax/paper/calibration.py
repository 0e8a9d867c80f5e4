"""The paper's calibration: a shift, then component weights, each kept only if it helps."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.paper.shift import fit_shift
from smcdar_jax.paper.weights import fit_weights

_MAX_POINTS = 600
_SHIFT_POINTS = 150
_MIN_POINTS = 20


class Calibration(NamedTuple):
    """Σⱼ weights[j] × componentⱼ(position - shift). None leaves that part alone."""

    shift: np.ndarray | None = None
    weights: np.ndarray | None = None

    @property
    def is_identity(self) -> bool:
        return self.shift is None and self.weights is None

    def filled(self, dimension: int, num_components: int) -> "Calibration":
        """The same function with both parts, so that one compiled stage serves every fit."""
        return Calibration(
            np.zeros(dimension) if self.shift is None else self.shift,
            np.ones(num_components) if self.weights is None else self.weights,
        )

    def apply(self, ledger: Ledger, position: np.ndarray) -> np.ndarray:
        components = ledger.components(position if self.shift is None else position - self.shift)
        with np.errstate(all="ignore"):
            return components.sum(axis=1) if self.weights is None else components @ self.weights


def calibrate(
    ledger: Ledger,
    position: np.ndarray,
    log_likelihood: np.ndarray,
    cholesky: np.ndarray,
    *,
    shift: bool,
    weights: bool,
) -> Calibration:
    """Fit on distinct points in random order, and judge on the quarter held out."""
    position, log_likelihood = position[:_MAX_POINTS], log_likelihood[:_MAX_POINTS]
    with np.errstate(all="ignore"):
        tame = _tame(log_likelihood - ledger.surrogate(position))
        if tame.sum() < _MIN_POINTS:
            return Calibration()
        position, log_likelihood = position[tame], log_likelihood[tame]
        cut = len(position) // 4
        points, values = position[cut:], log_likelihood[cut:]

        def held_out_error(candidate: Calibration) -> float:
            error = log_likelihood[:cut] - candidate.apply(ledger, position[:cut])
            finite = error[np.isfinite(error)]
            return float(finite.var()) if len(finite) > 0.9 * cut else np.inf

        best = Calibration()
        if shift:
            few = slice(max(_SHIFT_POINTS, 5 * len(cholesky)))
            fitted = fit_shift(ledger.surrogate, points[few], values[few], cholesky)
            best = min(best, Calibration(fitted), key=held_out_error)
        if weights:
            components = ledger.components(points if best.shift is None else points - best.shift)
            tame = _tame(values - components.sum(axis=1))
            if tame.sum() >= _MIN_POINTS // 2:
                fitted = fit_weights(components[tame], values[tame])
                best = min(best, best._replace(weights=fitted), key=held_out_error)
    return best


def _tame(error: np.ndarray) -> np.ndarray:
    """Rows whose error is finite, and not so wild that least squares would fit only them."""
    finite = np.abs(error) < 1e100
    if not finite.any():
        return finite
    deviation = np.abs(error - np.median(error[finite]))
    return finite & (deviation <= 20 * np.quantile(deviation[finite], 0.75) + 1e-9)
