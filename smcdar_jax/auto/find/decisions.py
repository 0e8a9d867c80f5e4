"""When a run climbs, and whether learning then starts at the optima.

It climbs after the search, and again when tempering has gone as far as it can. A forward model's
climbs are cheap, and its emulator can follow a ridge, so it relies on them more than a likelihood
alone does.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import chain, islice, takewhile

import numpy as np

from smcdar_jax.auto.find import starts
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.optima import MAX_DOUBT, NEGLIGIBLE, num_as_good
from smcdar_jax.auto.find.outset import DIRECT_SHARE, Outset, as_normal, is_sole_peak, narrowed
from smcdar_jax.core.particles import Population

_FEW = 6  # climbs that will do, if they and the search show only one hill
_MANY = (10, 16)  # otherwise: ten miss a basin of 40% about one time in 170
_SURVEY_COST = 1000  # the evaluations that decide between those
# Shares of what a budget has left: for first climbs, for later ones to start in, and for any.
_FIRST_SHARE, _LATER_SHARE, _MOST_SHARE = 0.45, 0.3, 0.8
_PROJECTING_SHARE = 0.3
_LEAST_CLIMBS = 3  # of a forward model, for any to be made
_OUTPUT_PERSISTENCE = 5000  # evaluations for each parameter, that later climbs may take
_VALUE_PERSISTENCE = 0.05  # the same for a likelihood alone, over the evaluations so far
_MOST_AT_ONCE = 8  # later climbs
# After a stall the posterior rests on climbs alone, and learning it costs as much as 200 climbs.
_DOUBT_AFTER_STALL = 0.005


class Decisions(ABC):
    """`draws` are the search's. An outset has `size` draws, and None says to go on without."""

    def __init__(self, finder: Finder, draws: Population, size: int) -> None:
        self.finder, self.state, self.plan, self.size = finder, finder.state, finder.plan, size
        self.draws = starts.RankedDraws.of(finder, draws)

    @abstractmethod
    def before_tempering(self) -> Outset | None: ...

    @abstractmethod
    def after_tempering(self) -> None: ...

    @abstractmethod
    def after_stall(self) -> Outset | None: ...

    @property
    def _many(self) -> int:
        return min(max(_SURVEY_COST // self.finder.slopes.climb_cost, _MANY[0]), _MANY[1])

    def _has_room_for(self, climbs: int) -> bool:
        room = _FIRST_SHARE * self.plan.remaining
        return self.plan.can_climb_within(room) and room >= climbs * self.finder.slopes.climb_cost

    def _survey(self, at_first: int) -> Outset | None:
        """Climb from the search's draws. Tempering is skipped if enough agree on one sharp peak."""
        finder, state, many = self.finder, self.state, self._many
        hilltops, num_hinted = starts.hilltops_among(finder, self.draws), state.num_climbs
        ranked = starts.ranked(finder, self.draws, self.size, hilltops)

        def needed() -> int:
            """Further climbs can only pay if there is a sole peak for them to agree on."""
            is_hilly = len(hilltops) > 1 or len(state.optima) > 1
            if not (is_hilly and is_sole_peak(finder)):
                return at_first
            # A few more climbs cost far less than tempering to a peak that most have reached.
            done = state.num_climbs - num_hinted
            is_close = not state.is_settled and 2 * num_as_good(state.optima) > done >= many
            return done + starts.FOLLOWERS if is_close else many

        def as_needed() -> Iterator[np.ndarray | None]:
            for count, start in enumerate(islice(ranked, 2 * many)):
                while count >= needed():
                    yield None
                yield start

        finder.climb(as_needed(), many, _FIRST_SHARE * self.plan.remaining)
        is_sure = state.is_settled and state.num_climbs - num_hinted >= needed()
        if not (is_sure and is_sole_peak(finder)):
            return None
        # From a search that came this near, tempering is short, and it keeps the prior's own tails.
        is_near = state.optima[0].height - state.ground < NEGLIGIBLE
        return None if is_near else as_normal(finder, self.size)

    def _persist(self, allowance: float, most_doubt: float = MAX_DOUBT) -> bool:
        """Climb until there is no more doubt than that, and return whether there was.

        No climb starts after `allowance` evaluations.
        """
        finder, state, has_settled = self.finder, self.state, False
        best = finder.ledger.history(self.plan.dimension).values.max()

        def is_needed(_: np.ndarray) -> bool:
            nonlocal has_settled
            has_settled = state.doubt <= most_doubt and not state.is_beaten_by(best)
            return not has_settled

        allowance = min(allowance, _LATER_SHARE * self.plan.remaining)
        ranked = takewhile(is_needed, starts.ranked(finder, self.draws, self.size))
        width = int(np.clip(allowance // finder.slopes.climb_cost, starts.FOLLOWERS, _MOST_AT_ONCE))
        in_time = starts.within(finder, allowance, ranked)
        finder.climb(in_time, width, _MOST_SHARE * self.plan.remaining)
        return has_settled or state.doubt <= most_doubt


class OutputDecisions(Decisions):
    """For a forward model."""

    def before_tempering(self) -> Outset | None:
        state, plan = self.state, self.plan
        if not plan.can_temper:
            self._climb_from_centre(_MOST_SHARE)
            return self._at_optima() if state.optima else None
        has_room = self._has_room_for(_LEAST_CLIMBS)
        outset = self._survey(self._many) if has_room else None
        state.was_cut_short = not state.is_settled  # if the run is stopped before it climbs on
        # What such climbs leave of a tight budget is too little to temper with.
        return self.after_stall() if has_room and plan.is_tight and not state.is_settled else outset

    def before_projecting(self) -> Outset | None:
        """Only an optimum that is normal enough to need no tempering does without a subspace."""
        self._climb_from_centre(_PROJECTING_SHARE)
        return as_normal(self.finder, self.size, DIRECT_SHARE) if self.state.optima else None

    def _climb_from_centre(self, share: float) -> None:
        """There may be room for only one climb, and the best of a few draws is often by a wall."""
        finder = self.finder
        centre = finder.surface.to_position(finder.surface.centre[None])
        ranked = chain(centre, starts.ranked(finder, self.draws, self.size))
        finder.climb(ranked, _FEW, share * self.plan.remaining)
        self.state.was_cut_short = not self.state.is_settled

    def after_tempering(self) -> None:
        if self.state.has_surveyed:
            self._climb_on(MAX_DOUBT)

    def after_stall(self) -> Outset | None:
        self._climb_on(_DOUBT_AFTER_STALL)
        return None if self.finder.is_beaten else self._at_optima()

    def _climb_on(self, most_doubt: float) -> None:
        self.state.was_cut_short = True  # if max_evaluations stops it
        has_settled = self._persist(_OUTPUT_PERSISTENCE * self.plan.dimension, most_doubt)
        self.state.was_cut_short = self.plan.budget is None and not has_settled

    def _at_optima(self) -> Outset:
        finder, size = self.finder, self.size
        plain = None if self.state.optima[0].is_on_plateau else as_normal(finder, size)
        return plain or narrowed(finder, size)


class ValueDecisions(Decisions):
    """For a likelihood alone."""

    def before_tempering(self) -> Outset | None:
        can_measure = np.isfinite(self.finder.slopes.curvature_cost)
        return self._survey(_FEW) if can_measure and self._has_room_for(2 * self._many) else None

    def after_tempering(self) -> None:
        if self.state.has_surveyed:
            self._persist(_VALUE_PERSISTENCE * self.finder.ledger.num_full)

    def after_stall(self) -> Outset | None:
        finder, state = self.finder, self.state
        self.after_tempering()
        is_sure = state.has_surveyed and state.is_settled and not finder.is_beaten
        return as_normal(finder, self.size) if is_sure and is_sole_peak(finder) else None


def decisions_for(finder: Finder, draws: Population, size: int) -> Decisions:
    kind = ValueDecisions if finder.runner.forward is None else OutputDecisions
    return kind(finder, draws, size)
