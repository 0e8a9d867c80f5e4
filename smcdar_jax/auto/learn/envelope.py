"""The envelope is a proposal's trust region. Here it is set, and widened once it is outgrown."""

import numpy as np

from smcdar_jax.auto.explore.proposal import UNBOUNDED, Envelope, Proposal, Scored
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.weights import highest_power, log_mean, normalised

REFERENCE_POINTS = 512
_MAX_WITHHELD = 0.01  # of the emulator's mass, that the upper bound may keep from the explorers
_KEPT_SHARE = 0.25  # of effective explorers, when they are weighted towards that mass


def enveloped(runner: Runner, proposal: Proposal, reference: np.ndarray, reach: float) -> Proposal:
    """An upper bound well above most reference points, and a floor that holds little mass.

    `reach` is the share of the method's bound that the emulator has earned.
    """
    draws = draw_from_mixture(proposal.mixture, runner.context.generator, len(reference))
    scored = runner.score(proposal._replace(envelope=UNBOUNDED), np.vstack([reference, draws]))
    at_reference, at_draws = np.split(np.maximum(scored.excess, -1e100), 2)
    middle, upper = np.quantile(np.maximum(at_reference, np.median(at_draws)), [0.6, 0.9])
    log_bound = np.log(runner.context.method.screen_bound)
    high = upper + min(upper - middle, -log_bound) - reach * log_bound
    log_mass = min(log_mean(np.minimum(at_draws, high)), upper)
    return proposal._replace(envelope=Envelope(log_mass + log_bound, log_mass, high))


def withheld_mass(runner: Runner, proposal: Proposal, explorers: Scored) -> Cloud | None:
    """The explorers weighted towards what the upper bound withholds, if that is much."""
    withheld, rows = np.zeros(len(explorers.position)), proposal.envelope.is_at_ceiling(explorers)
    if rows.any():
        free = runner.score(proposal._replace(envelope=UNBOUNDED), explorers.position[rows])
        withheld[rows] = np.maximum(free.log_proposal - explorers.log_proposal[rows], 0)
    if log_mean(withheld) <= _MAX_WITHHELD:
        return None
    return Cloud(explorers.position, normalised(highest_power(withheld, _KEPT_SHARE) * withheld))
