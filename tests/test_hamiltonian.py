"""Hamiltonian steps against known answers."""

import re
from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcdar_jax as smc
from benchmarks import targets
from tests.monte_carlo import FALSE_ALARM, assert_unbiased, assert_within_error

HAMILTONIAN = smc.Method(gradients=True)
MAY_DIVERGE = pytest.mark.filterwarnings("ignore:Divergent steps")
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools():
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfCauchy(5))
    effects = numpyro.sample("effects", dist.Normal(mean, spread).expand([8]))
    numpyro.sample("y", dist.Normal(effects, ERRORS), obs=EFFECTS)


def spread_of_schools():
    """A grid of its logarithm, the posterior's weights there, and the log evidence."""
    grid = np.linspace(-14, 7, 1500)
    covariances = 25 + np.eye(8) * (ERRORS**2 + np.exp(2 * grid)[:, None, None])
    heights = np.array([stats.multivariate_normal(cov=c).logpdf(EFFECTS) for c in covariances])
    heights += stats.halfcauchy(scale=5).logpdf(np.exp(grid)) + grid
    return grid, special.softmax(heights), special.logsumexp(heights) + np.log(grid[1] - grid[0])


def assert_is_schools(result):
    grid, weights, log_evidence = spread_of_schools()
    shares = np.array([0.02, 0.1, 0.5, 0.9])
    cuts = np.exp(np.interp(shares, weights.cumsum(), grid))
    seen = np.mean(result.samples["spread"][:, None] < cuts, axis=0)
    assert_within_error((seen - shares) / np.sqrt(shares * (1 - shares)), result.num_particles / 2)
    assert_within_error((result.log_evidence - log_evidence) / result.log_evidence_se, 1)


@cache
def rates():
    target = targets.rates(24).with_surrogate(None)
    return target, target.model()


def assert_right(target, result):
    assert_within_error(target.errors(target.x(result.samples)), result.num_particles / 2)
    assert_within_error((result.log_evidence - target.log_evidence) / result.log_evidence_se, 1)


def test_many_skewed_parameters_take_hamiltonian_steps_with_no_setting():
    target, model = rates()
    result = smc.sample(model, 1000, progress=False)
    assert_right(target, result)
    assert (
        0.9 * result.num_full_evaluations
        < result.num_gradient_evaluations
        < result.num_full_evaluations
    )
    assert f"with a gradient: {result.num_gradient_evaluations:,}" in str(result)


@pytest.mark.long
def test_neither_the_tails_nor_the_evidence_are_biased():
    target, model = rates()
    exact = target.draw(np.random.default_rng(0), 400_000)
    low, high = np.quantile(exact, [0.02, 0.98], axis=0)
    rows = []
    for seed in range(40):
        result = smc.sample(model, 1000, seed, progress=False)
        x, gap = result.samples["x"], result.log_evidence - target.log_evidence
        rows.append(
            [np.mean(x < low) - 0.02, np.mean(x > high) - 0.02, gap, gap / result.log_evidence_se]
        )
    assert_unbiased(np.array(rows)[:, :3])
    assert np.sum(np.array(rows)[:, 3] ** 2) < stats.chi2.isf(1e-4, len(rows))


def test_a_centred_hierarchy_reaches_its_neck_and_keeps_its_own_parameters():
    result = smc.sample(smc.Model.from_numpyro(schools), 2000, method=HAMILTONIAN, progress=False)
    assert list(result.samples) == ["mean", "spread", "effects"]
    assert_is_schools(result)


@pytest.mark.long
def test_a_funnel_that_is_hidden_in_the_likelihood_warns_of_divergent_steps():
    def log_likelihood(params):
        own = dist.Normal(0, jnp.exp(params["scale"])).log_prob(params["x"])
        return (own - dist.Normal(0, 30).log_prob(params["x"])).sum()

    prior = {"scale": dist.Normal(0, 1.5), "x": dist.Normal(0, 30).expand([9])}
    with pytest.warns(smc.SmcWarning) as caught:
        smc.sample(smc.Model(prior, log_likelihood), 1000, method=HAMILTONIAN, progress=False)
    assert any("Divergent steps" in str(each.message) for each in caught)


