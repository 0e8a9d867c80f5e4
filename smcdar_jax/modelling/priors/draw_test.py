"""Whether draws follow a density, and whether that density integrates to 1."""

from collections.abc import Callable

import jax
import numpy as np

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import Estimate, bridge
from smcdar_jax.core.mixture import draw_from_mixture, mixture_terms
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.evaluation.compiled.devices import crossing

LogDensity = Callable[[np.ndarray], np.ndarray]

LEAST_DRAWS = 2000
MOST_STRAYS = 0.002  # the share of draws that rounding may put where the density is not finite
_SURE = 6.0  # standard errors: a sound prior is refused less than once in a million
_MOST_COORDINATES = 12  # that are moved one at a time
_LEVELS = np.array([0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0])
_MASS_TOLERANCE, USABLE_ERROR = 0.02, 0.1  # in the log of the density's mass
_DEGREES = 4.0  # of the t distributions that stand beside the prior
_mixture_terms = jax.jit(mixture_terms)


def differs_from_one(log_mass: Estimate) -> bool:
    return abs(log_mass.value) > _SURE * log_mass.standard_error + _MASS_TOLERANCE


class DrawTest:
    """Draws beside their supposed density, which is called with as many points at a time."""

    def __init__(self, draws: np.ndarray, log_density: LogDensity) -> None:
        self._draws, self._log_density, self._heights = draws, log_density, log_density(draws)
        self._generator = np.random.default_rng(1)
        fitted, others = np.array_split(np.arange(len(draws)), [len(draws) // 4])
        self._fitted, self._others = draws[fitted], others[np.isfinite(self._heights[others])]
        low, centre, high = np.quantile(self._fitted, [0.16, 0.5, 0.84], axis=0)
        scale = np.maximum((high - low) / 2, np.spacing(abs(centre)) + 1e-300)
        self._nearby = centre + scale * self._generator.standard_t(_DEGREES, draws.shape)

        def log_beside(points: np.ndarray) -> np.ndarray:
            scores = np.minimum(abs(points - centre) / scale, 1e100)
            return -(_DEGREES + 1) / 2 * np.log1p(scores**2 / _DEGREES) + np.log(3 / 8 / scale)

        self._at_nearby, self._at_draws = log_beside(self._nearby), log_beside(draws)

    def misdrawn_axis(self) -> int | None:
        """A coordinate whose draws clearly do not follow the density."""
        draws, others = self._draws, self._others
        for axis in self._generator.permutation(draws.shape[1])[:_MOST_COORDINATES]:
            moved = draws.copy()
            moved[:, axis] = self._nearby[:, axis]
            log_ratio = self._log_density(moved) - (self._at_nearby - self._at_draws)[:, axis]
            edges = np.quantile(self._fitted[:, axis], _LEVELS)
            log_ratio = (log_ratio - self._heights)[others]
            if _drifts(draws[others, axis], moved[others, axis], log_ratio, edges):
                return int(axis)
        return None

    def log_mass(self) -> Estimate:
        """The log of the density's integral."""
        return self._bridge(self._nearby, self._at_nearby.sum(axis=1), self._at_draws.sum(axis=1))

    def closest_log_mass(self) -> Estimate:
        """The same, with a second try for coordinates that depend on each other."""
        first = self.log_mass()
        if first.standard_error < _MASS_TOLERANCE and not differs_from_one(first):
            return first
        if self._draws.shape[1] > len(self._fitted) / 4:  # too many for a covariance
            return first
        mixture = fit_mixture(Cloud.of(self._fitted), self._generator)
        nearby = draw_from_mixture(mixture, self._generator, len(self._draws))
        with jax.enable_x64(True), crossing():
            heights = [np.asarray(_mixture_terms(mixture, at)[0]) for at in (nearby, self._draws)]
        return min(first, self._bridge(nearby, *heights), key=lambda mass: mass.standard_error)

    def _bridge(self, nearby: np.ndarray, at_nearby: np.ndarray, at_draws: np.ndarray) -> Estimate:
        from_draws = (self._heights - at_draws)[self._others]
        from_nearby = self._log_density(nearby) - at_nearby
        mass = bridge(from_nearby, from_draws, np.arange(len(from_draws)))
        # Samples that do not overlap say only that it lies somewhere between them.
        gap = from_draws.min() - from_nearby.max()
        return mass._replace(standard_error=float(max(mass.standard_error, gap)))


def _drifts(old: np.ndarray, new: np.ndarray, log_ratio: np.ndarray, edges: np.ndarray) -> bool:
    """A Metropolis-Hastings step moves no mass across any edge, if the draws follow the density."""
    flows = np.exp(np.minimum(log_ratio, 0))[:, None] * (
        (new[:, None] > edges).astype(float) - (old[:, None] > edges)
    )
    # The 1 allows for a single draw that lies beyond an edge.
    return bool((abs(flows.sum(axis=0)) > _SURE * np.sqrt((flows**2).sum(axis=0) + 1)).any())
