"""Leaps: evaluations well outside a sample and yet near it, where a rugged target has more modes.

Draws of the prior are too coarse to find those, and moves are too fine.
"""

import numpy as np

_NEAREST, _FURTHEST = 3.0, 100.0  # in the mode's standard deviations
_SHUFFLED = 2.0  # coordinates of a leap, on average, that come from another point


def leaps(
    sample: np.ndarray, scale: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Points of one mode, each sent far along one axis. `scale` is the prior's spread.

    The next mode may need another value of a loose coordinate too, as a period does of its phase.
    """
    spread = sample.std(axis=0) + 1e-100
    room = np.log(np.clip(scale / spread, _NEAREST, _FURTHEST) / _NEAREST)
    if not room.any():
        return sample[:0]
    position, others = sample[generator.choice(len(sample), (2, count))]
    is_shuffled = generator.random(position.shape) < _SHUFFLED / len(scale)
    position[is_shuffled] = others[is_shuffled]
    axes = generator.choice(len(scale), count, p=room / room.sum())
    distances = _NEAREST * spread[axes] * np.exp(room[axes] * generator.random(count))
    position[np.arange(count), axes] += generator.choice([-1, 1], count) * distances
    return position
