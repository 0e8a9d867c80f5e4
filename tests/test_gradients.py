"""Where gradients come from, how they are checked, and what happens without them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import ModelError, SettingsError
from tests.monte_carlo import assert_unbiased, assert_within_error

PRIOR = {"rate": dist.Gamma(2.0, 1.0).expand([2]), "shares": dist.Dirichlet(np.ones(3)), "n": 5.0}
COUNTS, VOTES = np.array([3.0, 40]), np.array([4.0, 9, 1])
HAMILTONIAN = smc.Method(gradients=True)


def log_likelihood(params):
    return (
        COUNTS @ np.log(params["rate"])
        - params["n"] * params["rate"].sum()
        + VOTES @ np.log(params["shares"])
    )


def adjoint(params):
    slopes = {"shares": VOTES / params["shares"], "rate": COUNTS / params["rate"] - params["n"]}
    return log_likelihood(params), slopes


def model(value_and_grad=adjoint, **options):
    return smc.Model(PRIOR, smc.BlackBox(log_likelihood, value_and_grad=value_and_grad, **options))


def run(subject, method="auto", **options):
    return smc.sample(subject, 300, 0, method, False, **options)


def assert_right(result):
    rate, shares = stats.gamma(2 + COUNTS, scale=1 / 6), stats.beta(1 + VOTES, 16 - VOTES)
    for name, exact in {"rate": rate, "shares": shares}.items():
        assert_within_error((result.samples[name].mean(axis=0) - exact.mean()) / exact.std(), 150)
        is_central = abs(exact.cdf(result.samples[name]) - 0.5) < 0.25
        assert_within_error((is_central.mean(axis=0) - 0.5) / 0.5, 150)


@pytest.fixture(scope="module")
def whole():
    return run(model(), HAMILTONIAN)


def test_an_adjoint_is_carried_through_the_priors_transforms(whole, tmp_path):
    assert_right(whole)
    assert whole.stages[-1].acceptance > 0.6  # a wrong gradient would still be exact, but slow
    whole.save(tmp_path / "result.nc")
    assert (
        smc.load(tmp_path / "result.nc").num_gradient_evaluations
        == whole.num_gradient_evaluations
        > 0
    )


@pytest.mark.long
def test_workers_give_the_same_result(whole):
    result = run(model(workers=2), HAMILTONIAN)
    np.testing.assert_array_equal(result.samples["rate"], whole.samples["rate"])


def test_a_stopped_run_pays_for_no_gradient_twice(whole, tmp_path):
    calls, path = [], tmp_path / "run"
    counted = model(lambda params: calls.append(1) or adjoint(params))
    for limit in (900, whole.num_full_evaluations - 2000):
        with pytest.warns(smc.SmcWarning, match="stopped at"):
            run(counted, HAMILTONIAN, checkpoint=path, max_evaluations=limit)
    result = run(counted, HAMILTONIAN, checkpoint=path)
    np.testing.assert_array_equal(result.samples["rate"], whole.samples["rate"])
    assert len(calls) == result.num_gradient_evaluations == whole.num_gradient_evaluations


def test_a_small_problem_only_climbs_by_the_gradient():
    sloped, plain = run(model()), run(model(), smc.Method(gradients=False))
    assert_right(sloped)
    assert plain.num_gradient_evaluations == 0 < sloped.num_gradient_evaluations
    assert sloped.num_full_evaluations < 5 * sloped.num_particles
    assert sloped.optima.log_likelihood[0] == pytest.approx(plain.optima.log_likelihood[0], abs=0.2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda value, slopes: (value, slopes | {"rate": -slopes["rate"]}),
            "finite differences give",
        ),
        (
            lambda value, slopes: (value, slopes | {"rate": slopes["rate"] * np.nan}),
            "NaN or infinite",
        ),
        (lambda value, slopes: (-value, slopes), "where the log-likelihood is"),
    ],
)
def test_a_wrong_gradient_is_set_aside(spoil, cause):
    with pytest.warns(smc.SmcWarning, match=f"gradient was not used: .*{cause}"):
        result = run(model(lambda params: spoil(*adjoint(params))), HAMILTONIAN)
    assert_right(result)


NOISE, WIDTH = 0.1, 2.0
SD = (NOISE**-2 + WIDTH**-2) ** -0.5


def scores(x):
    """Under the posterior of `spoilt`, whose data are all 1."""
    return (x - (SD / NOISE) ** 2) / SD


def normal(params):
    return -((params["x"] - 1) ** 2).sum() / (2 * NOISE**2)


def spoilt(spoil, size=24):
    """With an adjoint that is right at every draw of the prior, and spoilt near the posterior."""

    def value_and_grad(params):
        found, z = (normal(params), (1 - params["x"]) / NOISE**2), scores(params["x"])
        value, slopes = spoil(*found, z) if np.mean(z**2) < 4 else found
        return value, {"x": slopes}

    box = smc.BlackBox(normal, value_and_grad=value_and_grad)
    return smc.Model({"x": dist.Normal(0, WIDTH).expand([size])}, box)


def assert_is_normal(result):
    assert result.status == "complete"
    z = scores(result.samples["x"])
    assert_within_error([z.mean(axis=0), (np.mean(z**2, axis=0) - 1) / 2**0.5], 150)


def offset(value, slopes, z):
    return value, slopes + (np.arange(len(z)) == 2) / SD


def in_band(z):
    return -0.5 < z[0] < 1


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (offset, r"its slope for x\[2\]"),
        (lambda v, g, z: (v, np.r_[g[:-1], 4 * g[-1]]), r"its slope for x\[23\]"),
        (lambda v, g, z: (v, g * np.nan if in_band(z) else g), r"it is NaN or infinite for x\[0\]"),
        (lambda v, g, z: (-np.inf if in_band(z) else v, g), "its value is -inf"),
        (lambda v, g, z: (v + 2 * in_band(z), g), "its value is"),
    ],
    ids=["offset", "factor", "NaN", "false wall", "false value"],
)
def test_a_gradient_that_fails_the_paths_later_is_named_and_set_aside(spoil, cause):
    with pytest.warns(smc.SmcWarning, match=f"from evaluation .* on, since {cause}.* at x="):
        result = run(spoilt(spoil), max_evaluations=15_000)
    assert_is_normal(result)


@pytest.mark.long
def test_a_gradient_that_is_slightly_off_is_kept_and_shifts_no_mean():
    """Draws that were weighted by this gradient would be 0.08 sd off in x[2], in every run."""
    subject = spoilt(lambda v, g, z: (v, g + 0.08 * (offset(v, g, z)[1] - g)))
    results = [smc.sample(subject, 300, seed, progress=False) for seed in range(14)]
    assert not any(result.gradient_fault for result in results)
    assert_unbiased([scores(result.samples["x"][:, 2]).mean() for result in results])


def test_a_where_over_a_square_root_is_set_aside():
    def log_likelihood(params):
        outside = jnp.mean(scores(params["x"]) ** 2) - 4
        return normal(params) - jnp.where(outside > 0, jnp.sqrt(outside), 0.0)

    subject = smc.Model({"x": dist.Normal(0, WIDTH).expand([24])}, log_likelihood)
    with pytest.warns(smc.SmcWarning, match="from evaluation .* NaN or infinite"):
        assert_is_normal(run(subject, max_evaluations=15_000))


def test_climbers_go_on_without_a_gradient_that_fails_near_the_top():
    with pytest.warns(smc.SmcWarning, match=r"from evaluation .* its slope for x\[2\]"):
        result = run(spoilt(lambda v, g, z: (v, g + 2 * (offset(v, g, z)[1] - g)), size=6))
    assert_is_normal(result)
    assert result.optima.log_likelihood[0] == pytest.approx(0, abs=0.1)


@pytest.mark.filterwarnings("ignore::smcdar_jax.SmcWarning")
def test_a_stopped_run_resumes_through_the_loss_of_its_gradient(tmp_path):
    calls = []
    subject = spoilt(lambda *found: calls.append(1) or offset(*found))
    whole, paid = run(subject), len(calls)
    switch = int(whole.gradient_fault.split()[2].replace(",", ""))
    for limit in (switch - 60, switch - 5, switch + 5, switch + 1000, None):
        result = run(subject, checkpoint=tmp_path / "run", max_evaluations=limit)
    np.testing.assert_array_equal(result.samples["x"], whole.samples["x"])
    assert len(calls) == 2 * paid
    assert (result.gradient_fault, result.diagnostics) == (whole.gradient_fault, whole.diagnostics)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda x: dist.Normal(0, jnp.exp(x[0] / 2)).log_prob(x[1:]).sum(),
        lambda x: jnp.where((x[:4] > 0).all(), -5 * jnp.sum(x**2), -jnp.inf),
        lambda x: -3 * abs(x - 0.3).sum(),
        lambda x: -5 * jnp.sum(x**2) + jax.lax.stop_gradient(1e-4 * jnp.sin(1e9 * x.sum())),
    ],
    ids=["funnel", "wall", "kinks", "a solver's errors"],
)
@pytest.mark.filterwarnings("ignore::smcdar_jax.SmcWarning")
@pytest.mark.long
def test_a_right_gradient_passes_every_check(log_likelihood):
    subject = smc.Model({"x": dist.Normal(0, 1.5).expand([8])}, lambda p: log_likelihood(p["x"]))
    for method in (HAMILTONIAN, "auto"):
        result = run(subject, method, max_evaluations=10_000)
        assert result.num_gradient_evaluations > 50 and not result.gradient_fault


def test_a_while_loop_gets_a_note_and_a_warning_only_if_gradients_were_asked_for():
    def looped(params):
        return -jax.lax.while_loop(lambda x: x > 100, lambda x: x / 2, jnp.sum(params["x"] ** 2))

    subject = smc.Model({"x": dist.Normal().expand([2])}, looped)
    assert "The gradient was not used: JAX cannot differentiate it" in str(run(subject))
    with pytest.warns(smc.SmcWarning, match="while_loop"):
        run(subject, HAMILTONIAN)


def test_a_budget_that_is_too_small_for_hamiltonian_steps_is_kept():
    with pytest.warns(smc.SmcWarning, match="too small for Hamiltonian"):
        assert run(model(), HAMILTONIAN, budget=2500).num_full_evaluations <= 2500


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (lambda value, slopes: value, "no gradient for 'rate'"),
        (lambda value, slopes: (value, {"rate": slopes["rate"]}), "no gradient for 'shares'"),
        (lambda value, slopes: (value, slopes | {"rate": 1.0}), r"shape \(\) for 'rate'"),
        (lambda value, slopes: (value, slopes["rate"]), "value_and_grad returned"),
    ],
)
def test_a_gradient_of_the_wrong_form_is_refused(returned, cause):
    with pytest.raises(ModelError, match=cause):
        run(model(lambda params: returned(*adjoint(params))))


def test_an_adjoint_in_the_wrong_place_is_refused():
    with pytest.raises(SettingsError, match="must be a function"):
        model(3)
    with pytest.raises(ModelError, match="forward has a value_and_grad"):
        smc.Model.from_forward(
            PRIOR, smc.BlackBox(np.sin, value_and_grad=adjoint), lambda p, y: 0.0
        )


@pytest.mark.long
def test_many_inputs_with_no_adjoint_are_emulated_in_a_subspace():
    """Two combinations of 40 inputs are observed, and a third bends the first."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3))).Q

    def forward(params):
        a, b, c = params["x"] @ axes
        return np.array([a + 0.15 * (c + 0.3) ** 2, b, 0.1 * c])

    def misfit(params, output):
        return -jnp.sum((output - np.array([1.0, -1, 0])) ** 2) / (2 * 0.1**2)

    subject = smc.Model.from_forward(
        {"x": dist.Normal().expand([40])}, smc.BlackBox(forward), misfit
    )
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        result = smc.sample(subject, 1000, budget=2000, progress=False)
    assert result.status == "emulated" and result.num_full_evaluations <= 2000
    grid = np.linspace(-5, 5, 2001)
    weights = stats.norm.pdf(grid, 0, 0.5**0.5) * stats.norm.pdf(
        1 - 0.15 * (grid + 0.3) ** 2, 0, 1.01**0.5
    )
    first = (1 - 0.15 * (grid + 0.3) ** 2) / 1.01
    for column, values, extra in ((2, grid, 0), (0, first, 0.01 / 1.01)):
        mean = np.average(values, weights=weights)
        sd = (np.average((values - mean) ** 2, weights=weights) + extra) ** 0.5
        seen = result.samples["x"] @ axes[:, column]
        squares = np.average(((values - mean) ** 2 + extra - sd**2) ** 2, weights=weights)
        errors = (
            (seen.mean() - mean) / sd,
            (seen.var() - sd**2) / (squares + 4 * extra * sd**2) ** 0.5,
        )
        assert_within_error(errors, result.num_particles / 2)  # a quadratic is emulated exactly
    actual = np.array([forward({"x": x}) for x in result.samples["x"]])
    assert np.std(result.outputs - actual) < 0.1
