"""When a run climbs, and whether learning then starts at the optima.

Climbs go on until the search has settled. They have one turn after the search, and another when
tempering has gone as far as it can. A forward model's climbs are cheap, and its emulator can follow
a ridge, so it relies on them more than a likelihood alone does.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from smcdar_jax.auto.find import starts
from smcdar_jax.auto.find.finder import Finder, Starts
from smcdar_jax.auto.find.optima import MAX_DOUBT, NEGLIGIBLE, has_close_rival, num_as_good
from smcdar_jax.auto.find.outset import DIRECT_SHARE, Outset, as_normal, is_sole_peak, narrowed
from smcdar_jax.core.particles import Population
from smcdar_jax.core.shear import is_thin

_FEW = 6  # climbs that will do, if they and the search of a likelihood show only one hill
_MANY = 12  # otherwise: they miss a basin of a third about one time in 130
_MOST_AT_ONCE = 24
# Shares of what a budget has left: for first climbs, for later ones to start in, and for any.
_FIRST_SHARE, _LATER_SHARE, _MOST_SHARE = 0.45, 0.3, 0.8
_PROJECTING_SHARE = 0.3
_LEAST_CLIMBS = 3  # of a forward model, for any to be made
_MOST_CLIMBS = 200  # of a forward model, in its second turn
_VALUE_PERSISTENCE = 0.05  # the same for a likelihood alone, as a share of the evaluations so far


class Decisions:
    """`draws` are the search's. An outset has `size` draws, and None says to go on without."""

    def __init__(self, finder: Finder, draws: Population, size: int) -> None:
        self.finder, self.state, self.plan, self.size = finder, finder.state, finder.plan, size
        self.draws = starts.RankedDraws.of(finder, draws)
        self.is_forward = finder.runner.forward is not None

    def before_tempering(self) -> Outset | None:
        """It is skipped if the climbs agree on the peak, or a budget cannot pay for both."""
        finder, state, plan = self.finder, self.state, self.plan
        if not plan.can_temper:
            self._climb_from_centre(_MOST_SHARE)
            return self._at_optima() if state.optima else None
        room = _FIRST_SHARE * plan.remaining
        least = (_LEAST_CLIMBS if self.is_forward else 2 * _MANY) * finder.slopes.climb_cost
        if (
            not plan.can_climb_within(room)
            or room < least
            or math.isinf(finder.slopes.curvature_cost)
        ):
            return None
        if self._agree_on_one_peak(room):
            # From a search that came this near, tempering is short, and it keeps the prior's tails.
            if state.optima[0].height - state.ground < NEGLIGIBLE:
                return None
            return self._at_peak(is_sure=True)
        is_spent = self.is_forward and plan.is_tight and not state.is_settled
        return self.after_stall() if is_spent else None

    def before_projecting(self) -> Outset | None:
        """Only an optimum that is normal enough to need no tempering does without a subspace."""
        self._climb_from_centre(_PROJECTING_SHARE)
        return as_normal(self.finder, self.size, DIRECT_SHARE) if self.state.optima else None

    def after_tempering(self) -> None:
        if self.state.has_surveyed:
            self._settle()
            if self.is_forward:
                starts.climb_from_swaps(self.finder)

    def after_stall(self) -> Outset | None:
        finder, state = self.finder, self.state
        if state.has_surveyed or self.is_forward:
            self._settle()
        if finder.is_beaten:
            return None
        return self._at_peak(state.has_surveyed and state.is_settled and is_sole_peak(finder))

    def _at_peak(self, is_sure: bool) -> Outset | None:
        """A likelihood alone needs the climbs to be sure of it, unless it is on a thin ridge.

        Tempering cannot narrow onto one, but an emulator can spread along it.
        """
        if self.is_forward:
            return self._at_optima()
        if not is_thin(self.state.optima[0].curvature):
            return as_normal(self.finder, self.size) if is_sure else None
        direct = as_normal(self.finder, self.size, DIRECT_SHARE) if is_sure else None
        return direct or self._at_optima()

    def _agree_on_one_peak(self, room: float) -> bool:
        """Climb from the search's draws. More than a few pay only if they may agree on a peak."""
        finder, state = self.finder, self.state
        hilltops, num_hinted = starts.hilltops_among(finder, self.draws), state.num_climbs

        def wanted() -> int:
            is_hilly = len(hilltops) > 1 or len(state.optima) > 1
            if not (self.is_forward or (is_hilly and is_sole_peak(finder))):
                return _FEW
            is_close = 3 * num_as_good(state.optima) > max(state.num_climbs - num_hinted, _FEW)
            return max(_MANY, min(self._needed() - num_hinted, 2 * _MANY) * is_close)

        ranked = starts.ranked(finder, self.draws, self.size, hilltops)

        def is_sure() -> bool:
            least = _MANY - starts.FOLLOWERS if wanted() >= _MANY else _FEW
            return state.is_settled and state.num_climbs - num_hinted >= least

        finder.climb(_as_many_as(wanted, ranked), _MOST_AT_ONCE, room, is_sure)
        if not is_sure():
            return False
        return is_sole_peak(finder) or (self.is_forward and not has_close_rival(state.optima))

    def _is_over(self) -> bool:
        return self.state.is_settled and not self.finder.is_beaten

    def _needed(self) -> int:
        """The climbs in all that would settle the search, if they went on as they have begun."""
        done = self.state.num_climbs
        if self._is_over():
            return done
        return math.ceil(done * max(self.state.doubt / MAX_DOUBT, 1) ** 0.5) + starts.FOLLOWERS

    def _settle(self) -> None:
        finder, before = self.finder, self.state.num_climbs
        allowance = _VALUE_PERSISTENCE * finder.ledger.num_full
        if self.is_forward:
            allowance = _MOST_CLIMBS * finder.slopes.climb_cost
        allowance = min(allowance, _LATER_SHARE * self.plan.remaining)
        width = int(np.clip(allowance // finder.slopes.climb_cost, starts.FOLLOWERS, _MOST_AT_ONCE))
        ranked = starts.within(finder, allowance, starts.ranked(finder, self.draws, self.size))

        def wanted() -> int:
            return min(self._needed(), 2 * self.state.num_climbs + starts.FOLLOWERS) - before

        most = _MOST_SHARE * self.plan.remaining
        finder.climb(_as_many_as(wanted, ranked), width, most, self._is_over)

    def _climb_from_centre(self, share: float) -> None:
        """There may be room for only one climb, and the best of a few draws is often by a wall."""
        finder = self.finder
        centre = finder.surface.to_position(finder.surface.centre[None])
        ranked = chain(centre, starts.ranked(finder, self.draws, self.size))
        finder.climb(ranked, _FEW, share * self.plan.remaining)

    def _at_optima(self) -> Outset:
        starts.climb_from_swaps(self.finder)
        return narrowed(self.finder, self.size)


def _as_many_as(wanted: Callable[[], int], ranked: Iterator[np.ndarray]) -> Starts:
    """The number that is wanted changes as climbs end."""
    count = 0
    while True:
        if count >= wanted():
            yield None
            continue
        start = next(ranked, None)
        if start is None:
            return
        count += 1
        yield start
