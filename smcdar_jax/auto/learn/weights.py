"""What the importance weights of some draws say of the proposal that they came from."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.core.weights import effective_share, log_mean, pareto_k
from smcdar_jax.evaluation.noise import JITTER

_NOISE_DOUBT = 1.15  # noise is measured roughly, and blaming the emulator for it gets nowhere
_MAX_OFFSET = 1.5  # in the log of their mean, which shows a proposal that is wrong throughout
_FALSE_PEAK = 1.0  # log(proposal's mass / real mass), from which it has chased a false peak
_FINITE_VARIANCE = 0.5  # the most for Pareto's k


class Weights(NamedTuple):
    logs: np.ndarray  # log(target / proposal)
    noise: float = 0.0  # the sd that a random likelihood adds to them

    @property
    def steady(self) -> np.ndarray:
        """The part of the logs that is the proposal's fault, and not the noise's."""
        logs, noise, finite = self.logs, self.noise, self.logs[np.isfinite(self.logs)]
        if noise <= JITTER or len(finite) < 2:
            return logs
        centre, gaps = np.median(finite), np.minimum(abs(finite - np.median(finite)), 4 * noise)
        kept = max(1 - (_NOISE_DOUBT * noise) ** 2 / (np.mean(gaps**2) + 1e-100), 0) ** 0.5
        return logs - (1 - kept) * np.clip(logs - centre, -4 * noise, 4 * noise)

    @property
    def efficiency(self) -> float:
        """The share of the draws that would count, but for any noise."""
        steady = self.steady
        share = effective_share(steady)
        return share if share and abs(log_mean(steady)) < _MAX_OFFSET else 0.0

    @property
    def shows_false_peak(self) -> bool:
        """Whether the proposal has far more mass than the target."""
        return len(self.logs) > 0 and log_mean(self.logs) < -_FALSE_PEAK

    @property
    def pareto_k(self) -> float:
        return pareto_k(self.steady)

    @property
    def is_heavy(self) -> bool:
        return self.pareto_k > _FINITE_VARIANCE
