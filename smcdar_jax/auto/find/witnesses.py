"""Short climbs that leave witnesses along a forward model's ridge.

An emulator cannot show its own holes, and a straight probe falls off a thin ridge. But a run that
fits the data roughly, and lies far from the draws, is often a few real steps from an arm of it.
"""

import numpy as np

from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.gauss_newton import GaussNewton
from smcdar_jax.auto.find.surface import Surface
from smcdar_jax.core.covariance import Cloud, furthest, safe_cholesky, whitener

_DEPTHS = (3.0, 10.0, 40.0)  # of the starts below the best, in units of a draw's greatest depth
_STARTS = 8  # at each depth
_SLOPES = 5  # measurings of them, in a climb


class _Witness(GaussNewton):
    """It stops as soon as its log-likelihood is `enough`, so it stays in its part of the ridge."""

    def __init__(
        self, surface: Surface, start: np.ndarray, inputs: np.ndarray, enough: float
    ) -> None:
        self.enough = enough
        super().__init__(surface, start, True, inputs)
        self.steps_left = _SLOPES

    @property
    def has_arrived(self) -> bool:
        return bool(self.heights) and self.here.log_likelihood[0] > self.enough


def climb_to_witnesses(finder: Finder, draws: np.ndarray, enough: float, most: float) -> None:
    """In `most` evaluations, from runs that are far from these draws. The ends join the history."""
    surface, ledger, used = finder.surface, finder.runner.forward, finder.state.starts
    assert ledger is not None
    runs, inputs = ledger.runs_of(0), ledger.inputs
    runs = runs.rows(used.is_new(runs.position))
    seen, places = (surface.to_points(each)[:, inputs] for each in (draws, runs.position))
    whiten = whitener(safe_cholesky(Cloud.of(seen).covariance()))
    seen, places = ((each - seen[0]) @ whiten for each in (seen, places))
    best, rows = ledger.account.best_log_likelihood, list[int]()
    count = int(min(_STARTS, most / (_SLOPES * finder.slopes.cost)))
    for depth in _DEPTHS:
        own = np.flatnonzero(runs.values > best - depth * max(best - enough, 1))
        rows += own[furthest(places[own], np.vstack([seen, places[rows]]), count)].tolist()
    used.mark_used(runs.position[rows])
    climbers = [
        _Witness(surface, surface.start_at(at), inputs, enough) for at in runs.position[rows]
    ]
    finder.run(climbers, most)
    ends = [each.here.points[0] for each in climbers if each.has_arrived]
    if ends:
        ledger.log_likelihood_once(surface.to_position(np.array(ends)))
