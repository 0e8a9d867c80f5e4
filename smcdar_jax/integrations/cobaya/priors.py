"""Cobaya's priors: those of single parameters as a transform, and the mass of external ones."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from smcdar_jax.core.evidence import Estimate

_BATCH, _MOST_DRAWS, _WANTED_ERROR = 2048, 2**16, 0.01


class PriorTransform:
    """From rows of the cube to rows of parameters."""

    def __init__(self, model: Any) -> None:
        self.distributions = list(model.prior.pdf)
        # A quantile can round to the end of its range, where the density may be infinite.
        low, high = np.transpose([each.support() for each in self.distributions]).astype(float)
        self._inside = np.nextafter(low, high), np.nextafter(high, low)

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        pairs = zip(self.distributions, cube.T, strict=True)
        return np.clip(np.column_stack([each.ppf(column) for each, column in pairs]), *self._inside)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self.distributions, points.T, strict=True)
        return np.sum([each.logpdf(column) for each, column in pairs], axis=0)


def log_external(model: Any, point: np.ndarray) -> float:
    return float(np.sum(model.prior.logps_external(model.parameterization.to_input(point))))


def log_prior_mass(model: Any, transform: PriorTransform) -> Estimate:
    """The log of the whole prior's integral, by Monte Carlo. NaN if no draw was allowed."""
    if not model.prior.external:
        return Estimate(0.0, 0.0)
    generator, heights, found = np.random.default_rng(0), np.empty(0), Estimate(np.nan, np.nan)
    while len(heights) < _MOST_DRAWS and not found.standard_error <= _WANTED_ERROR:
        points = transform(generator.random((_BATCH, model.prior.d())))
        heights = np.append(heights, [log_external(model, point) for point in points])
        possible = heights[heights > -np.inf]
        if np.isfinite(possible).any():
            total = logsumexp(possible)
            variance = np.exp(logsumexp(2 * (possible - total))) - 1 / len(heights)
            found = Estimate(float(total - np.log(len(heights))), max(float(variance), 0.0) ** 0.5)
    return found


def reference_point(model: Any) -> dict[str, float]:
    """The `ref` of each parameter that has one inside its prior; for a distribution, its median."""
    prior = model.prior
    middles = [each.median() if hasattr(each, "median") else each for each in prior.ref_pdf]
    return {
        name: float(value)
        for name, value, own in zip(prior.params, middles, prior.pdf, strict=True)
        if 0 < own.cdf(value) < 1
    }
