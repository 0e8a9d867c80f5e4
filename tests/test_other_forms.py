"""Prior transforms, angles, fixed values, constraints, derived values and noise."""

import warnings
from multiprocessing.pool import ThreadPool

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.core.circle import TURN, better_seams, is_outside, wrap
from smcdar_jax.errors import LikelihoodError, ModelError
from tests.black_boxes import POINTS, evaluate
from tests.monte_carlo import assert_within_error

Y = np.array([0.9, 1.4, 0.2, 1.1])


def assert_evidence(result, truth):
    assert_within_error((result.log_evidence - truth) / result.log_evidence_se, 1)


def assert_follows(draws, cdf, ess):
    """In the middle and in both tails."""
    levels = np.array([0.03, 0.5, 0.97])
    shares = (cdf(draws)[:, None] < levels).mean(axis=0)
    assert_within_error((shares - levels) / np.sqrt(levels * (1 - levels)), ess)


def test_a_nested_sampling_script():
    def transform(u):  # in place, as such scripts often are
        u[0], u[1], u[2] = special.ndtri(u[0]), 24 * u[1], u[2]
        return u

    def likelihood(vector):
        mean, hour, sd = vector
        terms = -0.5 * ((Y - mean) / sd) ** 2 - np.log(sd * np.sqrt(TURN))
        return terms.sum() + 30 * np.cos(TURN * (hour - 0.2) / 24), {"terms": terms, "n": 4}

    model = smc.Model.from_transform(
        transform, likelihood, ["mean", "hour", "sd"], [1], fixed={"sd": 0.5}
    )
    result = smc.sample(model, 1000, progress=False)
    normal = stats.multivariate_normal(cov=0.25 * np.eye(4) + 1)
    assert_evidence(result, normal.logpdf(Y) + np.log(special.i0(30)))
    assert_follows(result.samples["mean"], stats.norm(4 * Y.sum() / 17, 17**-0.5).cdf, 500)
    angle = TURN * ((result.samples["hour"] - 0.2 + 12) % 24 - 12) / 24
    assert_follows(angle, stats.vonmises(30).cdf, 500)
    assert list(result.samples) == ["mean", "hour", "sd", "n", "terms"]
    assert set(result.samples["sd"]) == {0.5}
    np.testing.assert_allclose(
        result.samples["terms"], stats.norm.logpdf(Y, result.samples["mean"][:, None], 0.5)
    )
    row = result.summary_dataframe().loc["hour"]
    assert row["q2.5"] < 0 < row["mean"] < 0.5 and row["sd"] < 1
    assert result.periods == {"hour": (0.0, 24.0)}


@pytest.mark.parametrize("method", ["auto", "mh"])
def test_a_circular_prior_needs_no_flag(method):
    model = smc.Model(
        {"x": dist.VonMises(3.0, 1.0).expand([3])}, lambda p: 80 * jnp.cos(p["x"] - 3.0).sum()
    )
    result = smc.sample(model, 1000, method=method, progress=False)
    assert_evidence(result, 3 * np.log(special.i0(81) / special.i0(1)))
    assert abs(result.samples["x"]).max() <= np.pi
    angles = (result.samples["x"].ravel() - 3.0 + np.pi) % TURN - np.pi
    assert_follows(angles, stats.vonmises(81).cdf, 1500 if method == "auto" else 600)
    assert result.summary_dataframe()["sd"].max() < 0.2


@given(st.floats(-10, 10), st.floats(-10, 10), st.floats(0.01, 0.5))
def test_a_seam_moves_away_from_the_mass(seam, centre, spread):
    points = np.column_stack([centre + spread * np.linspace(-2, 2, 50), np.arange(50.0)])
    seams = better_seams(points, np.array([seam, np.nan]))
    wrapped = wrap(points, seams)
    assert not is_outside(wrapped, seams).any()
    np.testing.assert_allclose(np.diff(wrapped, axis=0), np.diff(points, axis=0), atol=1e-9)
    np.testing.assert_allclose(np.cos(wrapped), np.cos(points), atol=1e-9)


@pytest.mark.parametrize(("method", "in_python"), [("auto", False), ("auto", True), ("mh", True)])
def test_a_constraint_is_free_and_renormalises_the_prior(method, in_python):
    def likelihood(params):
        assert params["a"] - params["b"] > params["gap"]
        return -0.5 * (params["a"] - params["b"]) ** 2

    def constraint(params):
        allowed = params["a"] - params["b"] > params["gap"]
        return bool(allowed) if in_python else allowed

    prior = {"a": dist.Normal(0, 1), "gap": 1.0, "b": dist.Normal(0, 1)}
    model = smc.Model(prior, smc.BlackBox(likelihood), constraint=constraint)
    result = smc.sample(model, 600, method=method, progress=False)
    sd = (2 / 3) ** 0.5  # of the difference, but for the constraint
    assert_evidence(result, np.log(stats.norm.sf(1 / sd) / stats.norm.sf(2**-0.5) / 3**0.5))
    assert result.log_evidence_se > 0.001  # the share that is allowed is only estimated
    difference = result.samples["a"] - result.samples["b"]
    assert_follows(difference, stats.truncnorm(1 / sd, np.inf, 0, sd).cdf, 200)


