"""Where climbs start.

The user's points come first. Surprises point to a mode beside the proposal, and are followed up at
each look. The ranked list is independent of it, so its climbs show if the search has settled.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.find.coverage import UNCOVERED, Coverage
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.hilltops import hilltops
from smcdar_jax.auto.find.optima import NEGLIGIBLE
from smcdar_jax.auto.plan import MANY_PARAMETERS
from smcdar_jax.core.particles import Population, concatenated
from smcdar_jax.evaluation.account import find_rows
from smcdar_jax.modelling.priors.swaps import with_blocks_swapped

_MOST_HINTS = 6  # that are climbed from
_HINT_SHARE, _FOLLOWING_SHARE = 0.4, 0.25  # of what a budget has left
_FRUITLESS_SHARE = 0.15  # of all evaluations, that may go on following up surprises in vain
_FOLLOWING_COST = 50  # evaluations for each parameter, that a pair of climbs may take
FOLLOWERS = 2  # at a time
_IN_ORDER = 16  # of the search's draws. The best often share a plateau, so the rest are shuffled
_FRESH = 200  # further draws of the prior, at a time
_MAX_COMPARED, _BEST = 5000, 200  # evaluations among which hilltops are sought
_MOST_SWAPS = 8  # optima whose blocks are swapped
_EDGE = 5.0  # a logit


class RankedDraws(NamedTuple):
    """Those of some evaluated points that are possible, the highest first."""

    position: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, finder: Finder, draws: Population) -> "RankedDraws":
        """With those of any design."""
        ledger = finder.ledger
        design = (
            part[: ledger.account.num_designed] for part in ledger.history(finder.plan.dimension)
        )
        position, values = concatenated((draws.position, draws.log_likelihood), tuple(design))
        return cls.by(position, finder.surface.log_prior(position) + values)

    @classmethod
    def by(cls, position: np.ndarray, heights: np.ndarray) -> "RankedDraws":
        rows = np.argsort(-heights)[: np.isfinite(heights).sum()]
        return cls(position[rows], heights[rows])


def climb_from_hints(finder: Finder, hints: np.ndarray) -> None:
    """From the best of the user's points."""
    hints = hints[: int(min(len(hints), finder.plan.remaining / 8))]
    # A best fit is often on a bound, which is a long way off in these coordinates.
    bounded, inside = finder.runner.space.bounded, np.array(hints)
    inside[:, bounded] = hints[:, bounded].clip(-_EDGE, _EDGE)
    both = np.vstack([hints, inside])
    heights = finder.surface.log_prior(both) + finder.ledger.log_likelihood_once(both)
    given, moved = np.split(heights, 2)
    hints = np.where((moved > given)[:, None], inside, hints)
    best = RankedDraws.by(hints, np.maximum(given, moved)).position[:_MOST_HINTS]
    finder.climb(iter(best), len(best), _HINT_SHARE * finder.plan.remaining)


def climb_from_swaps(finder: Finder) -> None:
    """A model that is a sum of like terms fits as well with two of them swapped.

    Their names need not say so, but their parameters usually come in blocks, side by side.
    """
    state, space, surface, tried = finder.state, finder.runner.space, finder.surface, set[bytes]()
    is_hilly = len(state.optima) > 1
    for _ in range(_MOST_SWAPS * (is_hilly and space.dimension <= MANY_PARAMETERS)):
        least = state.optima[0].height - NEGLIGIBLE
        tops = [each.position for each in state.optima if each.height > least]
        top = next((each for each in tops if each.tobytes() not in tried), None)
        room = _FOLLOWING_SHARE * finder.plan.remaining
        if top is None or not finder.plan.can_climb_within(room) or room < space.dimension**2:
            return
        tried.add(top.tobytes())
        images = finder.runner.context.wrap(with_blocks_swapped(space, top))
        images = (
            images[surface.heights(surface.to_points(images)) > least] if len(images) else images
        )
        if not len(images):
            return
        finder.follow(iter(images), len(images), room, lambda position, _: np.zeros(1, bool))


