"""The climber of a forward model: linearised outputs, put through the exact misfit."""

from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np

from smcdar_jax.auto.find.climbers import LEAST_GAIN, Climb, Climber, Wanted
from smcdar_jax.auto.find.local_outputs import LocalOutputs
from smcdar_jax.auto.find.surface import Soundings, Surface
from smcdar_jax.auto.find.trust_region import ascend

_PULL = 0.3  # to the prior's centre, as a curvature: it only decides where the data do not
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 3.0  # of the trust region, in the prior's spread
_FAILED, _POOR, _GOOD = 0.1, 0.25, 0.6  # shares of a step's promise that it keeps
_MOST_FAILURES, _MOST_CORRECTIONS = 3, 16  # steps, before the slopes are measured again
_THRIFTY_GAIN = 0.5  # learning at the optimum will find the rest
_NUDGE = 0.03  # in widths of the surface: coarse enough for a solver's error
_NUDGE_SHARES = (0.01, 0.1)  # of the trust region: the least and the most
_NEWTON_STEPS, _UNREAD_STEPS = 3, 10  # on the misfit: for a step, and for the unread parameters
_UNREAD_RADIUS = 6.0
_BENDINGS = 3  # tries at a step along a bend
_SLIGHT = 0.2  # the share of its promise that may be lost to it
_OUTPUTS_AT_ONCE = 2**22


class GaussNewton(Climber):
    """`inputs` are the coordinates that the model reads. The others are optimised at no cost."""

    def __init__(
        self, surface: Surface, start: np.ndarray, is_thrifty: bool, inputs: np.ndarray
    ) -> None:
        self.inputs = inputs
        self.local: LocalOutputs | None = None
        super().__init__(surface, start, is_thrifty)

    def final_curvature(self) -> np.ndarray:
        return self._ascend(self._tangent_at(self.here), self.widths, 1)[2] - _PULL * np.eye(
            len(self.curvature)
        )

    def _climb(self, start: np.ndarray) -> Climb:
        self.radius = _FIRST_RADIUS
        for _ in self._while_worthwhile():
            seen = yield Wanted.of(start, self._nudges())
            if not np.isfinite(seen.heights[0]):
                return
            self.local = LocalOutputs.through(seen, self.inputs, self.local)
            self._move_to(seen)
            if not (yield from self._follow_slopes()):
                return
            start = self.here.points[0]

    def _follow_slopes(self) -> Generator[Wanted, Soundings, bool]:
        """Steps of one run each, which corrects the slopes, until they need measuring again.

        Returns false at the top, which only fresh slopes can show, unless the climber is thrifty.
        """
        failures, least = 0, _THRIFTY_GAIN if self.is_thrifty else LEAST_GAIN
        is_retried = False
        for step in range(_MOST_CORRECTIONS):
            height = self._pulled(self.here)[0]
            point, promised = self._best_step()
            length = float(np.linalg.norm(point - self.here.points[0])) / self.radius
            # A step to the edge may promise little only because the trust region is small.
            if not promised - height > least / (1 if length < 0.9 else 10):
                return step > 0 and not self.is_thrifty
            seen = yield Wanted.of(point)
            kept = (self._pulled(seen)[0] - height) / (promised - height)
            assert self.local is not None
            before, self.local = self.local, self.local.corrected(self.here, seen)
            if kept > 0:
                self._move_to(seen)
            # A step that slid off a valley has shown its bend, and is worth one more try.
            is_retried = (
                kept < _FAILED and not is_retried and len(self.local.steps) > len(before.steps)
            )
            if not is_retried:
                self._resize(kept, length, are_slopes_fresh=step == 0)
                failures += kept < _FAILED
            if self.has_arrived:
                return False
            if failures == _MOST_FAILURES:
                break
        return True

    def _move_to(self, seen: Soundings) -> None:
        radii = _UNREAD_RADIUS * ~np.isin(np.arange(len(self.curvature)), self.inputs)
        point = (
            self._ascend(self._tangent_at(seen), radii, _UNREAD_STEPS)[0]
            if radii.any()
            else seen.points[0]
        )
        self._stand_at(self.surface.given_outputs(point[None], seen.outputs[:1]))

    def _best_step(self) -> tuple[np.ndarray, float]:
        """On the tangent here, and then again with the bend that was met there, as a constant."""
        assert self.local is not None
        local, here, height = self.local, self.here, self._pulled(self.here)[0]
        tangent = local.tangent_at(here)
        point, promised, self.curvature = self._ascend(tangent, self.radius, _NEWTON_STEPS)
        plain, bent = (point, promised), []
        for left in reversed(range(_BENDINGS if len(local.steps) else 0)):
            both = np.vstack([point, here.points])
            with np.errstate(invalid="ignore"):
                bend = np.subtract(*np.nan_to_num(local.at(both) - tangent.at(both)))
            kept = float(self._heights(tangent, bend, point[None])[0])
            if kept > height + LEAST_GAIN:
                bent.append((point, kept))
            if not left or promised - kept < _SLIGHT * (promised - height):
                break
            point, promised, _ = self._ascend(tangent, self.radius, _NEWTON_STEPS, bend)
        return max(bent, key=lambda each: each[1], default=plain)

    def _tangent_at(self, seen: Soundings) -> LocalOutputs:
        assert self.local is not None
        return self.local.tangent_at(seen)

    def _ascend(
        self, tangent: LocalOutputs, radii: np.ndarray | float, steps: int, bend: Any = 0.0
    ) -> tuple[np.ndarray, float, np.ndarray]:
        fine = np.minimum(0.1 * self.widths, 1e-3)  # the misfit has no solver's error
        radii = np.broadcast_to(radii, fine.shape)
        return ascend(partial(self._heights, tangent, bend), tangent.centre, radii, fine, steps)

    def _heights(self, tangent: LocalOutputs, bend: Any, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, -(-len(points) * len(tangent.outputs) // _OUTPUTS_AT_ONCE))
        found = (self.surface.given_outputs(at, tangent.at(at) + bend) for at in parts if len(at))
        return np.concatenate([self._pulled(each) for each in found])

    def _pulled(self, seen: Soundings) -> np.ndarray:
        return seen.heights - _PULL * ((seen.points - self.surface.centre) ** 2).sum(axis=1) / 2

    def _nudges(self) -> np.ndarray:
        least, most = (share * self.radius for share in _NUDGE_SHARES)
        over_noise = 2 * self.surface.noise**0.5 * self.widths
        return np.diag(np.maximum(np.clip(_NUDGE * self.widths, least, most), over_noise))[
            self.inputs
        ]

    def _resize(self, kept: float, length: float, are_slopes_fresh: bool) -> None:
        if kept >= _GOOD:
            factor = max(2 * length, 0.5)
        elif not are_slopes_fresh:  # they may be to blame, and not the length
            factor = 1.0 if kept > 0 else 0.5
        elif kept >= _POOR:
            factor = float(np.clip(3 * length, 0.3, 1.0))
        else:
            factor = (0.6 if kept > 0 else 0.3) * length
        self.radius = min(self.radius * factor, _LARGEST_RADIUS)
