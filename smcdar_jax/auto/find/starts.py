"""Where climbs start: the user's points, draws of the prior, tempered particles and leads."""

from collections.abc import Iterator, Sequence
from itertools import chain, takewhile, zip_longest
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.find.coverage import UNCOVERED, Coverage
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.hilltops import hilltops
from smcdar_jax.auto.find.leaps import leaps
from smcdar_jax.core.particles import Population
from smcdar_jax.evaluation.account import find_rows

_MOST_HINTS = 6  # that are climbed from
_HINT_SHARE, _LEAD_SHARE = 0.4, 0.25  # of what a budget has left
_FRESH = 200  # further draws of the prior, at a time
_PERSISTENT_CLIMBERS, _FOLLOWERS = 8, 2  # at a time
_MOST_CLIMBS = 30  # for each parameter
_MAX_COMPARED, _BEST = 5000, 200  # evaluations among which hilltops are sought
_EDGE = 5.0  # a logit
_LEAP_LEADS = 4
_MORE_MODES = 0.7  # the power of the number of known modes by which the search for others grows


class RankedDraws(NamedTuple):
    """Those of some evaluated points that are possible, the highest first."""

    position: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, finder: Finder, draws: Population) -> "RankedDraws":
        position = np.asarray(draws.position)
        return cls.by(position, finder.surface.log_prior(position) + draws.log_likelihood)

    @classmethod
    def by(cls, position: np.ndarray, heights: np.ndarray) -> "RankedDraws":
        rows = np.argsort(-heights)[: np.isfinite(heights).sum()]
        return cls(position[rows], heights[rows])


def climb_from_hints(finder: Finder, hints: np.ndarray) -> None:
    """From the best of the user's points."""
    hints = hints[: int(min(len(hints), finder.plan.spare / 8))]
    # A best fit is often on a bound, which is a long way off in these coordinates.
    bounded, inside = finder.runner.space.bounded, np.array(hints)
    inside[:, bounded] = hints[:, bounded].clip(-_EDGE, _EDGE)
    both = np.vstack([hints, inside])
    heights = finder.surface.log_prior(both) + finder.ledger.log_likelihood_once(both)
    given, moved = np.split(heights, 2)
    hints = np.where((moved > given)[:, None], inside, hints)
    best = RankedDraws.by(hints, np.maximum(given, moved)).position[:_MOST_HINTS]
    finder.climb(iter(best), len(best), _HINT_SHARE * finder.plan.spare)


def hilltops_among(finder: Finder, draws: RankedDraws) -> list[np.ndarray]:
    return _hilltops(finder, *draws, np.zeros(len(draws.heights), bool))


def best_draws(
    finder: Finder, draws: RankedDraws, hilltops: Sequence[np.ndarray] = ()
) -> Iterator[np.ndarray]:
    """In turn with any of them that top hills of their own."""
    return _new(finder, _in_turn(hilltops, list(draws.position)))


