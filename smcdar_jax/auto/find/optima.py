"""Where climbs have ended, and whether one more would be likely to end higher."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.find.residuals import Residuals
from smcdar_jax.auto.find.surface import Surface

_SAME_HEIGHT = 0.5  # above an optimum, from which a climber is on its way to another
_NEAR = 0.3  # in the prior's spread
_AS_GOOD = 2.0  # below the best, for a climb to have reached its level
_SAME_LEVEL = 0.1  # between optima that only differ in what the data do not tell
_FLAT = 0.25  # the curvature, over a normal prior's, below which a direction is flat
_RESIDUAL_ODDS = 10.0
_CLEAR_LEAD = 20.0  # over every rival. A weak signal leaves white residuals wherever it is put
MAX_DOUBT = 0.05
NEGLIGIBLE = 8.0  # in log mass, below the rest of the posterior


class Optimum(NamedTuple):
    position: np.ndarray
    height: float  # the log posterior in box coordinates, but for its normaliser
    log_likelihood: float
    curvature: np.ndarray  # on the climbers' surface
    num_climbs: int = 1
    residuals: Residuals = "unknown"

    @property
    def is_on_plateau(self) -> bool:
        """Then a better one may lie along it, where no slope leads."""
        return bool(np.linalg.eigvalsh(self.curvature)[0] < _FLAT)

    def root(self, temperature: float = 1.0, widest: float = 1.0) -> np.ndarray:
        """Of the covariance of Laplace's approximation, which is no wider than the prior."""
        spectrum, axes = np.linalg.eigh(self.curvature)
        return axes / np.sqrt(np.maximum(temperature * abs(spectrum), widest**-2))

    def cholesky(self, scale: np.ndarray, temperature: float = 1.0) -> np.ndarray:
        """Its factor in box coordinates."""
        factor = np.linalg.qr((scale[:, None] * self.root(temperature)).T).R.T
        return factor * np.sign(np.diag(factor))

    def log_volume(self, scale: np.ndarray, temperature: float = 1.0) -> float:
        return float(np.log(np.sqrt(2 * np.pi) * np.diag(self.cholesky(scale, temperature))).sum())

    def log_mass(self, scale: np.ndarray) -> float:
        return self.height + self.log_volume(scale)


def reached_by(
    optima: list[Optimum], surface: Surface, point: np.ndarray, height: float
) -> int | None:
    """The index of the optimum whose normal approximation holds this point, if there is one."""
    for index, optimum in enumerate(optima):
        if optimum.height - len(point) / 2 - 1 < height < optimum.height + _SAME_HEIGHT:
            gap = surface.gaps(point, surface.to_points(optimum.position))
            is_near = gap @ gap < len(point)  # no approximation is wider than the prior
            if is_near and (np.linalg.solve(optimum.root(), gap) ** 2).sum() < len(point):
                return index
    return None


def with_new(optima: list[Optimum], surface: Surface, new: Optimum) -> list[Optimum]:
    """The highest first. On a bent ridge, two ends of one optimum may differ by a marginal sd."""
    point, kept = surface.to_points(new.position), []
    for old in optima:
        is_level = abs(old.height - new.height) < _SAME_HEIGHT
        gap = abs(surface.gaps(point, surface.to_points(old.position))) if is_level else np.inf
        if is_level and (gap < np.minimum(np.linalg.norm(old.root(), axis=1), _NEAR)).all():
            new = old._replace(num_climbs=old.num_climbs + new.num_climbs)
        else:
            kept.append(old)
    return sorted([*kept, new], key=lambda each: -each.height)


def num_as_good(optima: list[Optimum]) -> int:
    """The climbs that reached the level of the best optimum, which comes first."""
    return sum(each.num_climbs for each in optima if each.height > optima[0].height - _AS_GOOD)


def has_close_rival(optima: list[Optimum]) -> bool:
    """Such a rugged surface may well hide a better optimum, which tempering would find."""
    return any(_AS_GOOD <= optima[0].height - each.height < NEGLIGIBLE for each in optima)


def rivals(optima: list[Optimum], ground: float) -> list[Optimum]:
    """Those below the best's level that still rose half as far from the `ground`."""
    top = optima[0].height
    return [each for each in optima if (top + ground) / 2 < each.height <= top - _AS_GOOD]


def doubt(optima: list[Optimum], ground: float) -> float:
    """Roughly, the chance that one more climb would beat the best.

    Good and Turing's estimate that it ends at a new level among the rivals, shared between that
    climb and those that reached the best. A forward model's residuals raise or lower the odds.
    """
    if not optima:
        return 1.0
    best, others, hits = optima[0], rivals(optima, ground), num_as_good(optima)
    heights = np.array([each.height for each in optima])
    seen_once = (hits == 1) + sum(
        each.num_climbs == 1 and np.sum(abs(heights - each.height) < _SAME_LEVEL) == 1
        for each in others
    )
    chance = float((seen_once + 1) / sum(each.num_climbs for each in optima) / (hits + 1))
    if best.residuals == "wavy":
        return chance * _RESIDUAL_ODDS
    is_clear = all(each.height < best.height - _CLEAR_LEAD for each in others)
    return chance / _RESIDUAL_ODDS if best.residuals == "white" and is_clear else chance
