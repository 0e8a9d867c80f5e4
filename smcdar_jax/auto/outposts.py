"""Keeping minor modes in the mixture when they hold too little mass to keep any particles.

A surrogate can underrate a mode, and a mode that is slight when hot can matter when cold. So each
outlying component gets a few cheap chains of its own, which move locally and cannot jump away.
"""

import numpy as np

from smcdar_jax.auto.chain_runner import Itinerary
from smcdar_jax.auto.guide import Guide
from smcdar_jax.auto.guided_rounds import Rounds
from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.mixture import Mixture

OUTLYING = 9.0  # squared standard deviations from the centre of the cloud
_MAX_OUTPOSTS = 4
_CHAINS = 256
_STEPS = 10
_WEIGHT = 0.02  # of each outpost in the cloud that the mixture is fitted to
_HOPELESS = 10.0  # below the cloud's lowest points, in log density


def outlying_components(mixture: Mixture, cloud: Cloud) -> np.ndarray:
    """The components furthest from the cloud's centre, if they lie outside its body."""
    centred = mixture.means - cloud.weights @ cloud.position
    distance = ((centred @ whitener(safe_cholesky(cloud.covariance()))) ** 2).sum(axis=1)
    order = np.argsort(-distance)
    return order[(distance[order] > OUTLYING) & (mixture.weights[order] > 0)][:_MAX_OUTPOSTS]


def with_outposts(cloud: Cloud, log_density: np.ndarray, guide: Guide, rounds: Rounds) -> Cloud:
    """The cloud, with points that follow the guide near each outlying component."""
    mixture, runner, generator = guide.mixture, rounds.runner, rounds.workshop.generator
    labels = outlying_components(mixture, cloud)
    if not len(labels):
        return cloud
    noise = generator.standard_normal((len(labels), _CHAINS // len(labels), mixture.means.shape[1]))
    draws = mixture.means[labels, None] + noise @ mixture.choleskys[labels].transpose(0, 2, 1)
    heights = runner.score(guide, np.concatenate(draws)).log_guide.reshape(len(labels), -1)
    # The better half of each group starts two chains, so that the group keeps up as it cools.
    best = np.argsort(-heights, axis=1)[:, np.arange(noise.shape[1]) // 2]
    starts = np.concatenate(np.take_along_axis(draws, best[:, :, None], axis=1))
    itinerary = Itinerary.uniform(len(starts), min(rounds.length(guide), _STEPS))
    itinerary = itinerary._replace(jump_share=np.zeros(len(starts)))
    ends = runner.run(guide, runner.start(guide, starts), itinerary, rounds.step_size(guide)).point

    alive = np.asarray(ends.log_guide) > np.quantile(log_density, 0.01) - _HOPELESS
    weights = np.append(cloud.weights, np.full(alive.sum(), _WEIGHT / noise.shape[1]))
    position = np.vstack([cloud.position, np.asarray(ends.particles.position)[alive]])
    return Cloud(position, weights / weights.sum())
