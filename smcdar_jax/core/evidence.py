"""The log evidence and its standard error: along the path, and from the final proposals."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from smcdar_jax.core.lineage import first_ancestors, founders
from smcdar_jax.core.weights import log_mean, normalised

_LEAST_OVERLAP = 1e-4  # in draws, so that an error bar is at most about 100


class Estimate(NamedTuple):
    value: float
    standard_error: float

    def times(self, other: "Estimate") -> "Estimate":
        """The estimate of a product, from independent estimates of its factors' logs."""
        return Estimate(self.value + other.value, float(np.hypot(self[1], other[1])))


def lineage_variance(concentration: float, neutral: float) -> float:
    """Of a log evidence, from the sum of the first ancestors' squared shares."""
    return -np.log1p(-np.minimum(concentration, 0.99)) - neutral


class PathEvidence(NamedTuple):
    """The sum of the log mean incremental weights, with what its variance needs."""

    log_evidence: float
    ancestors: Any  # each particle's lineage
    neutral_variance: float  # the concentration of ancestors that equal weights would give
    ideal_variance: float  # the variance if every mutation gave independent draws

    @classmethod
    def start(cls, size: int, log_evidence: float = 0.0) -> "PathEvidence":
        return cls(log_evidence, founders(size), 1 / size, 0.0)

    def ancestral_ess(self, position: np.ndarray) -> float:
        """What the particles' mean is worth, by how far families differ (Chan and Lai 2013).

        NaN if there are too few families to tell.
        """
        concentration, spread = self._concentration, position.std(axis=0)
        if concentration > 0.5 or not spread.all():
            return np.nan
        scores = (position - position.mean(axis=0)) / spread / len(position)
        families = first_ancestors(self.ancestors)
        variance = np.mean([(np.bincount(families, each) ** 2).sum() for each in scores.T])
        return float((1 - concentration) / variance)

    @property
    def _concentration(self) -> float:
        families = first_ancestors(self.ancestors)
        return float(((np.bincount(families) / len(families)) ** 2).sum())

    def estimate(self) -> Estimate:
        """The variance comes from how few first ancestors remain (Lee and Whiteley 2018).

        Their correction is for multinomial resampling; the measured resampling noise stands in
        for it here, so that it holds for every scheme.
        """
        variance = lineage_variance(self._concentration, self.neutral_variance)
        return Estimate(self.log_evidence, float(np.sqrt(max(variance, self.ideal_variance))))


def importance(log_ratios: np.ndarray) -> Estimate:
    """The log of the mean of target / proposal, at draws of the proposal.

    Heavy tails make the plain error too small, so it allows for one more ratio like the largest.
    """
    weights, size = normalised(log_ratios), len(log_ratios)
    variance = weights @ weights - 1 / size + (weights.max() - 1 / size) ** 2
    return Estimate(log_mean(log_ratios), float(np.sqrt(max(variance, 0))))


def bridge(
    from_proposal: np.ndarray, from_target: np.ndarray, families: np.ndarray, num_covers: int = 1
) -> Estimate:
    """Optimal bridge sampling (Bennett 1976; Meng and Wong 1996) on log(target / proposal).

    Draws of the target that share a family are not independent, and the variance allows for it.
    If the proposal's draws are several even covers, end to end, their variance comes from how those
    differ. That of independent draws counts as one cover more, since a few may agree by chance.
    """
    offset = np.log(len(from_proposal) / len(from_target))
    low, high = from_target.min() - 50.0, from_target.max() + 50.0
    for _ in range(60):
        value = (low + high) / 2
        forward = expit(from_proposal - value - offset)
        backward = expit(value + offset - from_target)
        low, high = (value, high) if forward.sum() > backward.sum() else (low, value)
    slope = max(forward @ (1 - forward) + backward @ (1 - backward), _LEAST_OVERLAP)
    by_family = np.bincount(families, backward - backward.mean())
    between = num_covers * forward.reshape(num_covers, -1).sum(axis=1).var()
    variance = between + len(forward) * forward.var() / num_covers + by_family @ by_family
    # Samples that hardly overlap show little variance, but Bennett's formula knows better.
    # Even covers help only as far as they do overlap.
    ideal = 1 / len(forward) + 1 / len(backward)
    least = (1 / slope - ideal) / max(num_covers * (slope * ideal) ** 2, 1)
    return Estimate(float(value), float(np.sqrt(max(variance / slope**2, least))))
