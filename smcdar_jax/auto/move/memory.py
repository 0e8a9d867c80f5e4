"""How far real particles have come, by how little they show of where they began."""

import numpy as np
from scipy.special import ndtri

from smcdar_jax.core.drift import normal_scores


class Memory:
    """Follows the columns of `origin`, and their spreads.

    The slowest of them decides. A mean distance would let many quick ones hide a slow tail.
    """

    def __init__(self, origin: np.ndarray) -> None:
        self.origin, self.moved = _features(origin), 0.0
        count, size = self.origin.shape
        self.by_chance = -ndtri(1 / (count + 1)) / size**0.5  # the largest of so many correlations

    def update(self, columns: np.ndarray) -> None:
        largest = (self.origin * _features(columns)).sum(axis=1).max()
        self.moved = float(np.clip((1 - largest) / (1 - self.by_chance), 0, 1))


def _features(columns: np.ndarray) -> np.ndarray:
    """Rows of unit length, or of zeros if all particles agree."""
    scores = normal_scores(columns.T)
    features = np.vstack([scores, scores**2])
    features -= features.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(features, axis=1, keepdims=True)
    return np.where(lengths > 1e-6, features / (lengths + 1e-300), 0.0)
