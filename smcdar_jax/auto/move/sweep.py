"""The one sweep of real particles, with its one rule for stopping."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.core.particles import Population


class Swept(NamedTuple):
    population: Population
    moved: float  # the particles' mean travel


def sweep(
    step: Callable[[Population, Travel], Population | None],
    population: Population,
    travel: Travel,
    wanted: float,
    most_steps: int,
) -> Swept | None:
    """Step until the particles have travelled, on average, the `wanted` share of a whole move.

    None if a step could not be afforded.
    """
    for _ in range(most_steps):
        if (stepped := step(population, travel)) is None:
            return None
        population = stepped
        if np.mean(travel.furthest) >= wanted:
            break
    return Swept(population, float(np.mean(travel.furthest)))
