"""The regression and Lotka-Volterra models, and the benchmarks' references."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks import problems
from smcdar_jax.errors import InputError, SettingsError
from smcdar_jax.models import lotka_volterra, regression

BETA = np.array([0.1, 0.4, -1.4, 1.6, 2.9])
RATES = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
PELT_PARAMS = RATES | {"initial": np.array([34.0, 5.9]), "sigma": np.array([0.25, 0.3])}


def run(function, params, model):
    return np.asarray(jax.jit(function)(params, model.data))


@pytest.mark.parametrize(
    ("errors", "law"), [("normal", stats.norm(0, 0.5)), ("student", stats.t(3))]
)
def test_regression_densities(errors, law, x64):
    model, (x, y) = regression.model(errors), regression.simulate(errors)
    assert run(model.log_likelihood, {"beta": BETA}, model) == pytest.approx(
        law.logpdf(y - x @ BETA).sum()
    )
    biased = stats.norm.logpdf(y, x @ (np.exp(0.1) * BETA + 0.25))
    np.testing.assert_allclose(run(model.surrogate, {"beta": BETA}, model), biased)


def test_conjugate_posterior_obeys_bayes_rule():
    x, y = regression.simulate()
    mean, covariance, log_evidence = regression.conjugate_posterior(x, y)
    joint = stats.norm.logpdf(y, x @ BETA, 0.5).sum() + stats.norm.logpdf(BETA, 0, 2).sum()
    assert joint - log_evidence == pytest.approx(
        stats.multivariate_normal.logpdf(BETA, mean, covariance)
    )


def test_regression_refuses_bad_input():
    with pytest.raises(SettingsError, match="student"):
        regression.model("cauchy")
    with pytest.raises(InputError, match="shape"):
        regression.model(design=np.ones((4, 2)), response=np.ones(3))
    with pytest.raises(InputError, match="both"):
        regression.model(design=np.ones((4, 2)))


def test_lotka_volterra_matches_an_adaptive_solver(x64):
    def slope(_, state):
        (u, v), (alpha, beta, gamma, delta) = state, RATES.values()
        return (alpha - beta * v) * u, (delta * u - gamma) * v

    path = integrate.solve_ivp(
        slope, (0, 20), PELT_PARAMS["initial"], "DOP853", np.arange(21), rtol=1e-11, atol=1e-11
    ).y.T
    counts, model = lotka_volterra.pelts().counts, lotka_volterra.model()
    expected = stats.lognorm.logpdf(counts, PELT_PARAMS["sigma"], scale=path)
    full = run(model.log_likelihood, PELT_PARAMS, model)
    assert full == pytest.approx(expected.sum(), abs=1e-5)
    components = run(model.surrogate, PELT_PARAMS, model)
    assert np.corrcoef(components, expected.ravel())[0, 1] > 0.9
    wild = PELT_PARAMS | {"initial": np.array([1e6, 1e6])}
    assert run(model.surrogate, wild, model).sum() == -np.inf


def test_lotka_volterra_reference_agrees_with_posteriordb():
    """Its means are of 10,000 Stan draws, so each has an error of 0.01 sd."""
    published = [0.54686, 0.02775, 0.8001, 0.02409, 34.035, 5.9359, 0.24806, 0.25102]
    problem = problems.get("lotka_volterra")
    samples = {label: np.array([mean]) for label, mean in zip(problem.mean, published, strict=True)}
    assert np.abs(problems.standard_errors(problem, samples)).max() < 0.04


def test_measured_ess_of_independent_draws_is_their_number():
    problem, rng = problems.get("normal"), np.random.default_rng(0)
    mean, sd = (list(values.values()) for values in (problem.mean, problem.sd))
    runs = [{"beta": rng.normal(mean, sd, (50, 5))} for _ in range(400)]
    assert problems.measured_ess(problem, runs) == pytest.approx(50, rel=4 * np.sqrt(2 / 2000))
