"""Weights that make draws meet Stein's identities."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from smcdar_jax.auto.move.hamiltonian import gaussian, stein


def test_steins_weights_cut_the_error_and_stand_down_beside_a_wall():
    shape = gaussian.Gaussian(np.zeros(3), np.ones(3), np.eye(3), np.ones(3))
    points = np.random.default_rng(0).standard_normal((2000, 3))
    weights, has_failed = stein.stein_weights(points, -points, shape, 200)
    np.testing.assert_allclose(np.average(points**2, 0, weights), 1, atol=1e-6)
    assert not has_failed
    weights, has_failed = stein.stein_weights(abs(points), -abs(points), shape, 200)
    assert has_failed and (weights == 1).all()


def sampled(jump):
    model = smc.Model(
        {"x": dist.Normal().expand([3])}, lambda p: jump * (p["x"][0] > 0) - p["x"] @ p["x"]
    )
    return smc.sample(model, 1000, method=smc.Method(gradients=True), progress=False)


@pytest.mark.long
def test_draws_that_miss_the_identities_warn_unless_the_likelihood_jumps(monkeypatch):
    weigh, verdicts = stein.stein_weights, []

    def watched(points, slopes, *rest, shift=0.0):
        verdicts.append(weigh(points, slopes + shift, *rest))
        return verdicts[-1]

    monkeypatch.setattr(stein, "stein_weights", watched)
    assert not sampled(1.5).diagnostics
    assert verdicts[-1][1]
    monkeypatch.setattr(stein, "stein_weights", partial(watched, shift=0.5))
    with pytest.warns(smc.SmcWarning, match="Stein's identities"):
        sampled(0.0)
