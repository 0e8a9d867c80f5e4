"""The one sweep of real particles, with its one rule for stopping."""

from collections.abc import Callable

from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.core.particles import Population


def sweep(
    step: Callable[[Population, Travel], Population | None],
    population: Population,
    travel: Travel,
    wanted: float,
    most_steps: int,
) -> Population:
    """Step until the particles have travelled, on average, the `wanted` share of a whole move.

    A step that cannot be afforded gives None, which ends the sweep too.
    """
    for _ in range(most_steps):
        if travel.mean >= wanted or (stepped := step(population, travel)) is None:
            break
        population = stepped
    return population
