"""The search: draws of the prior that meet the likelihood, and decide which modes can be found."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.guide import UNBOUNDED, Guide, log_target
from smcdar_jax.auto.learner import Learner
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import Population, concatenated, take
from smcdar_jax.kernels.stage import Place, Workshop, nothing_finite

_AIDED_DRAWS = 256  # when a surrogate or an initial distribution does most of the searching
_UNAIDED_DRAWS = 1200  # nine times in ten, these hit a basin that is 0.2% of the prior
_LEAST_FINITE, _MAX_DRAWS = 64, 2048  # more are drawn if few are possible
_BANDS = 20
_LEAST_AGREEMENT = 0.3  # the rank correlation with the likelihood of a surrogate that helps


class Search(NamedTuple):
    place: Place
    surrogate_agrees: bool

    @property
    def size(self) -> int:
        return len(self.place.population.position)


def search(workshop: Workshop, first: Place, least: int) -> Search:
    """Evaluate the leading draws of `first`, and further ones if it has too few."""
    method, ledger, population = workshop.method, workshop.ledger, first.population
    values = np.empty(0)

    def extend_to(count: int) -> None:
        nonlocal population, values
        while len(population.position) < count:
            more = workshop.draw(len(first.population.position)).population
            population = concatenated(population, more)
        new = take(population, slice(len(values), max(count, len(values))))
        possible, found = np.isfinite(new.log_initial), np.full(len(new.position), -np.inf)
        found[possible] = ledger.log_likelihood_once(new.position[possible])
        values = np.append(values, found)

    extend_to(max(method.search_draws or _AIDED_DRAWS, least))
    agrees = (
        _agreement(ledger.surrogate(population.position[: len(values)]), values) > _LEAST_AGREEMENT
    )
    if not (agrees or method.search_draws or method.initial is not None):
        extend_to(min(_UNAIDED_DRAWS, workshop.num_particles))
    while np.isfinite(values).sum() < _LEAST_FINITE and len(values) < max(
        _MAX_DRAWS, workshop.num_particles
    ):
        extend_to(min(2 * len(values), max(_MAX_DRAWS, workshop.num_particles)))
    population = take(population, slice(len(values)))._replace(log_likelihood=values)
    if not np.isfinite(values).any():
        raise nothing_finite(ledger, np.asarray(population.position))
    return Search(Place(population, first.target, PathEvidence.start(len(values))), agrees)


def _agreement(surrogate: np.ndarray, values: np.ndarray) -> float:
    """Spearman's correlation, where a value that is not finite ranks lowest."""
    both = np.nan_to_num([surrogate, values], nan=-np.inf)
    ranks = np.array([np.searchsorted(np.sort(row), row) for row in both])
    return float(np.corrcoef(ranks)[0, 1]) if np.ptp(ranks, axis=1).all() else 0.0


def note_leads(learner: Learner, guide: Guide, draws: Population) -> None:
    """A fit sees only some of a wide search, so judge the rest by their predictions."""
    if len(draws.position) <= _UNAIDED_DRAWS:
        return
    points = learner.runner.score(guide._replace(envelope=UNBOUNDED), np.asarray(draws.position))
    real = log_target(points, guide.powers, draws.log_likelihood)
    rows = np.flatnonzero(np.isfinite(real) & np.isfinite(points.log_guide))
    errors = real[rows] - points.log_guide[rows]
    # Errors grow on the way out, and are judged against those at about the same height.
    scores = np.zeros(len(rows))
    for band in np.array_split(np.argsort(points.log_guide[rows]), _BANDS):
        if len(band):
            scores[band] = errors[band] / (np.quantile(abs(errors[band]), 0.9) + 1e-100)
    scores[errors < guide.powers.likelihood] = 0
    learner.candidates.leads.note(points.position[rows], scores)
