"""The parts of Move, each alone: the measure of travel, the sweep and the test for drift."""

import numpy as np
import pytest
from scipy import stats

from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.auto.move.drift import has_drifted
from smcdar_jax.auto.move.sweep import sweep
from smcdar_jax.core.mixture import Mixture
from tests.monte_carlo import FALSE_ALARM

SIZE = 1000
UNIT = Mixture(np.ones(1), np.zeros((1, 3)), np.eye(3)[None], np.eye(3)[None])


def swept_with(acceptance, most_steps=100, affordable=100):
    """Fresh draws, of which each column accepts its own share. Returns the move and the steps."""
    generator, steps = np.random.default_rng(0), []

    def step(points):
        steps.append(1)
        fresh = np.where(
            generator.random(points.shape) < acceptance, generator.normal(size=points.shape), points
        )
        return fresh if len(steps) <= affordable else None

    return sweep(step, np.array, generator.normal(size=(10 * SIZE, 30)), 0.8, most_steps)[1], len(
        steps
    )


def test_a_sweep_lasts_until_its_slowest_column_has_forgotten_its_start():
    assert swept_with(0.5)[1] == 3  # after two steps a quarter are left, and after three an eighth
    assert swept_with(np.r_[0.3, np.ones(29)])[1] == 5
    assert swept_with(np.r_[0, np.ones(29)], most_steps=20) == (pytest.approx(0, abs=1e-9), 20)
    assert swept_with(0.1, affordable=4)[1] == 5


def test_a_change_of_sign_alone_is_no_move():
    points = np.random.default_rng(0).normal(size=(SIZE, 3))
    assert sweep(np.negative, np.array, points, 0.8, 1)[1] < 0.01


def test_nearly_every_independent_draw_is_a_whole_move_and_small_steps_add_up():
    first, second = np.random.default_rng(0).standard_normal((2, 20_000, 3))
    travel = Travel(first, UNIT)
    travel.update(first + 0.1, np.zeros(len(first), bool))
    np.testing.assert_allclose(travel.furthest, 0.03 / (2 * stats.chi2.ppf(0.05, 3)))
    travel.update(second, np.zeros(len(first), bool))
    assert travel.share_arrived == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("change", [lambda x: x + 0.3, lambda x: 1.3 * x])
def test_drift_shows_in_a_mean_or_a_spread_despite_heavy_tails_and_copies(change):
    generator, families = np.random.default_rng(0), np.arange(2 * SIZE) // 2

    def drifts(change):
        before, after = generator.standard_t(2, (2, 2 * SIZE, 3))
        after[:, 0] = change(after[:, 0])
        return has_drifted(before[families], after, families)

    assert drifts(change)
    assert sum(drifts(lambda x: x) for _ in range(100)) <= stats.binom.isf(FALSE_ALARM, 100, 0.01)
