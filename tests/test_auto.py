"""The default method on awkward posteriors and under bad surrogates."""

import warnings
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcdar_jax as smc
from benchmarks import targets
from tests.monte_carlo import assert_within_error

PROMISED_ESS = 1000  # of 2,000 particles
SHAPES, BAD_SURROGATES = targets.shapes(), targets.bad_surrogates()


def assert_right(target, result, ess=PROMISED_ESS):
    assert result.status == "complete"
    assert_within_error(target.errors(result.samples["x"]), ess)
    assert_within_error((result.log_evidence - target.log_evidence) / result.log_evidence_se, 1)


@cache
def unaided(name):
    return smc.sample(SHAPES[name].model(), progress=False)


@pytest.mark.parametrize("name", [name for name in SHAPES if name != "funnel"])
def test_awkward_posteriors_without_a_surrogate(name):
    assert_right(SHAPES[name], unaided(name))


def test_a_funnel_keeps_its_neck():
    target = SHAPES["funnel"]
    model = target.with_surrogate(lambda x: 0.9 * target.function(x)).model()
    results = [smc.sample(model, seed=seed, progress=False) for seed in range(3)]
    for result in results:
        assert_right(target, result)
    # The lowest 2% of the log variance: a binomial share, of the effective draws of all three.
    neck = np.quantile(target.draw(np.random.default_rng(0), 10**6)[:, 0], 0.02)
    share = np.mean([result.samples["x"][:, 0] < neck for result in results])
    assert_within_error((share - 0.02) / np.sqrt(0.02 * 0.98), 3 * PROMISED_ESS)


@pytest.mark.parametrize("name", BAD_SURROGATES)
def test_a_bad_surrogate_costs_time_and_not_correctness(name):
    target = BAD_SURROGATES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The surrogate did not help")
        result = smc.sample(target.model(), progress=False)
    assert_right(target, result)
    baseline = unaided("modes" if name == "blind" else "skewed")
    assert result.num_full_evaluations <= 2 * baseline.num_full_evaluations
    if name in ("constant", "noise", "nan", "-inf", "blind"):
        assert "did not help" in result.summary()


@pytest.mark.long
def test_a_good_surrogate_saves_evaluations_and_the_error_bar_is_honest():
    target = targets.skewed()
    model = target.model()
    results = [smc.sample(model, seed=seed, progress=False) for seed in range(12)]
    assert max(r.num_full_evaluations for r in results) < unaided("skewed").num_full_evaluations
    errors = np.array([target.errors(r.samples["x"]) for r in results])
    assert_within_error(errors.mean(axis=0), 1 / (1 / (12 * PROMISED_ESS) + 1 / 200_000))
    # The means of balanced draws are better than those of as many independent ones could be.
    assert 2000 * (errors[:, :3] ** 2).sum() < stats.chi2.ppf(0.005, 36)
    scores = np.array([(r.log_evidence - target.log_evidence) / r.log_evidence_se for r in results])
    assert_within_error(scores.mean(), len(scores))
    # The 0.005% and 99.995% quantiles of χ² with 12 degrees of freedom.
    assert 1.26 < (scores**2).sum() < 41


@pytest.mark.long
def test_a_narrow_mode_that_is_rare_on_the_way_is_kept():
    target = targets.modes(10).with_surrogate(None)
    assert_right(target, smc.sample(target.model(), progress=False))


@pytest.mark.long
def test_fifty_dimensions():
    plain = targets.gaussian(50, sd=2.0)
    target = plain.with_surrogate(lambda x: 0.9 * plain.function(x + 0.05))
    assert_right(target, smc.sample(target.model(), progress=False))


@pytest.mark.parametrize("num_particles", [16, 100, 10_001])
def test_any_number_of_particles(num_particles):
    target = targets.skewed()
    result = smc.sample(target.model(), num_particles=num_particles, progress=False)
    assert result.samples["x"].shape == (num_particles, 3)
    assert_within_error(target.errors(result.samples["x"])[:3], num_particles / 2)


def test_a_minor_mode_gets_its_share():
    target = targets.modes(small=0.03)
    model = target.with_surrogate(lambda x: 0.8 * target.function(x + 0.05)).model()
    shares = [
        np.mean(smc.sample(model, seed=seed, progress=False).samples["x"][:, 0] < 0)
        for seed in range(4)
    ]
    exact = np.mean(target.draw(np.random.default_rng(0), 10**6)[:, 0] < 0)
    assert_within_error((np.mean(shares) - exact) / np.sqrt(exact * (1 - exact)), 4 * PROMISED_ESS)


def test_a_mode_of_one_percent_keeps_its_share_and_its_width():
    target, count = targets.modes(small=0.01), 20_000
    model = target.with_surrogate(lambda x: 0.8 * target.function(x)).model()
    result = smc.sample(model, count, progress=False)
    assert_right(target, result, count / 2)
    small = result.samples["x"][result.samples["x"][:, 0] < 0]
    assert_within_error((len(small) / count - 0.01) / 0.0995, count)
    variance = 1 / (1 / 0.15**2 + 1 / 4)
    squares = (small + 1.5 * variance / 0.15**2) ** 2 / variance  # each is χ² with one degree
    assert_within_error((squares.mean() - 1) / 2**0.5, squares.size / 2)


def test_a_surrogate_keeps_its_lead_if_it_fails_only_far_away_or_in_pinholes():
    target = targets.skewed()

    def holed(x):
        fails = (x[0] > 3) | (1e6 * x.sum() % 1 < 0.001)
        return jnp.where(fails, jnp.nan, target.surrogate(x))

    result = smc.sample(target.with_surrogate(holed).model(), progress=False)
    assert_right(target, result)
    assert result.num_full_evaluations < unaided("skewed").num_full_evaluations
