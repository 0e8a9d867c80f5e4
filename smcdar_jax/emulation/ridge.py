"""Weighted ridge regression that picks its penalty, and resists outliers, by leave-one-out."""

from typing import NamedTuple

import numpy as np

_PENALTIES = np.logspace(-11, 4, 16)  # relative to the total weight
_FIRMEST = 1e3  # the root of the same, for a fixed penalty; more would cost the others precision


class RidgeFit(NamedTuple):
    coefficients: np.ndarray
    intercept: float
    errors: np.ndarray  # leave-one-out


def bounded_loss(errors: np.ndarray, weights: np.ndarray) -> float:
    """The mean size of errors in a log density. It grows slowly once a move is lost anyway."""
    return float(weights @ np.log1p(np.minimum(np.abs(errors), 1e6)) / weights.sum())


class Penalty(NamedTuple):
    """For each column."""

    freedom: np.ndarray  # relaxes the chosen penalty, which is on the standardised coefficient
    fixed: np.ndarray  # a further one, on the coefficient itself


def robust_ridge(
    features: np.ndarray, response: np.ndarray, weights: np.ndarray, penalty: Penalty
) -> RidgeFit:
    """Fit, then fit again without the wild rows.

    scikit-learn's RidgeCV picks the penalty by squared error, which a few wild rows decide.
    """
    trust = weights * _taper(response, weights, 12.0)
    fit = _ridge(features, response, trust, penalty, weights)
    for _ in range(2):
        previous, trust = trust, weights * _taper(fit.errors, weights, 8.0, least_spread=0.1)
        if (
            np.abs(trust - previous).sum() < 0.005 * weights.sum()
            and trust.min() > 0.3 * (weights[trust.argmin()])
        ):
            break
        fit = _ridge(features, response, trust, penalty, weights)
    return fit


def _taper(
    values: np.ndarray, weights: np.ndarray, width: float, least_spread: float = 1e-9
) -> np.ndarray:
    """1 near the weighted median, falling to 0 beyond `width` typical deviations from it."""

    def quantile(of: np.ndarray, level: float) -> float:
        return float(np.quantile(of, level, weights=weights, method="inverted_cdf"))

    deviation = np.abs(values - quantile(values, 0.5))
    relative = deviation / (width * max(quantile(deviation, 0.7), least_spread))
    return 1 / (1 + np.minimum(relative, 1e30) ** 4)


def _ridge(
    features: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    penalty: Penalty,
    judging_weights: np.ndarray,
) -> RidgeFit:
    total = weights.sum()
    centre, level = weights @ features / total, weights @ response / total
    standard = features - centre
    spread = np.sqrt(weights @ standard**2 / total)
    varies = spread > 1e-11 * np.abs(centre) + 1e-100
    scale = np.where(varies, penalty.freedom / np.where(varies, spread, 1.0), 0.0)
    standard *= scale
    rooted = standard * np.sqrt(weights)[:, None]
    fixed = np.minimum(np.sqrt(penalty.fixed) * scale, _FIRMEST * np.sqrt(total)) ** 2
    spectrum, axes = np.linalg.eigh(rooted.T @ rooted + np.diag(fixed))
    rotated = standard @ axes
    inverse = 1 / (np.maximum(spectrum, 0)[:, None] + total * _PENALTIES)
    solutions = inverse * (rotated.T @ (weights * (response - level)))[:, None]
    leverage = weights[:, None] * (rotated**2 @ inverse + 1 / total)
    errors = ((response - level)[:, None] - rotated @ solutions) / np.maximum(1 - leverage, 1e-9)
    best = int(np.argmin([bounded_loss(column, judging_weights) for column in errors.T]))
    coefficients = scale * (axes @ solutions[:, best])
    return RidgeFit(coefficients, float(level - centre @ coefficients), errors[:, best])
