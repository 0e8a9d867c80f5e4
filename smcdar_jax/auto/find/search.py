"""The search: draws of the prior that meet the likelihood, and decide which modes can be found."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.covariance import robust_spread
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import concatenated, take
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.evaluation.markers import is_informative
from smcdar_jax.kernels.metropolis import place_on_host
from smcdar_jax.kernels.stage import Context, Place, nothing_finite

WIDE_SEARCH = 1200  # draws: nine times in ten, these hit a basin that is 0.2% of the prior
_SHORT_SEARCH = 256  # when a surrogate, outputs or an initial distribution shows much of the way
_TOKEN_SEARCH = 24  # when an earlier run has searched
_LEAST_FINITE, _MAX_DRAWS = 64, 2048  # more are drawn if few are possible
_LOOKS, _NEAREST = 4, 1e-3  # around those few: rounds, and the least step over the prior's spread
_LEAST_AGREEMENT = 0.3  # the rank correlation with the likelihood of a surrogate that helps


class Search(NamedTuple):
    place: Place
    surrogate_agrees: bool

    @property
    def size(self) -> int:
        return len(self.place.population.position)


def search(
    context: Context, plan: Plan, first: Place, least: int, has_earlier_runs: bool
) -> Search:
    """Evaluate the leading draws of `first` that have no value yet, and more if it has too few."""
    method, ledger, population = context.method, context.ledger, first.population
    values = np.asarray(population.log_likelihood)
    values = values[~np.isnan(values)]

    def extend_to(count: int) -> None:
        nonlocal population, values
        count = int(min(count, len(values) + plan.remaining / 2))
        while len(population.position) < count:
            population = concatenated(population, context.draw(_MAX_DRAWS).population)
        new = take(population, slice(len(values), max(count, len(values))))
        possible, found = np.isfinite(new.log_initial), np.full(len(new.position), -np.inf)
        found[possible] = ledger.log_likelihood_once(new.position[possible])
        values = np.append(values, found)

    short = _TOKEN_SEARCH if has_earlier_runs else _SHORT_SEARCH
    designed = _num_covering(ledger, np.asarray(population.position))

    def size_for(usual: int) -> int:
        return plan.search_size(max(usual - designed, min(usual, _TOKEN_SEARCH)))

    extend_to(max(method.search_draws or size_for(short), least))
    has_surrogate = ledger.surrogate_evaluator is not None
    compared = np.asarray(population.position)[: len(values) if has_surrogate else 0]
    compared = compared[: max(context.num_compared, _LEAST_FINITE)]
    agreement = (
        _agreement(ledger.surrogate(compared), values[: len(compared)]) if has_surrogate else 0
    )
    agrees = agreement > _LEAST_AGREEMENT
    has_help = (
        agrees or has_earlier_runs or isinstance(ledger, ForwardLedger) or plan.expects_scouts
    )
    if not (has_help or method.search_draws or method.initial is not None):
        extend_to(size_for(min(WIDE_SEARCH, context.num_particles)))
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
    return Search(Place(population, first.target, PathEvidence.start(len(values))), agrees)


def _num_covering(ledger: Ledger, draws: np.ndarray) -> int:
    """The runs of a design that stand for draws of the prior: those that its emptiest part has."""
    count = ledger.account.num_designed
    if not count:
        return 0
    axes = ledger.inputs if isinstance(ledger, ForwardLedger) else slice(None)
    design = ledger.history(draws.shape[1]).position[:count, axes]
    edges = np.quantile(draws[:, axes], [0.25, 0.5, 0.75], axis=0)
    quarters = (design[None] > edges[:, None]).sum(axis=0)
    return 4 * min(int(np.sum(quarters == each, axis=0).min()) for each in range(4))


def _look_around(
    context: Context, plan: Plan, draws: np.ndarray, values: np.ndarray, wanted: int
) -> None:
    """If only a few draws were possible, find the emulator more next to them, at any distance."""
    found, generator = draws[is_informative(values)], context.generator
    spread = robust_spread(draws)
    for _ in range(_LOOKS):
        if not 0 < len(found) < wanted or plan.remaining < 4 * wanted:
            return
        centres = generator.choice(found, wanted)
        sizes = spread * _NEAREST ** generator.random((wanted, 1))
        near = context.wrap(centres + sizes * generator.standard_normal(centres.shape))
        near = near[np.isfinite(place_on_host(near, context.base).log_prior)]
        found = np.vstack([found, near[is_informative(context.ledger.log_likelihood_once(near))]])


def _agreement(surrogate: np.ndarray, values: np.ndarray) -> float:
    """Spearman's correlation, where a value that is not finite ranks lowest."""
    from scipy.stats import rankdata

    ranks = rankdata(np.nan_to_num([surrogate, values], nan=-np.inf), "min", axis=1)
    return float(np.corrcoef(ranks)[0, 1]) if np.ptp(ranks, axis=1).all() else 0.0
