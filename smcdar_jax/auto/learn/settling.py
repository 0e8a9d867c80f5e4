"""Bringing explorers to rest on a proposal, while its mixture follows them."""

import math
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.effort import PROPOSE, Effort
from smcdar_jax.auto.explore.explorer import Draws, Explorer
from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.auto.learn.envelope import REFERENCE_POINTS, enveloped
from smcdar_jax.auto.learn.frontier import outermost
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import Estimate

_OUTSKIRTS_SHARE = 0.1  # of the cloud for a new mixture
_GROWTH_ERRORS = 2.0  # standard errors by which a mass at rest may grow
_MOST_HELD = 0.01  # of chains at rest, by the ceiling


class Settled(NamedTuple):
    proposal: Proposal  # with the last mixture
    explorers: Scored
    draws: Draws  # which begin with those
    outskirts: np.ndarray  # of the flattened proposal
    is_at_rest: bool


class Starts(NamedTuple):
    draws: np.ndarray  # of about the target
    others: np.ndarray  # witnesses and other points, whose outermost start the second population


def settle(
    explorer: Explorer, proposal: Proposal, effort: Effort, starts: Starts, races: int, reach: float
) -> Settled:
    """Race two populations of chains, up to so many times, and refit the mixture in between.

    They are at rest if they agree. Before final draws, a mixture that reaches into the outskirts
    must also have added no mass. `reach` is that of the envelope.
    """
    runner, count = explorer.runner, explorer.num_chains
    sketch = PROPOSE if effort.is_final else effort
    inner = np.resize(starts.draws, (count, runner.space.dimension))
    others, before = starts.others, None
    has_grown = True
    for left in reversed(range(races)):
        if has_grown:
            outer = outskirts = explorer.outskirts(
                proposal, effort, outermost(runner, proposal, others, count)
            )
        race = explorer.race(proposal, effort, inner, outer)
        found = explorer.left_by(proposal, sketch, race)
        has_grown = before is not None and _has_grown(before, found.log_mass)
        is_held = proposal.envelope.is_at_ceiling(race.inner).mean() > _MOST_HELD
        is_unproven = effort.is_final and before is None
        is_at_rest = race.agrees and not (is_held or has_grown or is_unproven)
        if is_at_rest or not left:
            break
        inner, outer, before = race.inner.position, race.outer.position, found.log_mass
        others = np.vstack([inner, outer, starts.others])
        cloud = Cloud.of(np.vstack([inner, outer])).joined(outskirts, _OUTSKIRTS_SHARE)
        mixture = runner.fit_mixture(cloud, proposal.mixture, proposal.mixture.shear)
        proposal = enveloped(
            runner, proposal._replace(mixture=mixture), inner[-REFERENCE_POINTS:], reach
        )
    if effort.is_final:
        found = explorer.explore(proposal, effort, found.chains)
    return Settled(
        proposal, found.points, Draws(explorer, proposal, found, effort), outskirts, is_at_rest
    )


def _has_grown(before: Estimate, after: Estimate) -> bool:
    error = math.hypot(before.standard_error, after.standard_error)
    return after.value - before.value > _GROWTH_ERRORS * error