def two_modes(narrow):
    """In 24 dimensions. The first is so much narrower."""
    centres = np.array([[1.0], [-1.02]]) * np.ones(24)
    target = targets._normal_mixture(centres, np.array([narrow, 1.0]) * 0.1, 2.0)
    return replace(target, features=lambda x: np.hstack([x, abs(x)]))  # the shares and the widths


def gently_bent():
    def draw(generator, n):
        first = generator.normal(size=n)
        return np.column_stack([first, generator.normal(0.3 * first**2, 0.7)])

    def log_likelihood(x):
        return dist.Normal().log_prob(x[0]) + dist.Normal(0.3 * x[0] ** 2, 0.7).log_prob(x[1])

    return targets.Target(dist.Uniform(-20, 20).expand([2]), log_likelihood, -np.log(1600), draw)


@pytest.mark.long
@pytest.mark.parametrize(
    ("target", "start"),
    [
        (two_modes(1.0), None),
        (two_modes(0.3), {"x": np.full(24, 0.9)}),
        pytest.param(targets.boundary(), None, marks=MAY_DIVERGE),  # on a log-exponential's cliff
        (targets.wrapped_angles(), None),
        pytest.param(gently_bent(), None, marks=MAY_DIVERGE),  # in the far arms
    ],
    ids=["modes", "a mode that only a hint finds", "boundary", "angles", "bent"],
)
def test_awkward_shapes(target, start):
    model = target.with_surrogate(None).model()
    result = smc.sample(model, 1000, 0, HAMILTONIAN, False, start=start)
    assert result.num_gradient_evaluations > result.num_full_evaluations / 2
    assert_right(target, result)
    # The manual lets about one path in a thousand diverge in a right run. The count is binomial.
    said = " ".join(result.diagnostics).replace(",", "")
    for count, total in re.findall(r"Divergent steps: (\d+) of (\d+)", said):
        assert int(count) <= stats.binom.isf(FALSE_ALARM, int(total), 0.001)


@pytest.mark.long
def test_a_bend_that_is_too_sharp_for_the_paths_warns():
    with pytest.warns(smc.SmcWarning) as caught:
        smc.sample(targets.banana().model(), 1000, 0, HAMILTONIAN, False)
    assert any("Divergent steps" in str(each.message) for each in caught)


@pytest.mark.long
def test_a_slow_combination_of_many_parameters_is_not_hidden_by_the_quick_ones():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 2))).Q

    def log_likelihood(params):
        across, along = params["x"] @ axes
        return dist.Normal(1 - 0.5 * along**2, 0.1).log_prob(across)

    model = smc.Model({"x": dist.Normal().expand([40])}, log_likelihood)
    for seed in range(4):
        with pytest.warns(smc.SmcWarning):
            result = smc.sample(model, 1000, seed, progress=False)
        assert result.stages[-1].num_cycles > 24  # the quick ones are done in about 13


@pytest.mark.long
def test_a_forward_model_in_jax_keeps_its_outputs_and_derived_values():
    design = np.random.default_rng(0).normal(size=(30, 22))

    def misfit(params, output):
        return -jnp.sum((output - 1) ** 2) / 2, {"first": output[0]}

    model = smc.Model.from_forward(
        {"x": dist.Normal().expand([22])}, lambda p: design @ p["x"], misfit
    )
    result = smc.sample(model, 500, progress=False)
    covariance = np.linalg.inv(design.T @ design + np.eye(22))
    gaps = result.samples["x"].mean(axis=0) - covariance @ design.sum(axis=0)
    assert_within_error(gaps / np.diag(covariance) ** 0.5, 250)
    assert result.num_gradient_evaluations > 0
    np.testing.assert_allclose(result.outputs, result.samples["x"] @ design.T, atol=1e-9)
    np.testing.assert_allclose(result.samples["first"], result.outputs[:, 0], atol=1e-9)
