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


def test_a_best_optimum_that_was_reached_once_warns_unless_tempering_did_better():
    (warning,) = doubts.about_search(found((0, 1), (-80, 30)), 0.5)
    assert "reached only once, in 31 climbs" in warning
    assert not list(doubts.about_search(found((0, 1), (-80, 30)), 10.0))
    assert not list(doubts.about_search(found((0, 2), (-80, 30)), 0.5))
