"""The verdict on whether a list of optima is complete."""

import numpy as np
import pytest

from smcdar_jax.auto import doubts
from smcdar_jax.auto.find.finder import FindState
from smcdar_jax.auto.find.optima import Optimum


def found(*levels):
    """From pairs of a height and its climbs. The search's best draw is at -100."""
    optima = [Optimum(np.zeros(2), height, height, np.eye(2), count) for height, count in levels]
    return FindState(ground=-100.0, optima=optima, has_surveyed=True)


@pytest.mark.parametrize(
    ("levels", "is_settled"),
    [
        ([(0, 6)], True),
        ([(0, 2)], False),
        ([(0, 3), (-80, 1), (-90, 1), (-95, 3)], True),  # poor optima are no rivals
        ([(0, 3), (-8, 1), (-9, 1), (-15, 3)], False),
        ([(0, 1), (-0.01, 1), (-0.02, 1), (-0.5, 1), (-1, 1)], True),  # along one ridge
        ([(0, 1), (-80, 7)], False),
        ([(0, 1), (-80, 30)], True),
    ],
)
def test_when_a_search_has_settled(levels, is_settled):
    assert found(*levels).is_settled == is_settled


def test_a_best_optimum_that_was_reached_once_warns_however_many_climbs_failed():
    (warning,) = doubts.about_search(found((0, 1), (-80, 30)), 0.5)
    assert "reached only once, in 31 climbs" in warning
    assert not list(doubts.about_search(found((0, 2), (-80, 30)), 0.5))


def test_the_residuals_tell_a_lone_best_fit_from_a_false_one():
    lone, usual = found((0, 1), (-40, 3)), found((0, 3), (-40, 3))
    (warning,) = doubts.about_search(lone, 0.5)
    assert "reached only once, in 4 climbs" in warning
    assert not list(doubts.about_search(lone, 10.0))  # tempering did better
    assert not list(doubts.about_search(usual, 0.5))
    lone.optima[0] = lone.optima[0]._replace(residuals="white")
    usual.optima[0] = usual.optima[0]._replace(residuals="wavy")
    assert not list(doubts.about_search(lone, 0.5))
    assert "long waves" in next(doubts.about_search(usual, 0.5))


def test_white_residuals_do_not_excuse_a_lone_best_fit_with_close_rivals():
    state = found((0, 1), (-5, 1), (-9, 2))
    state.optima[0] = state.optima[0]._replace(residuals="white")
    assert not state.is_settled
