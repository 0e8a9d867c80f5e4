"""The climber of a likelihood alone: BFGS, with a few lengths of each step tried at once."""

from collections.abc import Generator

import numpy as np

from smcdar_jax.auto.find.climbers import LEAST_GAIN, Climb, Climber, Wanted
from smcdar_jax.auto.find.surface import Soundings
from smcdar_jax.auto.find.trust_region import measure_bend

_NUDGE, _MEASURING_NUDGE = 0.01, 0.3  # in widths of the surface
_LENGTHS = np.array([1.0, 0.25, 2.5, 8.0])  # in quasi-Newton steps
_USUAL_STEP, _LONGEST_STEP = 0.5, 2.0  # in the prior's spread: bounds on the first, and on all
_ENOUGH = 0.7  # of the best length's gain, for a length whose slopes are at hand
_RETREAT, _MAX_FAILURES = 16.0, 4  # if every length fails, the next step is so much shorter
_LEAST_SHRINK = 0.5
_OFF_THE_PEAK = 9.0  # the squared widths of a measuring step that is too long to see the top


class QuasiNewton(Climber):
    """One that is not thrifty asks for a likely trial's slopes along with it, to save a round."""

    def final_curvature(self) -> np.ndarray:
        """Measured along the axes of the learnt one, which knows only where the climb has been."""
        spectrum, axes = np.linalg.eigh(self.curvature)
        nudge = self._over_noise(_MEASURING_NUDGE)
        sizes = nudge / np.sqrt(abs(spectrum) + 1)
        curvature, falls = self._measured(axes, sizes)
        if falls.max() > _OFF_THE_PEAK:
            curvature, _ = self._measured(axes, sizes * nudge / np.sqrt(falls.clip(nudge**2)))
        return curvature

    def _measured(self, axes: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature by these steps, and the sum of the falls on both sides along each."""
        bend = measure_bend(self.surface.heights, self.here.points[0], (axes * sizes).T)
        falls = np.diag(bend.curvature)
        if not falls.all():  # a wall is in the way
            return self.curvature, np.zeros(len(sizes))
        return (axes / sizes) @ bend.curvature @ (axes / sizes).T, falls

    def _climb(self, start: np.ndarray) -> Climb:
        gradient = yield from self._set_out(start)
        if gradient is None:
            return
        failures, was_slight, is_sure = 0, False, False
        for _ in self._while_worthwhile():
            origin, height = self.here.points[0], self.heights[-1]
            sizes = self._over_noise(_NUDGE) * self.widths
            steps = self._line(gradient, _RETREAT**-failures)
            seen = yield Wanted.of(origin + steps, self._nudges(sizes) if is_sure else None)
            gains = seen.heights[: len(steps)] - height
            if not gains.max() > 0:
                failures, is_sure = failures + 1, False
                if failures == _MAX_FAILURES or gradient @ steps[0] < LEAST_GAIN:
                    return
                continue
            is_enough = gains[0] > _ENOUGH * gains.max()
            best = 0 if is_sure and is_enough else int(gains.argmax())
            self._stand_at(seen.rows(slice(best, best + 1)))
            is_slight = gains.max() < LEAST_GAIN + 3 * self.surface.noise
            if is_slight and was_slight:
                return
            slopes = yield from self._slopes_here(sizes, seen if is_sure and not best else None)
            self._learn(steps[best], gradient - slopes)
            gradient, failures, was_slight = slopes, 0, is_slight
            is_sure = is_enough and not self.is_thrifty

    def _set_out(self, start: np.ndarray) -> Generator[Wanted, Soundings, np.ndarray | None]:
        """The gradient there, and a first curvature along each axis. None if it is impossible."""
        sizes = self._over_noise(_NUDGE) * self.widths
        seen = yield Wanted.of(start, np.vstack([np.diag(sizes), -np.diag(sizes)]))
        if not np.isfinite(seen.heights[0]):
            return None
        self._stand_at(seen.rows(slice(1)))
        ahead, behind = _usable(seen.heights[1:] - seen.heights[0]).reshape(2, -1)
        self.curvature = np.diag(abs(ahead + behind) / sizes**2 + 1)
        return (ahead - behind) / (2 * sizes)

    def _nudges(self, sizes: np.ndarray) -> np.ndarray | None:
        return np.diag(sizes)

    def _slopes_here(
        self, sizes: np.ndarray, seen: Soundings | None
    ) -> Generator[Wanted, Soundings, np.ndarray]:
        """From the nudges that were `seen`, or else from new ones."""
        if seen is None:
            seen = yield Wanted(self.here.points[:0], self.here.points + np.diag(sizes))
        rises = _usable(seen.heights[-len(sizes) :] - self.heights[-1])
        return rises / sizes + (rises != 0) * np.diag(self.curvature) * sizes / 2

    def _over_noise(self, nudge: float) -> float:
        """Twice the root of the noise balances it against the bend."""
        return max(nudge, 2 * self.surface.noise**0.5)

    def _line(self, gradient: np.ndarray, factor: float) -> np.ndarray:
        spectrum, axes = np.linalg.eigh(self.curvature)
        way = axes @ (gradient @ axes / np.maximum(spectrum, 1e-15 * spectrum[-1] + 1e-12))
        length = np.linalg.norm(way) + 1e-300
        lengths = np.minimum(factor * _LENGTHS * min(length, _USUAL_STEP), _LONGEST_STEP)
        return lengths[:, None] * way / length

    def _learn(self, step: np.ndarray, fall: np.ndarray) -> None:
        """A surface flattens on the way up, so the whole matrix shrinks if this step says so."""
        expected = self.curvature @ step
        before, now = step @ expected, step @ fall
        if min(before, now) > 0 and max(before, now) < 1e150:
            rest = self.curvature - np.outer(expected, expected / before)
            shrink = np.clip(now / before, _LEAST_SHRINK, 1.0)
            self.curvature = shrink * rest + np.outer(fall, fall / now)


class SlopedNewton(QuasiNewton):
    """On a `SlopedSurface`, every trial comes with its gradient."""

    def _measured(self, axes: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = (axes * sizes).T
        seen = self.surface.sound(
            self.here.points + np.vstack([steps, -steps]), np.ones(2 * len(steps), bool)
        )
        if not np.isfinite(seen.heights).all():  # a wall is in the way
            return self.curvature, np.zeros(len(sizes))
        found = (axes / sizes) @ np.subtract(*np.split(seen.outputs, 2)) / -2
        return (found + found.T) / 2, 2 * self.heights[-1] - np.add(*np.split(seen.heights, 2))

    def _nudges(self, sizes: np.ndarray) -> None:
        return None

    def _slopes_here(
        self, sizes: np.ndarray, seen: Soundings | None
    ) -> Generator[Wanted, Soundings, np.ndarray]:
        yield from ()
        return self.here.outputs[0]


def _usable(rises: np.ndarray) -> np.ndarray:
    """A nudge that failed says nothing."""
    return np.where(abs(rises) < 1e100, rises, 0.0)
