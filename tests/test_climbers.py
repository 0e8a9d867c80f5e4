"""The optima that a run reports, on surfaces that are hard to climb."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from tests.monte_carlo import assert_within_error

TOP = np.array([1.0, -2.0, 0.5])
FACTOR = np.array([[1e-3, 0, 0], [0.2, 0.1, 0], [0, 0.1, 0.3]])
WIDE = {"x": dist.Normal(0.0, 100.0).expand([3])}


@pytest.mark.parametrize("form", ["scalar", "forward"])
def test_a_badly_scaled_peak_is_reached_in_few_rounds(form):
    def residuals(params):
        return (params["x"] - TOP) @ np.linalg.inv(FACTOR).T

    def misfit(_, output):
        return -0.5 * jnp.sum(output**2)

    model = smc.Model.from_forward(WIDE, residuals, misfit)
    model = model if form == "forward" else smc.Model(WIDE, lambda p: misfit(p, residuals(p)))
    result = smc.sample(model, 300, progress=False)
    (height,) = result.optima.log_likelihood
    assert height > -0.1
    assert result.num_full_evaluations > 10 * result.num_rounds
    scores = np.asarray(residuals(result.samples))  # the prior is too wide to shift them
    assert_within_error([scores.mean(axis=0), (np.mean(scores**2, axis=0) - 1) / 2**0.5], 150)


@pytest.mark.filterwarnings("ignore::smcdar_jax.SmcWarning")  # it is stopped once it has climbed
@pytest.mark.long
def test_a_noise_level_is_found_though_a_seventh_of_the_runs_fail():
    times = np.linspace(0, 1, 12)
    observed = 2 + 3 * times + 0.01 * (-1) ** np.arange(12)

    def line(params):
        return params["a"] + params["b"] * times + (np.nan if 1e9 * params["a"] % 7 < 1 else 0)

    def misfit(params, output):
        return dist.Normal(output, 10 ** params["noise"]).log_prob(observed).sum()

    prior = {name: dist.Uniform(-9.0, 9.0) for name in ("a", "b", "noise")}
    model = smc.Model.from_forward(prior, smc.BlackBox(line), misfit, ["a", "b"])
    result = smc.sample(model, 100, max_evaluations=450, progress=False)
    fit, squares, *_ = np.polyfit(times, observed, 1, full=True)
    top, best = result.optima.iloc[0], -6 * (1 + np.log(2 * np.pi * squares[0] / 12))
    assert top.log_likelihood == pytest.approx(best, abs=0.1)
    np.testing.assert_allclose(top[["b", "a"]], fit, atol=0.005)


@pytest.mark.filterwarnings("ignore::smcdar_jax.SmcWarning")  # it is stopped once it has climbed
def test_climbs_get_off_a_plateau_that_has_no_slope():
    def rates(params):
        return 10.0 ** jnp.maximum(params["x"], -1.0)

    prior = {"x": dist.Uniform(-12.0, 2.0).expand([4])}  # one draw in 500 has all four slopes
    model = smc.Model.from_forward(prior, rates, lambda _, y: -50 * jnp.sum(jnp.log10(y / 3) ** 2))
    optima = smc.sample(model, 100, max_evaluations=1500, progress=False).optima
    assert optima.num_climbs[optima.log_likelihood > -0.5].sum() > optima.num_climbs.sum() / 2
