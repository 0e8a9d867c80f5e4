"""Independent proposals chosen among many cheap tries, which also measure the evidence.

Each particle draws K points from the mixture and picks one in proportion to guide / mixture. The
mean of those K ratios, times target / guide at the pick, is an unbiased estimate of the evidence.
So the full evaluations that move the final population also give the evidence, for nothing.
"""

from typing import NamedTuple

import jax
import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.core.evidence import effective_share, from_ratios
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.particles import Population, log_density
from smcdar_jax.kernels.mutator import FIT_POINTS, Findings


class Tries(NamedTuple):
    guide: Guide
    num_tries: int  # K
    pick: Scored
    log_total: np.ndarray  # of the K ratios
    log_rest: np.ndarray  # of those not picked
    log_spare: np.ndarray  # of the first K - 1, whichever was picked

    def credit(self, current: Scored) -> np.ndarray:
        """The second stage's allowance for a move from `current` to the pick."""
        log_reverse_total = np.logaddexp(self.log_rest, current.log_guide - current.log_mixture)
        with np.errstate(invalid="ignore"):
            return self.pick.log_guide - current.log_guide + log_reverse_total - self.log_total


class Trial(NamedTuple):
    """Tries whose picks have met the likelihood."""

    rows: np.ndarray
    tries: Tries
    log_target: np.ndarray  # at the picks

    @property
    def surprise(self) -> np.ndarray:
        """log(target / guide) at the picks."""
        with np.errstate(invalid="ignore"):
            ratio = self.log_target - np.asarray(self.tries.pick.log_guide)
        return np.where(np.isnan(ratio), -np.inf, ratio)


def fidelity(trial: Trial) -> float:
    """1 if the guide is the target at every pick; near 0 if a few picks were far better."""
    return effective_share(trial.surprise)


def draw_tries(runner: ChainRunner, guide: Guide, size: int, most: int) -> Tries:
    generator = runner.workshop.generator

    def draw() -> tuple[Scored, np.ndarray]:
        scored = runner.score(guide, draw_from_mixture(guide.mixture, generator, size))
        return scored, np.asarray(scored.log_guide - scored.log_mixture)

    pick, picked_ratio = draw()
    # The nearer the mixture is to the guide, the fewer tries a pick needs.
    count = int(min(most, 15 / max(effective_share(picked_ratio), 0.01)))
    log_rest = log_spare = np.full(size, -np.inf)
    for _ in range(count - 1):
        log_spare = np.logaddexp(log_rest, picked_ratio)
        new, ratio = draw()
        swap = np.logaddexp(log_spare, ratio) - generator.standard_exponential(size) < ratio
        log_rest = np.logaddexp(log_rest, np.where(swap, picked_ratio, ratio))
        picked_ratio = np.where(swap, ratio, picked_ratio)
        pick = jax.tree.map(lambda a, b, swap=swap: np.where(swap, a.T, b.T).T, new, pick)
    return Tries(guide, count, pick, np.logaddexp(log_rest, picked_ratio), log_rest, log_spare)


def conclude(
    runner: ChainRunner, trials: list[Trial], final: Population, families: np.ndarray
) -> Findings:
    """The evidence from the picks and the final particles, each under its own trial's guide."""
    guide = trials[-1].tries.guide
    log_target, position = np.asarray(log_density(final, guide.target)), np.asarray(final.position)
    from_target = []
    for rows, tries, _ in trials:
        scored = runner.score(tries.guide, position[rows])
        # A neighbour's tries complete each particle's set: its own chose where it now is.
        neighbours = np.minimum(np.arange(len(rows)) ^ 1, len(rows) - 1)
        log_total = np.logaddexp(tries.log_spare[neighbours], scored.log_guide - scored.log_mixture)
        from_target.append(
            log_total - np.log(tries.num_tries) + log_target[rows] - scored.log_guide
        )

    from_picks = np.concatenate(
        [trial.tries.log_total - np.log(trial.tries.num_tries) + trial.surprise for trial in trials]
    )
    rows, ess = np.concatenate([trial.rows for trial in trials]), effective_share(from_picks)
    evidence = from_ratios(from_picks, np.concatenate(from_target), families[rows]) if ess else None
    calibrated = runner.score(guide, position[:FIT_POINTS]).particles.log_likelihood
    return Findings(
        evidence, np.asarray(calibrated), ess, not guide.emulator.component_weights.any()
    )
