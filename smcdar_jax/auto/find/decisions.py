"""When a run climbs, and whether learning then starts at the optima.

It climbs after the search, and again when tempering has gone as far as it can.
"""

from itertools import islice

from smcdar_jax.auto.find import starts
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.outset import Outset, as_normal, is_sole_peak, narrowed
from smcdar_jax.auto.find.quasi_newton import MAX_MEASURED
from smcdar_jax.core.particles import Population

_FEW = 6  # climbs that will do, if they and the search show only one hill
_MANY = (10, 16)  # otherwise: ten miss a basin of 40% about one time in 170
_SURVEY_COST = 1500  # the evaluations that decide between those
# Shares of what a budget has left: before tempering, in its place, and after it.
_FIRST_SHARE, _SOLE_SHARE, _LATER_SHARE = 0.45, 0.65, 0.4
_LEAST_TEMPERING = 35  # evaluations for each input; with a smaller budget, a climb does better
_PERSISTENCE = 5000  # evaluations for each parameter, that a forward model's later climbs may take
_SCALAR_PERSISTENCE = 0.05  # the same for a likelihood alone, over the evaluations so far


def before_tempering(finder: Finder, draws: Population, size: int) -> Outset | None:
    """So many draws to start from, if there is no need or no room to temper."""
    state, plan, forward = finder.state, finder.plan, finder.runner.forward
    if forward is not None and plan.total < _LEAST_TEMPERING * len(forward.inputs):
        finder.climb(starts.best_draws(finder, draws), _FEW, _SOLE_SHARE * plan.spare)
        state.was_cut_short = not state.is_settled
        return _at_optima(finder, size) if state.optima else None
    limit = finder.ledger.num_full + (allowance := _FIRST_SHARE * plan.spare)
    many = min(max(_SURVEY_COST // finder.usual_cost, _MANY[0]), _MANY[1])
    if allowance < finder.usual_cost * (2 if forward else 2 * many) or not plan.can_climb:
        return None
    if forward is None and plan.dimension > MAX_MEASURED:
        return None
    hilltops, num_hinted = starts.hilltops_among(finder, draws), state.num_climbs
    ranked = starts.best_draws(finder, draws, hilltops)
    # A likelihood's climbs are dear, so a few go first, to see whether the rest could pay.
    wanted = many if forward else _FEW
    finder.climb(islice(ranked, wanted), wanted, allowance)
    if is_sole_peak(finder) and (len(hilltops) > 1 or len(state.optima) > 1):
        more, wanted = many - wanted, many
        finder.climb(islice(ranked, more), more, limit - finder.ledger.num_full)
    is_sure = is_sole_peak(finder) and state.is_settled and state.num_climbs - num_hinted >= wanted
    return as_normal(finder, size) if is_sure else None


def after_tempering(
    finder: Finder, draws: Population, size: int, has_stalled: bool
) -> Outset | None:
    """So many draws to start from, if tempering has stalled and the climbs can be relied on."""
    state, plan, is_forward = finder.state, finder.plan, finder.runner.forward is not None
    if not (state.optima or (is_forward and has_stalled)):
        return None
    allowance = _SCALAR_PERSISTENCE * finder.ledger.num_full
    allowance = _PERSISTENCE * plan.dimension if is_forward else allowance
    has_settled = starts.persist(finder, draws, allowance, _LATER_SHARE * plan.spare)
    state.was_cut_short = is_forward and plan.budget is None and not has_settled
    if not has_stalled or state.is_beaten_by(finder.ledger.account.best_log_likelihood):
        return None
    if is_forward:
        return _at_optima(finder, size)
    return as_normal(finder, size) if state.is_settled and is_sole_peak(finder) else None


def _at_optima(finder: Finder, size: int) -> Outset:
    plain = None if finder.state.optima[0].is_on_plateau else as_normal(finder, size)
    return plain or narrowed(finder, size)
