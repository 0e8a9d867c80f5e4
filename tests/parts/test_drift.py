"""The rank test for drift: its power and its false alarms."""

import numpy as np
import pytest
from scipy import stats

from smcdar_jax.core.drift import has_drifted
from tests.monte_carlo import FALSE_ALARM

SIZE = 1000


@pytest.mark.parametrize("change", [lambda x: x + 0.3, lambda x: 1.3 * x])
def test_drift_shows_in_a_mean_or_a_spread_despite_heavy_tails_and_copies(change):
    generator, families = np.random.default_rng(0), np.arange(2 * SIZE) // 2

    def drifts(change):
        before, after = generator.standard_t(2, (2, 2 * SIZE, 3))
        after[:, 0] = change(after[:, 0])
        return has_drifted(before[families], after, families)

    assert drifts(change)
    assert sum(drifts(lambda x: x) for _ in range(100)) <= stats.binom.isf(FALSE_ALARM, 100, 0.01)
