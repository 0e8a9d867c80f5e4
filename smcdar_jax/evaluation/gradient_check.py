"""A gradient against finite differences, and its value against the log-likelihood's own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.evaluation.ledger import Ledger

_NUDGES = np.array([1e-1, 1e-2, 1e-5])  # along a way; one that agrees is enough
_TOLERANCE = 0.02  # of a slope, which allows for an adaptive solver
_CONVERGED = 0.25  # two differences are this close, over their gap to the slope, to be believed
_SAME_VALUE, _ROUNDING = 1e-6, 1e-10  # relative
COST = 2 + 2 * len(_NUDGES)  # evaluations at each point


class Claims(NamedTuple):
    """What the gradient's function gives at some points."""

    position: np.ndarray
    values: np.ndarray
    gradient: np.ndarray


class GradientCheck:
    """`labels` name the coordinates, and `is_possible` says which positions the prior allows."""

    def __init__(
        self,
        ledger: Ledger,
        labels: Sequence[str],
        is_possible: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.ledger, self.labels, self.is_possible = ledger, labels, is_possible

    def claims(self, position: np.ndarray) -> Claims:
        values, gradient = np.full(len(position), -np.inf), np.zeros(position.shape)
        rows = self.is_possible(position)
        values[rows], gradient[rows] = self.ledger.log_likelihood_and_gradient(position[rows])
        return Claims(position, values, gradient)

    def fault_of_values(self, claims: Claims, floor: float, allowed: float) -> str | None:
        """Where the value that comes with the gradient is not the log-likelihood, if anywhere.

        Args:
            claims: At the points to check.
            floor: The log-likelihood below which a point does not count.
            allowed: The difference that does not matter.
        """
        position, claimed, _ = claims
        actual = self._log_likelihood(position)
        differs = ~np.isclose(claimed, actual, _SAME_VALUE, allowed)
        differs &= np.maximum(claimed, actual) > floor
        if not differs.any():
            return None
        row = differs.argmax()
        return (
            f"its value is {claimed[row]:.10g}, where the log-likelihood is {actual[row]:.10g}, at "
            f"{self.ledger.describe(position[row])}"
        )

    def fault_of_slopes(
        self,
        claims: Claims,
        ways: np.ndarray,
        floor: float,
        allowed: Any,
        least: int = 1,
        tolerance: float = _TOLERANCE,
    ) -> str | None:
        """What is wrong with the gradient at the first point where anything is.

        Args:
            claims: At the points to check.
            ways: The step from each along which the slope is measured.
            floor: The log-likelihood below which a point does not count.
            allowed: The error in the rise over a whole step that does not matter, for each.
            least: How many of the points must show a fault.
            tolerance: The share of that rise that is allowed as well.
        """
        position, values, gradient = claims
        is_finite = np.isfinite(gradient).all(axis=1)
        is_wrong = (values > floor) & ~is_finite
        rows = np.flatnonzero((values > floor) & is_finite)
        claimed = (gradient[rows] * ways[rows]).sum(axis=1)
        measured = self._differences(position[rows], ways[rows], _NUDGES)
        allowed = (allowed + _ROUNDING * (1 + abs(values)))[rows] + tolerance * abs(claimed)
        errors = abs(measured - claimed)
        # Differences that disagree among themselves show a rough likelihood, not a wrong slope.
        has_converged = abs(np.diff(measured, axis=0)) < _CONVERGED * errors[1:]
        is_wrong[rows] = has_converged.any(axis=0) & ~(errors <= allowed).any(axis=0)
        if is_wrong.sum() < least:
            return None
        row = is_wrong.argmax()
        if is_finite[row]:
            nudge = _NUDGES[1 + has_converged[:, rows == row].argmax()]
            fault = self._wrong_slope(position[row], ways[row], gradient[row], nudge)
        else:
            fault = self._missing_slopes(gradient[row])
        return f"{fault}, at {self.ledger.describe(position[row])}"

    def _missing_slopes(self, gradient: np.ndarray) -> str:
        missing = np.flatnonzero(~np.isfinite(gradient))
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        return f"it is NaN or infinite for {self.labels[missing[0]]}{others}"

    def _wrong_slope(
        self, position: np.ndarray, way: np.ndarray, gradient: np.ndarray, nudge: float
    ) -> str:
        """Follows the half of the coordinates that has more of the error, until one is left."""
        suspects = np.flatnonzero(way)
        while True:
            halves = np.array_split(suspects, min(2, len(suspects)))
            parts = np.array([way * np.isin(np.arange(len(way)), half) for half in halves])
            measured = self._differences(position[None], parts, np.array([nudge]))[0]
            worse = np.nan_to_num(abs(measured - parts @ gradient)).argmax()
            suspects = halves[worse]
            if len(suspects) == 1:
                axis = suspects[0]
                return (
                    f"its slope for {self.labels[axis]} is {gradient[axis]:.4g}, where finite "
                    f"differences give {measured[worse] / way[axis]:.4g} (both on the "
                    "unconstrained scale)"
                )

    def _differences(
        self, position: np.ndarray, ways: np.ndarray, nudges: np.ndarray
    ) -> np.ndarray:
        """Central ones, (nudges, ways). They are NaN beside a wall."""
        points = position + np.r_[nudges, -nudges][:, None, None] * ways
        values = self._log_likelihood(points.reshape(-1, ways.shape[1]))
        values[np.isinf(values)] = np.nan
        ahead, behind = values.reshape(2, len(nudges), len(ways))
        return (ahead - behind) / (2 * nudges[:, None])

    def _log_likelihood(self, position: np.ndarray) -> np.ndarray:
        rows, values = self.is_possible(position), np.full(len(position), -np.inf)
        values[rows] = self.ledger.log_likelihood(position[rows])
        return values
