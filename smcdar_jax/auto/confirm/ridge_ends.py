"""Witnesses beyond the ends of a likelihood's thin ridge.

A shear is wrong just past its points. A probe along it then falls off the ridge, as if that had
ended. Newton's steps across the ridge, on the likelihood itself, find where it goes on.
"""

import numpy as np

from smcdar_jax.auto.explore.proposal import Proposal, log_target
from smcdar_jax.auto.find.trust_region import ascend
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.core.box import from_box, to_box

_TIP, _NECK = 0.005, 0.05  # the shares of the draws that lie beyond them
_NARROW = 0.1  # of the ridge's length, for a direction to be searched
_RADIUS, _STEPS = 300.0, 2  # in the ridge's widths
_LINE_COST = 10  # evaluations in a step, beside those for the curvature


def climb_beyond_ends(learner: Learner, proposal: Proposal, draws: np.ndarray) -> None:
    """The evaluations join the history."""
    shear, runner = proposal.mixture.shear, learner.runner
    if shear is None:
        return
    radii = _RADIUS * (shear.widths < _NARROW * shear.widths[0])
    cost = 2 * _STEPS * ((1 + np.count_nonzero(radii)) ** 2 + _LINE_COST)
    if not (cost < learner.plan.remaining / 4 and learner.plan.can_climb):
        return

    def heights(scores: np.ndarray) -> np.ndarray:
        points = runner.as_particles(from_box(shear.at(scores), runner.is_bounded))
        rows, values = np.isfinite(points.log_prior), np.full(len(scores), -np.inf)
        values[rows] = runner.ledger.log_likelihood_once(points.position[rows])
        return log_target(points, proposal.powers, values)

    scores = shear.scores(to_box(draws, runner.is_bounded))
    is_borne_out = ((scores >= shear.ends[0]) & (scores <= shear.ends[1])).all(axis=1)
    scores = scores[is_borne_out] if is_borne_out.any() else scores
    for side in (1, -1):
        tip, neck = np.quantile(side * scores[:, 0], [1 - _TIP, 1 - _NECK])
        start = np.median(scores[side * scores[:, 0] >= neck], axis=0)
        start[0] = side * (2 * tip - neck)
        ascend(heights, start, radii, np.ones(len(start)), _STEPS)
