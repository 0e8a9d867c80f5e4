"""A forward model's outputs near a climber: linear by finite differences, and bent by its runs.

The bend lets a step follow a curved valley, as geodesic acceleration does (Transtrum and Sethna
2012).
"""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.find.surface import Soundings

_SHORT = 0.12  # in the prior's spread. Beyond it a secant is safer than a Taylor series
_JITTER = 1e-6
_TINY = 1e-30  # an imaginary step, which gives a derivative


class LocalOutputs(NamedTuple):
    """Slopes and misses are of two kinds: of the outputs, and of their logarithms."""

    centre: np.ndarray
    outputs: np.ndarray  # there
    inputs: np.ndarray  # the coordinates that they depend on
    slopes: np.ndarray  # (2, inputs, outputs)
    nudge: float  # by which those were measured, and so about their relative error
    takes_log: np.ndarray  # the outputs for which the second kind is used
    steps: np.ndarray  # from the centre to runs nearby
    misses: np.ndarray  # (2, steps, outputs): what the slopes leave unexplained there

    @classmethod
    def through(
        cls, seen: Soundings, inputs: np.ndarray, earlier: "LocalOutputs | None"
    ) -> "LocalOutputs":
        """From a point and a nudge of each input. One that failed leaves 0 in its own row alone."""
        centre, outputs = seen.points[0], seen.outputs[0]
        sizes = np.diag((seen.points[1:] - centre)[:, inputs])
        slopes = _finite(_changes(seen.outputs[1:], outputs) / sizes[:, None])
        none = np.zeros(len(outputs), bool), np.empty((0, len(inputs))), slopes[:, :0]
        local = cls(centre, outputs, inputs, slopes, float(sizes.max()), *none)
        if earlier is None:
            return local
        is_near = np.linalg.norm(earlier.centre - centre) < _SHORT
        local = local._replace(takes_log=earlier.takes_log)
        return local._bent_to(earlier.centre, earlier.outputs) if is_near else local

    def corrected(self, here: Soundings, seen: Soundings) -> "LocalOutputs":
        """To explain one more run: by a bend if it is near `here`, or else by Broyden's update.

        An output takes logarithms from now on if they foresaw that run better.
        """
        if not np.isfinite(seen.heights[0]):
            return self
        with np.errstate(all="ignore"):
            plain, logged = abs(self._both_at(seen.points) - seen.outputs)[:, 0]
            local = self._replace(takes_log=(logged < plain) & (seen.outputs[0] * self.outputs > 0))
        step = (seen.points - here.points[:1])[:, self.inputs]
        if np.linalg.norm(step) < _SHORT:
            return local._bent_to(seen.points[0], seen.outputs[0])
        local = local.tangent_at(here)
        miss = _changes(seen.outputs, local.outputs) - step @ local.slopes
        with np.errstate(all="ignore"):
            return local._replace(slopes=local.slopes + _finite(step.T / (step**2).sum() * miss))

    def tangent_at(self, here: Soundings) -> "LocalOutputs":
        """With no bend, about another run."""
        step = (here.points[:1] - self.centre)[:, self.inputs]
        turns = self._kernel(step + _TINY * 1j * np.eye(len(self.inputs))).imag / _TINY
        return self._replace(
            centre=here.points[0],
            outputs=here.outputs[0],
            slopes=self.slopes + self._bends(turns),
            steps=self.steps[:0],
            misses=self.misses[:, :0],
        )

    def at(self, points: np.ndarray) -> np.ndarray:
        both = self._both_at(points)
        return np.where(self.takes_log, both[1], both[0])

    def _bent_to(self, point: np.ndarray, outputs: np.ndarray) -> "LocalOutputs":
        step = (point - self.centre)[None, self.inputs]
        if not step.any():
            return self
        miss = _finite(_changes(outputs[None], self.outputs) - step @ self.slopes)
        return self._replace(
            steps=np.vstack([self.steps, step]), misses=np.concatenate([self.misses, miss], axis=1)
        )

    def _both_at(self, points: np.ndarray) -> np.ndarray:
        steps = (points - self.centre)[:, self.inputs]
        with np.errstate(all="ignore"):
            changes = steps @ self.slopes
            if len(self.steps):
                changes += self._bends(self._kernel(steps))
            changes[0] += self.outputs
            changes[1] = self.outputs * np.exp(np.minimum(changes[1], 100))
        return changes

    def _bends(self, kernel: np.ndarray) -> np.ndarray:
        gram = self._kernel(self.steps)
        sizes = np.sqrt(np.diag(gram))
        gram = gram / np.outer(sizes, sizes) + _JITTER * np.eye(len(gram))
        return np.linalg.solve(gram, (kernel / sizes).T).T / sizes @ self.misses

    def _kernel(self, steps: np.ndarray) -> np.ndarray:
        """That of a Taylor series whose first term is nearly known."""
        product = steps @ self.steps.T
        return product * (self.nudge**2 + product * (1 + product))


def _changes(outputs: np.ndarray, origin: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array([outputs - origin, np.log1p((outputs - origin) / origin)])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
