"""The one sweep of real particles, with its one rule for stopping."""

from collections.abc import Callable

import numpy as np

from smcdar_jax.auto.move.memory import Memory
from smcdar_jax.core.particles import Population


def sweep(
    step: Callable[[Population], Population | None],
    watched: Callable[[Population], np.ndarray],
    population: Population,
    wanted: float,
    most_steps: int,
) -> tuple[Population, float]:
    """Step until every `watched` column has lost the `wanted` share of its memory of the start.

    Returns the share that was lost, too. A step that cannot be afforded gives None, which ends it.
    """
    memory = Memory(watched(population))
    for _ in range(most_steps):
        stepped = None if memory.moved >= wanted else step(population)
        if stepped is None:
            break
        population = stepped
        memory.update(watched(population))
    return population, memory.moved
