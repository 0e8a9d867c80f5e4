"""Where climbs start: the ranked list at each of the three times that a run climbs.

`survey` follows the search, `persist` follows tempering, and `follow_leads` checks a guide.
"""

from collections.abc import Iterator
from itertools import chain, islice, takewhile, zip_longest

import numpy as np

from smcdar_jax.auto.find.coverage import UNCOVERED, Coverage
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.hilltops import hilltops
from smcdar_jax.auto.find.leaps import leaps
from smcdar_jax.core.particles import Population

_SURVEY = (4, 6)  # climbs: the least, and the most
_SURVEY_COST = 2400  # the evaluations that decide between those
_PERSISTENT_CLIMBERS, _FOLLOWERS = 8, 2  # at a time
_MOST_CLIMBS = 30  # for each parameter
_MAX_COMPARED, _BEST = 5000, 200  # evaluations among which hilltops are sought
_EDGE = 5.0  # a logit
_LEAP_LEADS = 4
_MORE_MODES = 0.7  # the power of the number of known modes by which the search for others grows


def survey_size(finder: Finder) -> int:
    return int(np.clip(_SURVEY_COST // finder.usual_cost, *_SURVEY))


def climb_from_hints(finder: Finder, hints: np.ndarray) -> None:
    """From the best of the user's points."""
    hints = hints[: int(min(len(hints), finder.plan.spare / 8))]
    # A best fit is often on a bound, which is a long way off in these coordinates.
    bounded, inside = finder.runner.space.bounded, np.array(hints)
    inside[:, bounded] = hints[:, bounded].clip(-_EDGE, _EDGE)
    both = np.vstack([hints, inside])
    heights = (finder.surface.log_prior(both) + finder.ledger.log_likelihood_once(both)).reshape(2, -1)
    hints, values = np.where((heights[1] > heights[0])[:, None], inside, hints), heights.max(axis=0)
    order = np.argsort(-values)[: min(np.isfinite(values).sum(), _SURVEY[1])]
    if finder.plan.can_climb(finder.usual_cost):
        finder.climb(iter(hints[order]), len(order))


def survey(finder: Finder, draws: Population) -> None:
    """From the search's best draws, and from those that top hills of their own."""
    position, size = np.asarray(draws.position), survey_size(finder)
    heights = finder.surface.log_prior(position) + draws.log_likelihood
    best = position[np.argsort(-heights)[: min(np.isfinite(heights).sum(), 2 * size)]]
    hilltops: list[np.ndarray] = []
    if finder.plan.climbing_allowance >= size * finder.usual_cost:
        hilltops = _hilltops(finder, position, heights, ~np.isfinite(heights))
    starts, state = _new(finder, _in_turn(hilltops, list(best))), finder.state
    finder.climb(islice(starts, size), size)
    for _ in range(2):
        if state.optima and not (state.is_settled or state.optima[0].is_on_plateau) and (
            len(state.optima) <= state.num_climbs / 2 + 1
        ):
            finder.climb(islice(starts, size // 2), size)


def persist(finder: Finder, draws: Population, allowance: float) -> None:
    """From tempered particles and the search's better draws in turn, until the search settles."""
    state, ledger, generator = finder.state, finder.ledger, finder.runner.context.generator
    values = np.asarray(draws.log_likelihood)
    better = np.asarray(draws.position)[np.argsort(-values)[: np.isfinite(values).sum() // 2]]
    tempered = [] if state.leads.tempered is None else list(state.leads.tempered)
    starts = _in_turn(tempered, list(generator.permutation(better)))
    limit, most = ledger.num_full + allowance, _MOST_CLIMBS * len(finder.surface.scale)
    history = ledger.history(len(finder.surface.scale))

    def is_needed(_: np.ndarray) -> bool:
        has_room = ledger.num_full < limit and state.num_climbs < most
        return has_room and (state.is_beaten_by(history.values.max()) or not state.is_settled)

    best = history.position[history.values.argmax(), None]
    width = int(np.clip(allowance // finder.usual_cost, _FOLLOWERS, _PERSISTENT_CLIMBERS))
    finder.climb(takewhile(is_needed, _new(finder, chain(best, starts, _fresh(finder)))), width)


def follow_leads(coverage: Coverage, allowance: float) -> float:
    """From the waiting leads and from hilltops outside the guide, for about so many evaluations.

    Returns the log of the largest mass that was found outside the guide, over the guide's.
    """
    finder, found = coverage.finder, -np.inf
    allowance *= int(coverage.guide.emulator.num_regions) ** _MORE_MODES
    while finder.plan.can_follow_leads:
        known = {each.position.tobytes() for each in finder.state.optima}
        waiting = [lead.position for lead in finder.state.leads.waiting]
        starts = _new(finder, _in_turn(waiting, _hilltops_outside(coverage)))
        finder.climb(_within(finder, allowance, starts), _FOLLOWERS, coverage.is_covered)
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
        surface.to_points(position) / spread, heights, is_known, lambda at: surface.heights(at * spread)
    )
    return list(position[rows])


def _fresh(finder: Finder) -> Iterator[np.ndarray]:
    """The better half of further draws of the prior."""
    while finder.plan.spare > _BEST:
        draws = finder.runner.context.draw(_DRAWN).population
        position = np.asarray(draws.position)[np.isfinite(draws.log_initial)][:_BEST]
        values = finder.ledger.log_likelihood(position)
        yield from position[values >= np.median(values)]


_DRAWN = 2048


def _in_turn(*kinds: list[np.ndarray]) -> Iterator[np.ndarray]:
    return (start for row in zip_longest(*kinds) for start in row if start is not None)


def _within(finder: Finder, allowance: float, starts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    limit = finder.ledger.num_full + allowance
    return takewhile(lambda _: finder.ledger.num_full < limit, starts)


def _new(finder: Finder, starts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    return (start for start in starts if finder.state.leads.is_new(start[None])[0])
