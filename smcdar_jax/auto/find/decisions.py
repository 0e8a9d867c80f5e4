"""When a run climbs, and whether learning then starts at the optima.

It climbs after the search, and again when tempering has gone as far as it can. A forward model's
climbs are cheap, and its emulator can follow a ridge, so it relies on them more than a likelihood
alone does.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from smcdar_jax.auto.find import starts
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.outset import Outset, as_normal, is_sole_peak, narrowed
from smcdar_jax.auto.find.starts import RankedDraws
from smcdar_jax.core.particles import Population

_FEW = 6  # climbs that will do, if they and the search show only one hill
_MANY = (10, 16)  # otherwise: ten miss a basin of 40% about one time in 170
_SURVEY_COST = 1000  # the evaluations that decide between those
# Shares of what a budget has left: before tempering, in its place, and after it.
_FIRST_SHARE, _SOLE_SHARE, _LATER_SHARE = 0.45, 0.8, 0.4
_LEAST_CLIMBS = 3  # of a forward model, for any to be made before tempering
_LEAST_TEMPERING = 35  # evaluations for each input; with a smaller budget, climbs do better
_OUTPUT_PERSISTENCE = 5000  # evaluations for each parameter, that later climbs may take
_VALUE_PERSISTENCE = 0.05  # the same for a likelihood alone, over the evaluations so far


class OutputDecisions:
    """For a forward model. Each method gives `size` draws to start from, or None to go on."""

    def __init__(self, finder: Finder, draws: Population, size: int) -> None:
        self.finder, self.draws, self.size = finder, RankedDraws.of(finder, draws), size

    def before_tempering(self) -> Outset | None:
        finder, state, plan = self.finder, self.finder.state, self.finder.plan
        if plan.total < _LEAST_TEMPERING * (finder.slopes.cost - 1):
            # There may be room for only one climb, and the best of a few draws is often by a wall.
            centre = finder.surface.to_position(finder.surface.centre[None])
            finder.climb(
                chain(centre, starts.best_draws(finder, self.draws)), _FEW, _SOLE_SHARE * plan.spare
            )
            state.was_cut_short = not state.is_settled
            return self._at_optima() if state.optima else None
        if _FIRST_SHARE * plan.spare < _LEAST_CLIMBS * finder.slopes.climb_cost:
            return None
        return _survey(finder, self.draws, self.size, at_first=_many(finder))

    def after_tempering(self, has_stalled: bool) -> Outset | None:
        finder, state, plan = self.finder, self.finder.state, self.finder.plan
        if not (state.optima or has_stalled):
            return None
        allowance, most = _OUTPUT_PERSISTENCE * plan.dimension, _LATER_SHARE * plan.spare
        has_settled = starts.persist(finder, self.draws, allowance, most, self.size)
        state.was_cut_short = plan.budget is None and not has_settled
        return self._at_optima() if has_stalled and not finder.is_beaten else None

    def _at_optima(self) -> Outset:
        finder, size = self.finder, self.size
        plain = None if finder.state.optima[0].is_on_plateau else as_normal(finder, size)
        return plain or narrowed(finder, size)


class ValueDecisions:
    """The same, for a likelihood alone."""

    def __init__(self, finder: Finder, draws: Population, size: int) -> None:
        self.finder, self.draws, self.size = finder, RankedDraws.of(finder, draws), size

    def before_tempering(self) -> Outset | None:
        finder, slopes = self.finder, self.finder.slopes
        has_room = _FIRST_SHARE * finder.plan.spare >= 2 * _many(finder) * slopes.climb_cost
        if not (has_room and np.isfinite(slopes.curvature_cost)):
            return None
        return _survey(finder, self.draws, self.size, at_first=_FEW)

    def after_tempering(self, has_stalled: bool) -> Outset | None:
        finder, state = self.finder, self.finder.state
        if not state.optima:
            return None
        allowance = _VALUE_PERSISTENCE * finder.ledger.num_full
        starts.persist(finder, self.draws, allowance, _LATER_SHARE * finder.plan.spare, self.size)
        is_sure = state.is_settled and is_sole_peak(finder) and not finder.is_beaten
        return as_normal(finder, self.size) if has_stalled and is_sure else None


def decisions(finder: Finder, draws: Population, size: int) -> OutputDecisions | ValueDecisions:
    """`draws` are the search's."""
    kind = ValueDecisions if finder.runner.forward is None else OutputDecisions
    return kind(finder, draws, size)


def _many(finder: Finder) -> int:
    return min(max(_SURVEY_COST // finder.slopes.climb_cost, _MANY[0]), _MANY[1])


def _survey(finder: Finder, draws: RankedDraws, size: int, at_first: int) -> Outset | None:
    """Climb from the search's draws. The run skips tempering if enough agree on one sharp peak."""
    if not finder.plan.can_climb:
        return None
    state, hilltops = finder.state, starts.hilltops_among(finder, draws)
    ranked, num_hinted = starts.best_draws(finder, draws, hilltops), state.num_climbs

    def needed() -> int:
        """Further climbs can only pay if there is a sole peak for them to agree on."""
        is_hilly = len(hilltops) > 1 or len(state.optima) > 1
        return _many(finder) if is_hilly and is_sole_peak(finder) else at_first

    def as_needed() -> Iterator[np.ndarray | None]:
        for count, start in enumerate(islice(ranked, _many(finder))):
            while count >= needed():
                yield None
            yield start

    finder.climb(as_needed(), _many(finder), _FIRST_SHARE * finder.plan.spare)
    is_sure = state.is_settled and state.num_climbs - num_hinted >= needed()
    return as_normal(finder, size) if is_sure and is_sole_peak(finder) else None