def persist(
    finder: Finder, draws: RankedDraws, allowance: float, most: float, num_drawn: int
) -> bool:
    """From tempered particles and the prior's better draws in turn, until the search settles.

    No climb starts after `allowance` evaluations, and none goes on after `most`. Returns whether
    the search settled before that. The prior is drawn `num_drawn` at a time, as it is compiled.
    """
    state, generator = finder.state, finder.runner.context.generator
    history = finder.ledger.history(finder.plan.dimension)
    better = draws.position[: len(draws.position) // 2]
    tempered = [] if state.leads.tempered is None else list(state.leads.tempered)
    ranked = chain(
        [history.position[history.values.argmax()]] * state.is_beaten_by(history.values.max()),
        _in_turn(tempered, list(generator.permutation(better))),
        _fresh(finder, num_drawn),
    )

    has_settled = False

    def is_needed(_: np.ndarray) -> bool:
        nonlocal has_settled
        has_settled = state.is_settled and not state.is_beaten_by(history.values.max())
        return not has_settled and state.num_climbs < _MOST_CLIMBS * finder.plan.dimension

    width = int(np.clip(allowance // finder.slopes.climb_cost, _FOLLOWERS, _PERSISTENT_CLIMBERS))
    finder.climb(
        _within(finder, allowance, takewhile(is_needed, _new(finder, ranked))), width, most
    )
    return has_settled or state.is_settled


def follow_leads(coverage: Coverage, allowance: float) -> float:
    """From the waiting leads and from hilltops outside the guide, for about so many evaluations.

    Returns the log of the largest mass that was found outside the guide, over the guide's.
    """
    finder, found = coverage.finder, -np.inf
    allowance *= int(coverage.guide.emulator.num_regions) ** _MORE_MODES
    while finder.plan.can_follow_leads:
        known = {each.position.tobytes() for each in finder.state.optima}
        starts = _new(finder, _in_turn(_waiting_outside(coverage), _hilltops_outside(coverage)))
        most = _LEAD_SHARE * finder.plan.spare
        finder.follow(_within(finder, allowance, starts), _FOLLOWERS, most, coverage.is_covered)
        new = [mass for each, mass in coverage.missed() if each.position.tobytes() not in known]
        found = max([found, *new])
        if not new or coverage.temperature < 1:  # at the end, where there was one there may be more
            break
    return found


def leap_from(finder: Finder, sample: np.ndarray, count: int) -> None:
    """Look for hills near the mode that has this sample. The highest become leads."""
    if not finder.plan.can_follow_leads:
        return
    surface, count = finder.surface, int(min(count, finder.plan.spare / 4))
    points, ones = surface.to_points(sample), np.ones(len(surface.scale))
    landings = leaps(points, ones, count, finder.runner.context.generator)
    if not len(landings):
        return
    heights = np.append(np.full(len(sample), np.inf), surface.heights(landings))
    position = np.vstack([sample, surface.to_position(landings)])
    # On the prior's scale they would all pass for the mode itself.
    tops = _hilltops(finder, position, heights, ~np.isfinite(heights), points.std(axis=0) + 1e-100)
    best = np.array(tops[:_LEAP_LEADS])
    finder.state.leads.note(best, np.full(len(best), np.inf))


def _waiting_outside(coverage: Coverage) -> list[np.ndarray]:
    """Leads that the guide has since come to cover are let go."""
    leads, history = (
        coverage.finder.state.leads,
        coverage.finder.ledger.history(len(coverage.scale)),
    )
    if leads.waiting:
        position = np.array([lead.position for lead in leads.waiting])
        values = np.append(history.values, np.inf)[find_rows(history.position, position)]
        leads.mark_followed(position[coverage.is_covered(position, values)])
    return [lead.position for lead in leads.waiting]


def _hilltops_outside(coverage: Coverage) -> list[np.ndarray]:
    finder = coverage.finder
    position, values = finder.ledger.history(len(coverage.scale))
    rows = np.flatnonzero(np.isfinite(values))
    best = rows[np.argsort(values[rows])[-_BEST:]]
    rows = np.union1d(rows[:: -(-len(rows) // _MAX_COMPARED)], best)
    position, values = position[rows], values[rows]
    is_usual = abs(coverage.excess(position, values)) < UNCOVERED / 2
    heights = finder.surface.log_prior(position) + values
    return _hilltops(finder, position, heights, coverage.is_inside(position) & is_usual)


def _hilltops(
    finder: Finder,
    position: np.ndarray,
    heights: np.ndarray,
    is_known: np.ndarray,
    spread: np.ndarray | float = 1.0,
) -> list[np.ndarray]:
    surface, leads = finder.surface, finder.state.leads
    is_known = is_known | ~leads.is_new(position)
    rows = hilltops(
        surface.to_points(position) / spread,
        heights,
        is_known,
        lambda at: surface.heights(at * spread),
    )
    return list(position[rows])


def _fresh(finder: Finder, num_drawn: int) -> Iterator[np.ndarray]:
    """The better half of further draws of the prior."""
    while finder.plan.spare > _FRESH:
        draws = finder.runner.context.draw(num_drawn).population
        position = np.asarray(draws.position)[np.isfinite(draws.log_initial)][:_FRESH]
        values = finder.ledger.log_likelihood(position)
        yield from position[values >= np.median(values)]


def _in_turn(*kinds: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    return (start for row in zip_longest(*kinds) for start in row if start is not None)


def _within(finder: Finder, allowance: float, starts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    limit = finder.ledger.num_full + allowance
    return takewhile(lambda _: finder.ledger.num_full < limit, starts)


def _new(finder: Finder, starts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    return (start for start in starts if finder.state.leads.is_new(start[None])[0])
