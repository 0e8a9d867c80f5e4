"""The log evidence and its standard error: along the path, and from the final proposals."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.core.tempering import Reweighting

_TAME_WEIGHTS = 0.2  # the effective share of proposals from which their plain mean is trusted


class Estimate(NamedTuple):
    value: float
    standard_error: float


class PathEvidence(NamedTuple):
    """The sum of the log mean incremental weights, with what its variance needs."""

    log_evidence: float
    ancestors: np.ndarray  # each particle's first ancestor
    neutral_variance: float  # the concentration of ancestors that equal weights would give
    ideal_variance: float  # the variance if every mutation gave independent draws

    @classmethod
    def start(cls, size: int) -> "PathEvidence":
        return cls(0.0, np.arange(size), 1 / size, 0.0)

    def advance(self, step: Reweighting, parents: np.ndarray) -> "PathEvidence":
        weights = np.asarray(step.weights)
        drawn = np.bincount(parents, minlength=len(weights)) / len(parents)
        return PathEvidence(
            self.log_evidence + float(step.log_mean_weight),
            self.ancestors[parents],
            self.neutral_variance + float(((drawn - weights) ** 2).sum()),
            self.ideal_variance + 1 / float(step.ess) - 1 / len(weights),
        )

    def thin(self, size: int) -> "PathEvidence":
        """Keep the first `size` particles of a shuffled population."""
        noise = 1 / size - 1 / len(self.ancestors)
        return self._replace(
            ancestors=self.ancestors[:size], neutral_variance=self.neutral_variance + noise
        )

    def estimate(self) -> Estimate:
        """The variance comes from how few first ancestors remain (Lee and Whiteley 2018).

        Their correction is for multinomial resampling; the measured resampling noise stands in
        for it here, so that it holds for every scheme.
        """
        shares = np.bincount(self.ancestors) / len(self.ancestors)
        concentration = min(float((shares**2).sum()), 0.99)
        variance = -np.log1p(-concentration) - self.neutral_variance
        return Estimate(self.log_evidence, float(np.sqrt(max(variance, self.ideal_variance))))


def effective_share(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum() / len(weights))


def from_ratios(
    from_proposal: np.ndarray, from_target: np.ndarray, families: np.ndarray
) -> Estimate:
    """The evidence from log(target / proposal), at the proposals and at the final particles.

    The proposals' mean ratio is unbiased. The bridge copes with wild ratios, but comes out a little
    low, because the proposal was fitted to the particles' ancestors. Either may lack the mass that
    lies beyond every proposal's ratio, so the share of particles there joins the error.
    """
    top = from_proposal.max()
    if effective_share(from_proposal) > _TAME_WEIGHTS:
        ratios = np.exp(from_proposal - top)
        value, error = (
            top + np.log(ratios.mean()),
            ratios.std() / ratios.mean() / len(ratios) ** 0.5,
        )
    else:
        value, error = bridge(from_proposal, from_target, families)
    unreached = min(float(np.mean(from_target > top)), 0.99)
    return Estimate(float(value), float(np.hypot(error, np.log1p(-unreached))))


def _sigmoid(value: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0.0, -value))


def bridge(from_proposal: np.ndarray, from_target: np.ndarray, families: np.ndarray) -> Estimate:
    """Optimal bridge sampling (Bennett 1976; Meng and Wong 1996) on log importance ratios.

    Row i of both arrays belongs to particle i, whose position may be that very proposal. Rows 2j
    and 2j + 1 may share random numbers, and particles of one family began as copies. The variance
    sums within pairs and within families, to allow for all three.
    """
    low, high = from_target.min() - 50.0, from_target.max() + 50.0
    for _ in range(60):
        value = (low + high) / 2
        forward, backward = _sigmoid(from_proposal - value), _sigmoid(value - from_target)
        low, high = (value, high) if forward.sum() > backward.sum() else (low, value)
    slope = (forward * (1 - forward) + backward * (1 - backward)).sum()
    terms = forward - backward
    by_pair, by_family = (np.bincount(g, terms) for g in (np.arange(len(terms)) // 2, families))
    variance = by_pair @ by_pair + max(by_family @ by_family - terms @ terms, 0.0)
    return Estimate(float(value), float(np.sqrt(variance) / max(slope, 1e-300)))
