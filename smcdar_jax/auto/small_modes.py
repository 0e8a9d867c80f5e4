"""Keeping the modes that have too few explorers to show their shape.

Their components would fit badly, the envelope would then withhold their mass, and they would have
fewer explorers still. A mode of 1% at one temperature can matter at the next.

Only a surrogate knows the shape of a mode in which few evaluations have fallen. A regression alone
has many small modes on a rough likelihood, and keeping those draws it away from the real one.
"""

import numpy as np

from smcdar_jax.auto.explore import Explorer
from smcdar_jax.auto.guide import Guide
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import group_into_modes
from smcdar_jax.core.mixture_fit import points_for_a_shape

_CHAINS, _MOST_MODES = 256, 4
_WEIGHT = 0.04  # of each in the mixture's fit


def with_small_modes(
    explorer: Explorer, guide: Guide, explorers: np.ndarray, cloud: Cloud
) -> Cloud:
    """The cloud, with the ends of chains that start from the guide's explorers in such modes."""
    if guide.outputs is not None or not guide.emulator.uses_surrogate:
        return cloud
    runner, groups = explorer.runner, group_into_modes(guide.mixture)
    if len(set(groups[guide.mixture.weights > 0])) == 1:
        return cloud
    points = runner.locate(guide.mixture, explorers)
    labels = groups[points.responsibilities.argmax(axis=1)]
    counts = np.bincount(labels)
    is_small = (counts < points_for_a_shape(explorers.shape[1])) & (counts < counts.max())
    if not len(rows := np.flatnonzero(is_small[labels])):
        return cloud
    rows = rows[guide.envelope.is_above_floor(runner.score(guide, explorers[rows]))]
    counts = np.bincount(labels[rows])
    if not len(kept := np.argsort(-counts)[: min(np.count_nonzero(counts), _MOST_MODES)]):
        return cloud
    starts = [np.resize(rows[labels[rows] == label], _CHAINS // len(kept)) for label in kept]
    higher = guide.envelope.high - np.log(runner.context.method.screen_bound)
    freer = guide._replace(envelope=guide.envelope._replace(high=higher))
    start = runner.score(freer, explorers[np.concatenate(starts)])
    lengths = np.full(len(start.position), explorer.length(guide))
    ends = runner.run(freer, start, lengths, 0.0, explorer.step_size(guide)).point.position
    return cloud.joined(ends, _WEIGHT * len(kept))
