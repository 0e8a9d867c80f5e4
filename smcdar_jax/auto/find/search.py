"""The search: draws of the prior that meet the likelihood, and decide which modes can be found."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.guide import UNBOUNDED, Guide, log_target
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.covariance import robust_spread
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import Population, concatenated, take
from smcdar_jax.evaluation.markers import is_informative
from smcdar_jax.kernels.metropolis import place_on_host
from smcdar_jax.kernels.stage import Context, Place, nothing_finite

_AIDED_DRAWS = (
    256  # when a surrogate, smooth outputs or an initial distribution does most of the searching
)
_REUSED_DRAWS = 24  # when an earlier run has searched
_UNAIDED_DRAWS = 1200  # nine times in ten, these hit a basin that is 0.2% of the prior
_LEAST_FINITE, _MAX_DRAWS = 64, 2048  # more are drawn if few are possible
_LOOKS, _NEAREST = 4, 1e-3  # around those few: rounds, and the least step over the prior's spread
_BANDS = 20
_LEAST_AGREEMENT = 0.3  # the rank correlation with the likelihood of a surrogate that helps


class Search(NamedTuple):
    place: Place
    surrogate_agrees: bool
    was_aided: bool = False

    @property
    def size(self) -> int:
        return len(self.place.population.position)


def search(context: Context, plan: Plan, first: Place, least: int, is_aided: bool) -> Search:
    """Evaluate the leading draws of `first` that have no value yet, and more if it has too few.

    It `is_aided` if the emulator has more to go on than these values.
    """
    method, ledger, population = context.method, context.ledger, first.population
    values = np.asarray(population.log_likelihood)
    values = values[~np.isnan(values)]

    def extend_to(count: int) -> None:
        nonlocal population, values
        count = int(min(count, len(values) + plan.spare / 2))
        while len(population.position) < count:
            population = concatenated(population, context.draw(_MAX_DRAWS).population)
        new = take(population, slice(len(values), max(count, len(values))))
        possible, found = np.isfinite(new.log_initial), np.full(len(new.position), -np.inf)
        found[possible] = ledger.log_likelihood_once(new.position[possible])
        values = np.append(values, found)

    aided = _REUSED_DRAWS if is_aided and ledger.account.num_reused else _AIDED_DRAWS
    extend_to(max(method.search_draws or plan.search_size(aided), least))
    has_surrogate = ledger.surrogate_evaluator is not None
    compared = np.asarray(population.position)[: len(values) if has_surrogate else 0]
    compared = compared[: max(context.num_compared, _LEAST_FINITE)]
    agreement = (
        _agreement(ledger.surrogate(compared), values[: len(compared)]) if has_surrogate else 0
    )
    agrees = agreement > _LEAST_AGREEMENT
    if not (agrees or is_aided or method.search_draws or method.initial is not None):
        extend_to(plan.search_size(min(_UNAIDED_DRAWS, context.num_particles)))
    enough = min(_LEAST_FINITE, len(values) / 2)
    most = min(max(_MAX_DRAWS, context.num_particles), plan.limit / 2)
    while is_informative(values).sum() < enough and len(values) < most - 1:
        before = len(values)
        extend_to(int(min(2 * before, most)))
        if len(values) == before:
            break
    population = take(population, slice(len(values)))._replace(log_likelihood=values)
    if not np.isfinite(values).any():
        raise nothing_finite(ledger, np.asarray(population.position))
    _look_around(context, plan, np.asarray(population.position), values, int(enough))
    return Search(
        Place(population, first.target, PathEvidence.start(len(values))), agrees, is_aided
    )


def _look_around(
    context: Context, plan: Plan, draws: np.ndarray, values: np.ndarray, wanted: int
) -> None:
    """If only a few draws were possible, find the emulator more next to them, at any distance."""
    found, generator = draws[is_informative(values)], context.generator
    spread = robust_spread(draws)
    for _ in range(_LOOKS):
        if not 0 < len(found) < wanted or plan.spare < 4 * wanted:
            return
        centres = generator.choice(found, wanted)
        sizes = spread * _NEAREST ** generator.random((wanted, 1))
        near = context.wrap(centres + sizes * generator.standard_normal(centres.shape))
        near = near[np.isfinite(place_on_host(near, context.base).log_prior)]
        found = np.vstack([found, near[is_informative(context.ledger.log_likelihood_once(near))]])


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
    learner.finder.state.leads.note(points.position[rows], scores)
