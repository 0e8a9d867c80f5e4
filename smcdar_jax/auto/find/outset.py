"""Where learning starts when it skips tempering: at the optima, weighed by their mass."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from smcdar_jax.auto.find import optima as judge
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.core.box import log_stretch
from smcdar_jax.core.mixture_fit import points_for_a_shape
from smcdar_jax.core.particles import Population
from smcdar_jax.core.weights import effective_share

_FLATTENING = 0.5  # of the masses, which Laplace's method gives only roughly
_WIDE = 0.4  # the temperature of the test
_NARROWINGS, _OFF_RIDGE = 7, 2.0  # each by a third; the fall in log density that calls for one
DIRECT_SHARE, _COOLEST = 0.6, 0.05
_MOST = 16  # optima
_LEAST_TEST, _LEAST_SHARE = 48, 0.05  # draws, and the share of them that must count


class Outset(NamedTuple):
    """Draws of the optima's normal approximations."""

    draws: Population
    log_density: np.ndarray  # that of the tempered posterior, if they were right
    temperature: float

    @property
    def log_likelihood(self) -> np.ndarray:
        """At the possible draws, by the same token."""
        rows = np.isfinite(self.log_density)
        return (self.log_density[rows] - np.asarray(self.draws.log_prior)[rows]) / self.temperature


def is_sole_peak(finder: Finder) -> bool:
    """Whether one sharp optimum has all the mass that the climbs have seen."""
    optima = finder.state.optima
    if not optima or optima[0].is_on_plateau:
        return False
    return judge.num_as_good(optima) == optima[0].num_climbs and len(_heavy(finder)[0]) == 1


def outset(finder: Finder, count: int, temperature: float = 1.0, widest: float = 1.0) -> Outset:
    surface, generator = finder.surface, finder.runner.context.generator
    optima, masses = _heavy(finder)
    centres = surface.to_points(np.array([each.position for each in optima]))
    roots = np.array([each.root(temperature, widest) for each in optima])
    labels = generator.choice(len(optima), count, p=softmax(_FLATTENING * masses))
    normals = generator.standard_normal((count, centres.shape[1], 1))
    points = centres[labels] + (roots[labels] @ normals)[:, :, 0]
    heights = [
        each.height
        - (1 - temperature) * each.log_likelihood
        - (np.linalg.solve(root, (points - centre).T) ** 2).sum(axis=0) / 2
        for each, centre, root in zip(optima, centres, roots, strict=True)
    ]
    position = surface.to_position(points)
    stretch = log_stretch(position, surface.runner.is_bounded).sum(axis=1)
    log_density = logsumexp(heights, axis=0) + stretch
    draws = finder.runner.as_particles(position)
    possible = np.isfinite(draws.log_prior)
    return Outset(draws, np.where(possible, log_density, -np.inf), temperature)


def as_normal(finder: Finder, count: int, least_share: float = _LEAST_SHARE) -> Outset | None:
    """None if the optima are far from normal. The less so they are, the lower the temperature.

    A proposal finds a long tail more surely by shrinking onto it than by growing into it.
    """
    share = _normal_share(finder)
    if share < least_share:
        return None
    is_direct = share > DIRECT_SHARE or finder.plan.is_tight
    return outset(finder, count, 1.0 if is_direct else max(share**2, _COOLEST))


def _normal_share(finder: Finder) -> float:
    """Of their draws that count, well beyond the posterior. The emulator learns from these."""
    forward, dimension = finder.runner.forward, len(finder.surface.scale)
    wanted = _LEAST_TEST if forward else max(points_for_a_shape(dimension), _LEAST_TEST)
    start = outset(finder, 2 * wanted, _WIDE)
    log_weights = _weigh(finder, start, min(wanted, finder.plan.remaining / 3))
    return effective_share(log_weights) if len(log_weights) else 0.0


def _weigh(finder: Finder, start: Outset, most: float) -> np.ndarray:
    """Evaluate so many of its possible draws. Returns log(target / approximation) at them."""
    rows = np.flatnonzero(np.isfinite(start.log_density))[: int(most)]
    values = finder.ledger.log_likelihood_once(start.draws.position[rows])
    return start.draws.log_prior[rows] + start.temperature * values - start.log_density[rows]


def narrowed(finder: Finder, count: int) -> Outset:
    """For optima on bent ridges: no wider than keeps half of the draws near the top."""
    dimension = len(finder.surface.scale)
    for narrowing in range(_NARROWINGS):
        start = outset(finder, count, 1.0, 3.0**-narrowing)
        errors = _weigh(finder, start, min(4 * dimension, finder.plan.remaining / 8))
        if not len(errors) or np.median(errors) > -_OFF_RIDGE:
            break
    return start


def _heavy(finder: Finder) -> tuple[list[judge.Optimum], np.ndarray]:
    optima = finder.state.optima
    masses = np.array([each.log_mass(finder.surface.scale) for each in optima])
    rows = np.argsort(-masses)[: min(np.sum(masses > masses.max() - judge.NEGLIGIBLE), _MOST)]
    return [optima[row] for row in rows], masses[rows]
