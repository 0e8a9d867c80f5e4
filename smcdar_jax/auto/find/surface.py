"""The log posterior as climbers see it: in box coordinates, with the prior's spread for a unit."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.core.box import from_box, log_stretch, to_box
from smcdar_jax.core.circle import TURN
from smcdar_jax.core.covariance import robust_spread

_PRIOR_NUDGE = 1e-6


class Soundings(NamedTuple):
    """Evaluated points."""

    points: np.ndarray
    heights: np.ndarray
    log_likelihood: np.ndarray
    outputs: np.ndarray  # a forward model's, or the height's gradient; else there are no columns

    def rows(self, rows: np.ndarray | slice) -> "Soundings":
        return Soundings(*(column[rows] for column in self))


class Extent(NamedTuple):
    """Of a distribution, in box coordinates."""

    median: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, position: np.ndarray, is_bounded: np.ndarray | None) -> "Extent":
        points = to_box(position[np.isfinite(position).all(axis=1)], is_bounded)
        return cls(np.median(points, axis=0), robust_spread(points) + 1e-100)


class Surface:
    def __init__(self, runner: Runner, prior: Extent, keeps_nudges: bool) -> None:
        self.runner, self.ledger, self.keeps_nudges = runner, runner.context.ledger, keeps_nudges
        self.scale, self.centre = prior.spread, prior.median / prior.spread
        self._starts: dict[bytes, np.ndarray] = {}

    @property
    def noise(self) -> float:
        return self.ledger.noise

    def to_points(self, position: np.ndarray) -> np.ndarray:
        return to_box(position, self.runner.is_bounded) / self.scale

    def to_position(self, points: np.ndarray) -> np.ndarray:
        return self.runner.context.wrap(from_box(points * self.scale, self.runner.is_bounded))

    def start_at(self, position: np.ndarray) -> np.ndarray:
        """As a point. Rounding on the way back must not make a forward model's run look new."""
        point = self.to_points(position)
        self._starts[point.tobytes()] = position
        return point

    def gaps(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """`points - centre`, the short way round for an angle."""
        gaps, angles = points - centre, self.runner.space.angles
        turn = TURN / self.scale[angles]
        gaps[..., angles] -= turn * np.round(gaps[..., angles] / turn)
        return gaps

    def log_prior(self, position: np.ndarray) -> np.ndarray:
        stretch = log_stretch(position, self.runner.is_bounded).sum(axis=1)
        return np.asarray(self.runner.as_particles(position).log_prior) - stretch

    def sound(self, points: np.ndarray, is_nudge: np.ndarray) -> Soundings:
        """Nudges lie too close to their centres to learn from, unless there is little else."""
        position, forward = self.to_position(points), self.runner.forward
        if forward is not None:
            pairs = zip(points, position, strict=True)
            position = np.array(
                [self._starts.get(point.tobytes(), at) for point, at in pairs]
            ).reshape(position.shape)
        log_prior = self.log_prior(position)
        rows, values = np.isfinite(log_prior), np.full(len(points), -np.inf)
        if forward is None:
            values[rows], outputs = self.ledger.log_likelihood(position[rows]), points[:, :0]
        else:
            values[rows], found = forward.probe(position[rows], ~is_nudge[rows] | self.keeps_nudges)
            outputs = np.full((len(points), found.shape[1]), np.nan)
            outputs[rows] = found
        return Soundings(points, log_prior + values, values, outputs)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.sound(points, np.ones(len(points), bool)).heights

    def given_outputs(self, points: np.ndarray, outputs: np.ndarray) -> Soundings:
        """What the points would be with these outputs, which costs no evaluation."""
        assert self.runner.forward is not None
        position = self.to_position(points)
        log_prior, values = self.log_prior(position), np.full(len(points), -np.inf)
        rows = np.isfinite(log_prior)
        values[rows] = self.runner.forward.misfit.guess(position[rows], outputs[rows])
        return Soundings(points, log_prior + values, values, outputs)


class SlopedSurface(Surface):
    """For a likelihood with a gradient. The prior's is by finite differences, which are free."""

    def sound(self, points: np.ndarray, is_nudge: np.ndarray) -> Soundings:
        position, (count, dimension) = self.to_position(points), points.shape
        steps = _PRIOR_NUDGE * np.vstack(
            [np.zeros(dimension), np.eye(dimension), -np.eye(dimension)]
        )
        near = self.log_prior(self.to_position(np.vstack(points[:, None] + steps)))
        log_prior, ahead, behind = np.split(near.reshape(count, -1), [1, 1 + dimension], axis=1)
        rows, values, slopes = np.isfinite(log_prior[:, 0]), np.full(count, -np.inf), 0 * points
        values[rows], slopes[rows] = self.ledger.log_likelihood_and_gradient(position[rows])
        with np.errstate(all="ignore"):
            slopes *= self.scale * np.exp(-log_stretch(position, self.runner.is_bounded))
            slopes += (ahead - behind) / (2 * _PRIOR_NUDGE)
            slopes = np.where(abs(slopes) < 1e100, slopes, 0.0)
        return Soundings(points, log_prior[:, 0] + values, values, slopes)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return super().sound(points, np.ones(len(points), bool)).heights
