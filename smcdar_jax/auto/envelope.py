"""The envelope is a guide's trust region. Here it is set, and widened when it has been outgrown."""

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import UNBOUNDED, Envelope, Guide, Scored
from smcdar_jax.auto.training import Known
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.weights import highest_power, log_mean, normalised

REFERENCE_POINTS = 512
_MAX_WITHHELD = 0.01  # of the emulator's mass, that the upper bound may keep from the explorers
_KEPT_SHARE = 0.25  # of effective explorers, when they are weighted towards that mass
_OUTLIER_WEIGHT, _MAX_OUTLIER_WEIGHT = 0.003, 0.1  # in the mixture's fit: of each, and of all


def enveloped(runner: ChainRunner, guide: Guide, reference: np.ndarray, reach: float) -> Guide:
    """An upper bound well above most reference points, and a floor that holds little mass.

    `reach` is the share of the method's bound that the emulator has earned.
    """
    tries = draw_from_mixture(guide.mixture, runner.context.generator, len(reference))
    scored = runner.score(guide._replace(envelope=UNBOUNDED), np.vstack([reference, tries]))
    at_reference, at_tries = np.split(np.maximum(scored.excess, -1e100), 2)
    middle, upper = np.quantile(np.maximum(at_reference, np.median(at_tries)), [0.6, 0.9])
    log_bound = np.log(runner.context.method.screen_bound)
    high = upper + min(upper - middle, -log_bound) - reach * log_bound
    log_mass = min(log_mean(np.minimum(at_tries, high)), upper)
    return guide._replace(envelope=Envelope(log_mass + log_bound, log_mass, high))


def withheld_mass(runner: ChainRunner, guide: Guide, explorers: Scored) -> Cloud | None:
    """The explorers weighted towards what the upper bound withholds, if that is much."""
    withheld, rows = np.zeros(len(explorers.position)), guide.envelope.is_at_ceiling(explorers)
    if rows.any():
        free = runner.score(guide._replace(envelope=UNBOUNDED), explorers.position[rows])
        withheld[rows] = np.maximum(free.log_guide - explorers.log_guide[rows], 0)
    if log_mean(withheld) <= _MAX_WITHHELD:
        return None
    return Cloud(explorers.position, normalised(highest_power(withheld, _KEPT_SHARE) * withheld))


def with_outliers(cloud: Cloud, guide: Guide, known: Known) -> Cloud | None:
    """The cloud with the good evaluations that lie beyond the upper bound, if there are any."""
    is_beyond = known.log_target - known.points.log_mixture > guide.envelope.high
    outliers = known.points.position[is_beyond & (known.depth == 0)]
    if not len(outliers):
        return None
    return cloud.joined(outliers, min(_OUTLIER_WEIGHT * len(outliers), _MAX_OUTLIER_WEIGHT))
