"""Shaping the modes that have too few explorers to show their own shape.

Such a mode's component comes out too narrow. The next explorers are drawn from that component, so
they miss the rest of the mode, and no weight or probe shows the loss.

Only a surrogate knows the shape of a mode in which few evaluations have fallen. A regression alone
has many small modes on a rough likelihood, and keeping those draws it away from the real one.
"""

import numpy as np

from smcdar_jax.auto.explore.explorer import Explorer
from smcdar_jax.auto.explore.proposal import Proposal
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import group_into_modes
from smcdar_jax.core.mixture_fit import points_for_a_shape

_CHAINS, _MOST_MODES = 256, 4
_WEIGHT = 0.04  # of each in the mixture's fit


def with_small_modes(
    explorer: Explorer, proposal: Proposal, position: np.ndarray, cloud: Cloud
) -> Cloud:
    """The cloud, with the ends of local chains from those explorers that lie in such modes."""
    runner = explorer.runner
    if proposal.outputs is not None or not proposal.emulator.uses_surrogate:
        return cloud
    if not (modes := _small_modes(runner, proposal, position)):
        return cloud
    # The ceiling follows the component, so it would hold the chains within that.
    higher = proposal.envelope.high - np.log(runner.context.method.screen_bound)
    freer = proposal._replace(envelope=proposal.envelope._replace(high=higher))
    rows = np.concatenate([np.resize(mode, _CHAINS // len(modes)) for mode in modes])
    start = runner.score(freer, position[rows])
    lengths = np.full(len(rows), explorer.length(proposal))
    chain = runner.run(freer, start, lengths, 0.0, explorer.step_size(proposal))
    return cloud.joined(chain.point.position, _WEIGHT * len(modes))


def _small_modes(runner: Runner, proposal: Proposal, position: np.ndarray) -> list[np.ndarray]:
    """The rows of each, the fullest first, without those on the envelope's floor."""
    groups = group_into_modes(proposal.mixture)
    if len(set(groups[proposal.mixture.weights > 0])) == 1:
        return []
    labels = groups[runner.locate(proposal.mixture, position).responsibilities.argmax(axis=1)]
    counts = np.bincount(labels)
    is_small = counts < min(points_for_a_shape(position.shape[1]), counts.max())
    if len(rows := np.flatnonzero(is_small[labels])):
        rows = rows[proposal.envelope.is_above_floor(runner.score(proposal, position[rows]))]
    modes = [rows[labels[rows] == label] for label in np.unique(labels[rows])]
    return sorted(modes, key=len, reverse=True)[:_MOST_MODES]
