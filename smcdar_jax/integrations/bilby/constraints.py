"""Where bilby's priors allow a point: inside their constraints, and their joint priors' bounds."""

from typing import Any

import numpy as np
from bilby.core.prior import DeltaFunction, JointPrior

from smcdar_jax.integrations.bilby.batches import at_rows, is_vectorized
from smcdar_jax.integrations.bilby.blocks import is_overridden, parents
from smcdar_jax.integrations.bilby.transform import PriorTransform


class Constraints:
    """It is false if it rules nothing out."""

    def __init__(self, transform: PriorTransform) -> None:
        self.priors, self.keys, self.fixed = transform.priors, transform.keys, transform.fixed
        priors, unbounded = self.priors, (-np.inf, np.inf)
        # A joint prior's transform ignores its bounds, though its draws and its density heed them.
        self._low, self._high = np.transpose(
            [
                priors[key].dist.bounds[key] if isinstance(priors[key], JointPrior) else unbounded
                for key in self.keys
            ]
        )
        self.has_rules = bool(priors.constraint_keys) or is_overridden(
            priors, "evaluate_constraints"
        )
        self._moving_peaks = [
            key for key in priors if isinstance(priors[key], DeltaFunction) and parents(priors, key)
        ]
        self.is_vectorized = True
        self.unused_keys: list[str] = []
        if self.has_rules:
            probes, functions = transform(transform.probes), (self._obeys, self._constrained)
            self.is_vectorized = all(is_vectorized(each, probes) for each in functions)
            is_unused = np.isnan(at_rows(self._constrained, probes, self.is_vectorized)).all(axis=0)
            self.unused_keys = np.array(priors.constraint_keys)[is_unused].tolist()

    def __bool__(self) -> bool:
        return self.has_rules or bool(np.isfinite([self._low, self._high]).any())

    def __call__(self, params: dict[str, np.ndarray]) -> np.ndarray:
        return self.allows(np.column_stack([params[key] for key in self.keys]))

    def allows(self, rows: np.ndarray) -> np.ndarray:
        allowed = self.is_in_bounds(rows)
        if self.has_rules and allowed.any():
            allowed[allowed] = at_rows(self._obeys, rows[allowed], self.is_vectorized)
        return allowed

    def is_in_bounds(self, rows: np.ndarray) -> np.ndarray:
        return ((self._low <= rows) & (rows <= self._high)).all(axis=1)

    def sample_at(self, columns: np.ndarray) -> dict[str, Any]:
        """A point or columns of them, as bilby's conversion functions take it."""
        sample, shape = dict(zip(self.keys, columns, strict=True)), columns.shape[1:]
        for key in self._moving_peaks:  # the conversions for binaries read the prior itself
            self.priors[key].peak = sample[key] if key in sample else self.fixed[key]
        return sample | {key: np.full(shape, v) if shape else v for key, v in self.fixed.items()}

    def _obeys(self, columns: np.ndarray) -> np.ndarray:
        found = self.priors.evaluate_constraints(self.sample_at(columns))
        return np.reshape(found, columns.shape[1:]) > 0

    def _constrained(self, columns: np.ndarray) -> np.ndarray:
        """The constrained values, or NaN. They show faults that verdicts seldom would."""
        sample, keys = self.sample_at(columns), self.priors.constraint_keys
        converted = self.priors.conversion_function(sample)
        values = np.empty((len(keys), *columns.shape[1:]))
        for row, key in enumerate(keys):
            values[row] = np.squeeze(converted.get(key, np.nan))
        return values