def test_a_numpyro_model_takes_the_same_keywords():
    def pair(y):
        mean, sd = numpyro.sample("mean", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(mean, sd), obs=y)

    model = smc.Model.from_numpyro(pair, Y, fixed={"sd": 0.5}, constraint=lambda p: p["mean"] > 0)
    result = smc.sample(model, 500, method="mh", progress=False)
    kept = stats.norm.sf(0, 4 * Y.sum() / 17, 17**-0.5) / 0.5
    assert_evidence(
        result, stats.multivariate_normal(cov=0.25 * np.eye(4) + 1).logpdf(Y) + np.log(kept)
    )
    own = smc.Model.from_numpyro(lambda fixed: pair(fixed), fixed=Y)
    assert list(own.space.shapes) == ["mean", "sd"]


@pytest.mark.parametrize("is_jax", [True, False])
def test_derived_values_follow_their_particles_with_no_second_call(is_jax, tmp_path):
    calls = []

    def likelihood(params):
        calls.append(1)
        terms = -2 * (Y - params["mean"]) ** 2
        return terms.sum(), {"pointwise": terms, "mean": 2 * params["mean"]}

    model = smc.Model(
        {"mean": dist.Normal(0, 1)}, likelihood if is_jax else smc.BlackBox(likelihood)
    )
    options = {"method": "mh", "progress": False, "checkpoint": tmp_path / "run"}
    with pytest.warns(smc.SmcWarning, match="stopped"):
        smc.sample(model, 1500, max_evaluations=3100, **options)
    smc.sample(model, 1500, **options).save(tmp_path / "run.nc")
    result = smc.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(result.samples["mean (derived)"], 2 * result.samples["mean"])
    assert len(calls) == (1 if is_jax else result.num_full_evaluations + 2)  # 2 on resuming
    mean, variance = 4 * (Y.sum() - Y) / 13, 0.25 + 1 / 13
    truth = (stats.norm.logpdf(Y, mean, variance**0.5) + np.log(0.5 * TURN**0.5)).sum()
    with warnings.catch_warnings(action="ignore"):
        loo = az.loo(result.to_arviz())
    assert (getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(truth, abs=0.2)


def test_a_pool_with_only_a_map():
    with ThreadPool(3) as pool:
        values = evaluate(lambda p: (p["a"], {"twice": 2 * p["v"]}), executor=pool)
    np.testing.assert_array_equal(values, POINTS * [1, 2])


def noisy_model(sd, seed=0):
    generator = np.random.default_rng(seed)

    def estimate(params):
        return -8 * np.sum((params["x"] - 1) ** 2) + generator.normal(-(sd**2) / 2, sd)

    return smc.Model({"x": dist.Normal(0, 1).expand([2])}, smc.BlackBox(estimate))


@pytest.mark.parametrize("sd", [0.003, 1.0])
def test_noise_is_measured_and_the_answer_stays_exact(sd, tmp_path):
    model, options = noisy_model(sd), {"progress": False, "checkpoint": tmp_path / "run"}
    with pytest.warns(smc.SmcWarning, match="stopped"):
        smc.sample(model, 600, max_evaluations=700, **options)
    result = smc.sample(model, 600, **options)
    assert_evidence(result, -np.log(17) - 16 / 17)
    assert_follows(result.samples["x"].ravel(), stats.norm(16 / 17, 17**-0.5).cdf, 400)
    assert ("is random" in result.summary()) == (sd == 1)
    assert result.num_full_evaluations < 2000 * np.exp(sd**2)


@pytest.mark.parametrize("method", ["auto", "mh"])
def test_too_much_noise_warns(method):
    with pytest.warns(smc.SmcWarning) as heard:
        smc.sample(noisy_model(2.5), 100, method=method, progress=False)
    assert any("too noisy" in str(warning.message) for warning in heard)


PRIOR = {"a": dist.Normal(0, 1), "b": dist.Uniform(0, 1)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smc.Model(lambda u: u, np.sum), "Model.from_transform"),
        (lambda: smc.Model(PRIOR, lambda x: -(x[0] ** 2)), "Model.from_transform"),
        (lambda: smc.Model(PRIOR, smc.BlackBox(lambda x: -np.sum(x**2))), "Model.from_transform"),
        (lambda: smc.Model(PRIOR, smc.BlackBox(lambda p: (0.0, 1.0))), '"name": value'),
        (
            lambda: smc.Model(PRIOR, smc.BlackBox(lambda p: (0.0, {str(p["a"] > 0): 1}))),
            "keep their",
        ),
        (lambda: smc.Model(PRIOR, np.sum, periodic=["a"]), "two ends"),
        (lambda: smc.Model(PRIOR, np.sum, periodic=["c"]), "not a sampled parameter"),
        (lambda: smc.Model(PRIOR | {"c": np.nan}, np.sum), "finite number"),
        (lambda: smc.Model(PRIOR, lambda p: 0.0, constraint=lambda p: p["a"]), "Return True"),
        (lambda: smc.Model(PRIOR, lambda p: 0.0, constraint=lambda p: p["b"] > 1), "only 0 of"),
        (lambda: smc.Model.from_transform(np.sum, np.sum, ["a", "a"]), "different name"),
        (lambda: smc.Model.from_transform(lambda u: u[:1], np.sum, 2), "1 values for 2 names"),
        (lambda: smc.Model.from_transform(lambda u: u * np.nan, np.sum, 2), "whole unit cube"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises((ModelError, LikelihoodError), match=message):
        smc.sample(build(), 50, method="mh", progress=False)
