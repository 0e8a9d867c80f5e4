"""Witnesses, against an emulator whose tail has been cut off."""

import numpy as np
import pytest

import smcdar_jax as smc
from smcdar_jax.auto.confirm import exact
from smcdar_jax.auto.learn import value_fits
from tests.monte_carlo import assert_within_error
from tests.test_auto import PROMISED_ESS
from tests.test_lost_mass import NORMAL, assert_share


@pytest.mark.parametrize("lasting", [False, True], ids=["once", "always"])
@pytest.mark.long
def test_a_truncated_emulator_is_caught_and_its_tail_recovered(lasting, monkeypatch):
    edge = np.quantile(NORMAL.draw(np.random.default_rng(0), 10**5)[:, 0], 0.97)
    fit, looked, found = value_fits.fit_emulator, exact.call_witnesses, []

    def truncated(*arguments):
        fitted = fit(*arguments)
        regions = fitted.emulator.regions
        if lasting or not found:  # the first whitened coordinate is x₀
            regions.wall.constant[0] = 1e5 * (edge - regions.frame.centre[0, 0])
            regions.wall.slopes[0] = [-1e5 / regions.frame.whitener[0, 0, 0], 0]
        return fitted

    monkeypatch.setattr(value_fits, "fit_emulator", truncated)
    monkeypatch.setattr(exact, "call_witnesses", lambda *a: found.append(looked(*a)) or found[-1])
    # With next to no floor under the proposal, its own draws cannot show what it lacks.
    result = smc.sample(NORMAL.model(), method=smc.Method(screen_bound=1e-6), progress=False)
    assert found[0].is_contradicted
    assert_share(result.samples["x"][:, 0] > edge, 0.03, PROMISED_ESS)
    assert_within_error((result.log_evidence - NORMAL.log_evidence) / result.log_evidence_se, 1)
