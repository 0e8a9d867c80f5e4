"""bilby's priors as a transform of the unit cube."""

import pickle
import zlib
from typing import Any

import numpy as np

from smcdar_jax.integrations.bilby.batches import at_rows, is_vectorized, one_by_one
from smcdar_jax.integrations.bilby.blocks import blocks_of, with_descendants
from smcdar_jax.integrations.bilby.side_effects import (
    own_randomness,
    random_state,
    seed_generators,
)

_PROBES = 256


class PriorTransform:
    """From rows of the cube to rows of parameters. It changes the state of the priors.

    A prior whose `rescale` draws from a global generator has it seeded by the point, which makes
    it a function of the point, though a rough one.
    """

    def __init__(self, priors: Any, keys: list[str], fixed: dict[str, Any]) -> None:
        self.priors, self.keys, self.fixed = priors, keys, fixed
        # The rest are conditional delta functions, which read nothing of the cube.
        self.sampled_keys = [key for key in keys if not priors[key].is_fixed]
        self.blocks = blocks_of(priors, keys, self.sampled_keys)
        self._index = {key: index for index, key in enumerate(keys)}
        for key, value in fixed.items():
            priors[key].least_recently_sampled = value
        self.probes = np.random.default_rng(0).random((_PROBES, len(keys)))
        self.random_keys = self._find_random_keys()
        self.is_vectorized = not self.random_keys and is_vectorized(self._rescale, self.probes)

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        if not self.random_keys:
            return at_rows(self._rescale, cube, self.is_vectorized)
        with own_randomness():
            return one_by_one(self._rescale_seeded, cube)

    def is_repeatable(self) -> bool:
        """It is not if a prior has a generator of its own, or remembers earlier calls."""
        return np.array_equal(self(self.probes), self(self.probes[::-1])[::-1], equal_nan=True)

    def _rescale(self, cube: np.ndarray) -> np.ndarray:
        known, values = dict(self.fixed), np.empty(cube.shape)
        for block in self.blocks:
            rows = [self._index[key] for key in block.keys]
            for key, row, found in zip(
                block.keys, rows, block.rescale(cube[rows], known), strict=True
            ):
                # Conditions get it as it came, so that a whole number can serve as an index.
                known[key] = np.reshape(found, cube.shape[1:])[()]
                values[row] = self.priors[key].least_recently_sampled = known[key]
        return values

    def _rescale_seeded(self, point: np.ndarray) -> np.ndarray:
        # Without its last digits, which another machine or a wrapped angle may round otherwise.
        seed_generators(zlib.crc32((point * 2**32).astype("<u8").tobytes()))
        return self._rescale(point)

    def _find_random_keys(self) -> set[str]:
        with own_randomness():
            before = pickle.dumps(random_state())
            first = one_by_one(self._rescale, self.probes)
            second = one_by_one(self._rescale, self.probes[::-1])[::-1]
            has_drawn = pickle.dumps(random_state()) != before
        varies = ~np.isclose(first, second, 1e-12, 0, equal_nan=True).all(axis=0)
        if not varies.any():
            return set(self.keys) if has_drawn else set()  # a rare branch may be random
        seen = {key for key in self.keys if varies[self._index[key]]}
        whole = (block.keys for block in self.blocks if seen.intersection(block.keys))
        return with_descendants(self.priors, (key for keys in whole for key in keys))
