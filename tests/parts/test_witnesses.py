import warnings

import numpy as np
import pytest

import smcdar_jax as smc
from tests.test_lost_mass import assert_has_both_specks, two_specks


@pytest.mark.long
def test_a_heavy_optimum_of_the_wrong_shape_is_never_left_out_in_silence(monkeypatch):
    monkeypatch.setattr("smcdar_jax.auto.find.quasi_newton._OFF_THE_PEAK", np.inf)
    model = two_specks(lambda gap: 10 * gap - 30)
    for seed in range(3):
        with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
            result = smc.sample(model, 300, seed, progress=False, max_evaluations=5000)
        if not result.diagnostics:
            assert_has_both_specks(result)
