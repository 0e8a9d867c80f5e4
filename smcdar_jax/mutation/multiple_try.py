"""Independent proposals chosen among many cheap tries, which also measure the evidence.

Each particle draws K points from the mixture and picks one in proportion to guide / mixture. The
mean of those K ratios, times target / guide at the pick, is an unbiased estimate of the evidence.
So the full evaluations that move the final population also give the evidence, for nothing.
"""

from typing import NamedTuple

import jax
import numpy as np

from smcdar_jax.core.evidence import Estimate, bridge
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.particles import Population, log_density
from smcdar_jax.mutation.chain_runner import ChainRunner
from smcdar_jax.mutation.guide import Guide, Scored


class Tries(NamedTuple):
    guide: Guide
    count: int  # K
    pick: Scored
    log_total: np.ndarray  # of the K ratios
    log_rest: np.ndarray  # of those not picked
    log_spare: np.ndarray  # of the first K - 1, whichever was picked

    def credit(self, current: Scored) -> np.ndarray:
        """The second stage's allowance for a move from `current` to the pick."""
        log_reverse_total = np.logaddexp(self.log_rest, current.log_guide - current.log_mixture)
        with np.errstate(invalid="ignore"):
            return self.pick.log_guide - current.log_guide + log_reverse_total - self.log_total

    def log_weights(self, log_target: np.ndarray) -> np.ndarray:
        """Each particle's estimate of the log evidence, given the target at its pick."""
        with np.errstate(invalid="ignore"):
            weights = self.log_total - np.log(self.count) + log_target - self.pick.log_guide
        return np.where(np.isnan(weights), -np.inf, weights)


def draw_tries(runner: ChainRunner, guide: Guide, size: int, count: int) -> Tries:
    generator = runner.workshop.generator

    def draw() -> tuple[Scored, np.ndarray]:
        scored = runner.score(guide, draw_from_mixture(guide.mixture, generator, size))
        return scored, np.asarray(scored.log_guide - scored.log_mixture)

    pick, picked_ratio = draw()
    log_rest = log_spare = np.full(size, -np.inf)
    for _ in range(count - 1):
        log_spare = np.logaddexp(log_rest, picked_ratio)
        new, ratio = draw()
        swap = np.logaddexp(log_spare, ratio) - generator.standard_exponential(size) < ratio
        log_rest = np.logaddexp(log_rest, np.where(swap, picked_ratio, ratio))
        picked_ratio = np.where(swap, ratio, picked_ratio)
        pick = jax.tree.map(lambda a, b, swap=swap: np.where(swap, a.T, b.T).T, new, pick)
    return Tries(guide, count, pick, np.logaddexp(log_rest, picked_ratio), log_rest, log_spare)


def bridge_evidence(
    tries: Tries, log_weights: np.ndarray, final: Population, scored: Scored, families: np.ndarray
) -> Estimate:
    """Bridge between the picks and the final particles, `scored` under the same guide."""
    # A neighbour's tries complete each particle's set: its own chose where it now is.
    log_total = np.logaddexp(np.roll(tries.log_spare, 1), scored.log_guide - scored.log_mixture)
    log_target = np.asarray(log_density(final, tries.guide.target))
    from_target = log_total - np.log(tries.count) + log_target - scored.log_guide
    return bridge(log_weights, from_target, families)
