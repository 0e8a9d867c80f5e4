"""The measure of how far a point has moved."""

import numpy as np
import pytest
from scipy import stats

from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.core.mixture import Mixture

UNIT = Mixture(np.ones(1), np.zeros((1, 3)), np.eye(3)[None], np.eye(3)[None])


def test_nearly_every_independent_draw_is_a_whole_move():
    first, second = np.random.default_rng(0).standard_normal((2, 20_000, 3))
    travel = Travel(first, UNIT)
    np.testing.assert_allclose(travel.to(first + 0.1), 0.03 / (2 * stats.chi2.ppf(0.05, 3)))
    assert np.mean(travel.to(second) == 1) == pytest.approx(0.95, abs=0.01)