def hilltops_among(finder: Finder, draws: RankedDraws) -> list[np.ndarray]:
    return _hilltops(finder, *draws, np.zeros(len(draws.heights), bool))


def ranked(
    finder: Finder, draws: RankedDraws, num_drawn: int, hilltops: Sequence[np.ndarray] = ()
) -> Iterator[np.ndarray]:
    """An evaluation that beats every optimum; then tempered explorers, hilltops and draws in turn.

    When the search's draws run out, the prior is drawn `num_drawn` at a time, as it is compiled.
    """
    state, history = finder.state, finder.ledger.history(finder.plan.dimension)
    best = [history.position[history.values.argmax()]] if finder.is_beaten else []
    tempered = [] if state.starts.tempered is None else list(state.starts.tempered)
    rest = draws.position[_IN_ORDER : len(draws.position) // 2]
    in_order = [*draws.position[:_IN_ORDER], *finder.runner.context.generator.permutation(rest)]
    return _new(
        finder, chain(best, _in_turn(tempered, hilltops, in_order), _fresh(finder, num_drawn))
    )


def follow_up(coverage: Coverage) -> float:
    """Climb from surprises; and from hilltops outside the proposal, if the search has not settled.

    Returns the log of the largest mass that was found outside the proposal, over the proposal's.
    """
    finder = coverage.finder
    state, plan, found = finder.state, finder.plan, -np.inf
    while (room := _FOLLOWING_SHARE * plan.remaining) >= _FOLLOWING_COST * plan.dimension:
        before, known = finder.ledger.num_full, {each.position.tobytes() for each in state.optima}
        allowance = _FRUITLESS_SHARE * before - state.num_fruitless
        if allowance <= 0 or not plan.can_climb_within(room):
            break
        tops = [] if state.has_surveyed and state.is_settled else _hilltops_outside(coverage)
        starts = within(finder, allowance, _new(finder, _in_turn(_surprises(coverage), tops)))
        finder.follow(starts, FOLLOWERS, room, coverage.is_covered)
        new = [mass for each, mass in coverage.missed() if each.position.tobytes() not in known]
        found = max([found, *new])
        if not new:
            state.num_fruitless += finder.ledger.num_full - before
        if not new or coverage.temperature < 1:  # at the end, where there was one there may be more
            break
    return found


def within(finder: Finder, allowance: float, starts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Until so many more evaluations have been made."""
    limit = finder.ledger.num_full + allowance
    while finder.ledger.num_full < limit and (start := next(starts, None)) is not None:
        yield start


def _surprises(coverage: Coverage) -> list[np.ndarray]:
    """Those that the proposal has since come to cover are let go."""
    waiting = coverage.finder.state.starts
    history = coverage.finder.ledger.history(len(coverage.scale))
    if waiting.surprises:
        position = np.array([each.position for each in waiting.surprises])
        values = np.append(history.values, np.inf)[find_rows(history.position, position)]
        waiting.mark_used(position[coverage.is_covered(position, values)])
    return [each.position for each in waiting.surprises]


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
    finder: Finder, position: np.ndarray, heights: np.ndarray, is_known: np.ndarray
) -> list[np.ndarray]:
    surface, is_known = finder.surface, is_known | ~finder.state.starts.is_new(position)
    return list(position[hilltops(surface.to_points(position), heights, is_known, surface.heights)])


def _fresh(finder: Finder, num_drawn: int) -> Iterator[np.ndarray]:
    """The better half of further draws of the prior."""
    while finder.plan.remaining > _FRESH:
        draws = finder.runner.context.draw(num_drawn).population
        position = np.asarray(draws.position)[np.isfinite(draws.log_initial)][:_FRESH]
        values = finder.ledger.log_likelihood(position)
        yield from position[values >= np.median(values)]


def _in_turn(*kinds: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    return (start for row in zip_longest(*kinds) for start in row if start is not None)


def _new(finder: Finder, starts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    return (start for start in starts if finder.state.starts.is_new(start[None])[0])
