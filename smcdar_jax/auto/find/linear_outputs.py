"""A forward model's outputs, linearised by finite differences."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.find.surface import Soundings


class LinearOutputs(NamedTuple):
    centre: np.ndarray
    outputs: np.ndarray  # there
    inputs: np.ndarray  # the coordinates that they depend on
    slopes: np.ndarray  # (2, inputs, outputs): of the outputs, and of their logarithms
    takes_log: np.ndarray  # the outputs for which the second kind is used

    @classmethod
    def through(
        cls, seen: Soundings, inputs: np.ndarray, earlier: "LinearOutputs | None"
    ) -> "LinearOutputs":
        """From a point and a nudge of each input. One that failed leaves 0 in its own row alone."""
        centre, outputs = seen.points[0], seen.outputs[0]
        sizes = np.diag((seen.points[1:] - centre)[:, inputs])
        with np.errstate(all="ignore"):
            changes = seen.outputs[1:] - outputs
            slopes = np.array([changes, np.log1p(changes / outputs)]) / sizes[:, None]
        takes_log = np.zeros(len(outputs), bool) if earlier is None else earlier.takes_log
        return cls(centre, outputs, inputs, np.where(np.isfinite(slopes), slopes, 0.0), takes_log)

    def corrected(self, seen: Soundings) -> "LinearOutputs":
        """Broyden's update: the least change of the slopes that explains one more run.

        An output takes logarithms from now on if they foresaw that run better.
        """
        point, outputs = seen.points[0], seen.outputs[0]
        if not np.isfinite(seen.heights[0]):
            return self
        step = (point - self.centre)[self.inputs]
        with np.errstate(all="ignore"):
            plain, logged = abs(np.array(self.both_at(point)) - outputs)
            takes_log = (logged < plain) & (outputs * self.outputs > 0)
            changes = np.array([outputs - self.outputs, np.log(outputs / self.outputs)])
            update = (step / (step @ step))[:, None] * (changes - step @ self.slopes)[:, None]
        slopes = self.slopes + np.where(np.isfinite(update), update, 0.0)
        return self._replace(slopes=slopes, takes_log=takes_log)

    def at(self, points: np.ndarray) -> np.ndarray:
        plain, logged = self.both_at(points)
        return np.where(self.takes_log, logged, plain)

    def both_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        plain, logged = (points - self.centre)[..., self.inputs] @ self.slopes
        with np.errstate(all="ignore"):
            return self.outputs + plain, self.outputs * np.exp(np.minimum(logged, 100))
