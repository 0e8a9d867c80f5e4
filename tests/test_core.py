import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from smcdar_jax.core import keys
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.box import WIDTH, from_box, log_stretch, to_box
from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.evidence import bridge, importance
from smcdar_jax.core.mixture import (
    Mixture,
    cover_mixture,
    draw_from_mixture,
    group_into_modes,
    mixture_terms,
)
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.moments import Moments, TabledMoments
from smcdar_jax.core.particles import POSTERIOR, PRIOR, Population, Target
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import reweight
from smcdar_jax.core.weights import effective_share, highest_power
from tests.monte_carlo import FALSE_ALARM, assert_unbiased, assert_within_error

pytestmark = pytest.mark.usefixtures("module_x64")
SCHEMES = [
    ("multinomial", None),
    ("stratified", None),
    ("stratified", 10),
    ("residual", None),
    ("systematic", None),
]


def step_from_prior(log_likelihood):
    zeros = np.zeros(len(log_likelihood))
    population = Population(zeros[:, None], zeros, zeros, zeros * np.nan, log_likelihood)
    return reweight(population, Target(PRIOR, 0.0), POSTERIOR, 0.5)


@given(st.floats(0.5, 250), st.floats(0, 0.9), st.integers(0, 1000))
def test_bisection_meets_the_ess_at_any_scale(exponent, impossible, seed):
    generator = np.random.default_rng(seed)
    values = -(10**exponent) * generator.chisquare(3, 400)
    values[: int(impossible * 400)] = -np.inf
    step = step_from_prior(values)
    assert float(step.ess) == pytest.approx(np.isfinite(values).sum() / 2, rel=2e-3)
    assert float(step.log_mean_weight) == pytest.approx(
        np.log(np.exp(float(step.fraction) * values).mean())
    )


def test_a_flat_likelihood_takes_one_step():
    assert step_from_prior(np.full(400, -3.0)).fraction == 1


@pytest.mark.parametrize(("scheme", "strata"), SCHEMES)
def test_resampling_is_unbiased(scheme, strata):
    generator = np.random.default_rng(0)
    weights = np.array([0.0, 0.013, 0.3, 0.0, 0.087, 0.41, 0.19, 0.0])
    counts = np.array(
        [
            np.bincount(resample(weights, generator.random(27), scheme, strata), minlength=8)
            for _ in range(3000)
        ]
    )
    assert not counts[:, weights == 0].any()
    assert_unbiased((counts - 27 * weights)[:, weights > 0])


@given(st.integers(1, 300), st.integers(1, 400), st.integers(1, 4), st.floats(-100, 100))
def test_balanced_rows_round_each_expected_count(size, count, dimension, exponent):
    generator = np.random.default_rng(size)
    position = 10**exponent * generator.integers(3, size=(size, dimension)).astype(float)
    weights = generator.dirichlet(np.full(size, 0.1))
    counts = np.bincount(balanced_rows(position, weights, count, generator), minlength=size)
    assert counts.sum() == count
    assert (abs(counts - count * weights) < 1).all()


def test_balanced_rows_are_unbiased_and_their_errors_cancel():
    generator, count = np.random.default_rng(0), 400
    position, weights = generator.gamma(2.0, size=(3000, 3)), generator.dirichlet(np.full(3000, 3))
    x, y, _ = position.T
    features = np.column_stack([x, y**2, x * y, x > 5, np.sin(99 * x)])
    centred = features - weights @ features
    scores = centred / np.sqrt(weights @ centred**2 / count)
    draws = [balanced_rows(position, weights, count, generator) for _ in range(200)]
    errors = np.array([scores[rows].mean(axis=0) for rows in draws])
    assert_unbiased(errors)
    # Independent draws would give 1, and a function that nothing balances is no worse off.
    bound = stats.chi2.isf(FALSE_ALARM, len(draws)) / len(draws)
    assert ((errors**2).mean(axis=0) < bound * np.array([0.1, 0.1, 0.1, 0.4, 1.0])).all()


def test_another_machines_rounding_does_not_change_the_balanced_rows():
    generator = np.random.default_rng(0)
    position, weights = generator.normal(size=(20_000, 2)), generator.lognormal(0, 0.5, 20_000)
    first, second = (
        balanced_rows(position, each, 2000, np.random.default_rng(1))
        for each in (weights, weights * (1 + 3e-7 * position[:, 0]))
    )
    np.testing.assert_array_equal(first, second)


@given(st.integers(0, 1000))
def test_low_variance_schemes_keep_their_guarantees(seed):
    generator = np.random.default_rng(seed)
    weights, uniforms = generator.dirichlet(np.full(8, 0.4)), generator.random(27)

    def counts(scheme):
        return np.bincount(resample(weights, uniforms, scheme, None), minlength=8)

    assert (np.abs(counts("systematic") - 27 * weights) < 1).all()
    assert (np.abs(counts("stratified") - 27 * weights) < 2).all()
    assert (counts("residual") >= np.floor(27 * weights)).all()


@given(st.integers(1, 12), st.integers(0, 1000))
def test_any_cloud_has_a_usable_factor(num_points, seed):
    scales = np.array([1e-9, 1.0, 1e9, 3.0])
    points = np.random.default_rng(seed).normal(size=(num_points, 4)) * scales
    cholesky = safe_cholesky(Cloud.of(points).covariance(), np.diag(scales))
    assert (np.diag(cholesky) > 0).all()
    np.testing.assert_allclose(cholesky.T @ whitener(cholesky), np.eye(4), atol=1e-6)
    assert (np.linalg.norm(cholesky, axis=1) < 10 * scales).all()


def test_the_mixture_finds_a_small_narrow_mode_and_draws_from_its_own_density():
    generator = np.random.default_rng(0)
    points = np.vstack([generator.normal(size=(1950, 3)), generator.normal(9, 0.01, (50, 3))])
    mixture = fit_mixture(Cloud.of(points), generator)
    small = np.abs(mixture.means - 9).sum(axis=1).argmin()
    assert np.diag(mixture.choleskys[small]).max() < 0.03

    draws = draw_from_mixture(mixture, generator, 50_000)
    known = stats.norm.logpdf(draws, 0.3, 1.1).sum(axis=1)
    assert_unbiased(np.exp(known - np.asarray(mixture_terms(mixture, draws)[0])) - 1)


def test_a_cover_follows_its_mixture_into_the_tails_with_less_noise_in_any_order():
    generator = np.random.default_rng(0)
    mixture = fit_mixture(Cloud.of(generator.gamma(2.0, size=(600, 2))), generator)

    def errors(draws):
        """Of the mass, the mean and a tail of a skewed density, by importance sampling."""
        known = stats.gamma.logpdf(draws, 3.0).sum(axis=1)
        weights = np.exp(known - np.asarray(mixture_terms(mixture, draws)[0]))
        is_far = draws[:, 1] > stats.gamma.isf(0.01, 3.0)
        return np.array([weights - 1, weights * draws[:, 0] - 3, weights * is_far - 0.01]).mean(1)

    covers = [cover_mixture(mixture, generator, 3000) for _ in range(200)]
    assert_unbiased([errors(draws) for draws in covers])
    plain = [draw_from_mixture(mixture, generator, 3000) for _ in covers]

    def variance_ratio(rows):
        return np.divide(*(np.var([x[rows, 0].mean() for x in kind]) for kind in (covers, plain)))

    chance = stats.f.isf(FALSE_ALARM, len(covers) - 1, len(covers) - 1)
    assert variance_ratio(slice(None)) < 1 / chance
    assert variance_ratio(slice(None, None, 4)) < chance


def test_covers_narrow_the_error_bar_only_if_they_are_even():
    generator, shape = np.random.default_rng(0), (300, 30, 64)

    def estimates(uniforms):
        target = np.log(2 * np.sqrt((np.arange(16) + generator.random((len(uniforms), 16))) / 16))
        pairs = zip(np.log(2 * uniforms), target, strict=True)
        return np.transpose([bridge(a.ravel(), b, np.arange(16), len(a)) for a, b in pairs])

    errors, bars = estimates(generator.random(shape))
    # Each score follows a t distribution with 30 degrees of freedom.
    assert_within_error((np.mean((errors / bars) ** 2) - 30 / 28) / 1.6, len(errors))
    errors, narrow = estimates((np.arange(64) + generator.random(shape)) / 64)
    assert abs(errors).max() < narrow.min() < narrow.max() < bars.min()


def test_bridge_sampling_is_unbiased_and_knows_its_error():
    generator, scores = np.random.default_rng(0), []
    for _ in range(300):
        proposed, wanted = generator.normal(0, 1, 900), generator.gamma(3, 0.4, 400)
        ratios = [
            7 + stats.gamma.logpdf(x, 3, scale=0.4) - stats.norm.logpdf(x)
            for x in (proposed, wanted)
        ]
        estimate = bridge(*ratios, np.arange(400))
        scores.append((estimate.value - 7) / estimate.standard_error)
    assert_unbiased(scores)
    assert_within_error((np.mean(np.square(scores)) - 1) / np.sqrt(2), len(scores))


def test_a_bridge_between_samples_that_do_not_overlap_owns_up():
    generator = np.random.default_rng(0)
    proposed, wanted = generator.normal(0, 1, 900), generator.normal(20, 1, 400)
    ratios = [stats.norm.logpdf(x, 20) - stats.norm.logpdf(x) for x in (proposed, wanted)]
    value, error = bridge(*ratios, np.arange(400))
    assert_within_error(value / error, 1)


def test_importance_sampling_knows_its_error():
    ratios = np.random.default_rng(0).normal(-0.125, 0.5, (400, 500))
    scores = [value / error for value, error in map(importance, ratios)]
    assert_within_error([np.mean(scores), (np.mean(np.square(scores)) - 1) / 2**0.5], len(scores))


@given(st.floats(0.5, 250), st.floats(0.1, 0.9), st.integers(0, 1000))
def test_the_highest_power_keeps_the_share_at_any_scale(exponent, share, seed):
    log_weights = -(10**exponent) * np.random.default_rng(seed).chisquare(6, 400)
    kept = effective_share(highest_power(log_weights, share) * log_weights)
    assert kept == pytest.approx(share, rel=0.01)


def test_overlapping_components_are_one_mode_and_a_spike_inside_one_is_not():
    means, sds = np.array([0.0, 3.0, 6.0, 30.0, 0.1, 0.0]), np.array([1, 1, 1, 1, 1e-3, 1])
    factors = sds[:, None, None] * np.eye(2)
    weights = np.array([0.2, 0.2, 0.2, 0.2, 0.2, 0.0])
    mixture = Mixture(weights, np.outer(means, [1, 0]), factors, np.linalg.inv(factors))
    assert group_into_modes(mixture)[:5].tolist() == [0, 0, 0, 1, 2]


@given(st.lists(st.floats(-2000, 2000), min_size=1, max_size=6))
def test_box_coordinates_can_be_undone_and_their_stretch_is_their_slope(logits):
    position = np.array([logits, logits]).T
    is_bounded = np.array([True, False])
    points = to_box(position, is_bounded)
    np.testing.assert_array_equal(points[:, 1], logits)
    np.testing.assert_allclose(from_box(points, is_bounded), position, rtol=1e-12, atol=1e-12)
    slopes = (to_box(position + 1e-5, is_bounded) - to_box(position - 1e-5, is_bounded)) / 2e-5
    np.testing.assert_allclose(np.log(slopes), log_stretch(position, is_bounded), atol=1e-6)


def test_box_coordinates_are_linear_in_the_parameter_away_from_its_ends():
    shares = np.linspace(0.3, 0.7, 9)[:, None]
    points = to_box(np.log(shares / (1 - shares)), np.array([True]))
    np.testing.assert_allclose(points, WIDTH * (shares - 0.5), atol=2e-4)


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_tabled_moments_are_the_plain_ones(seed, dimension):
    generator = np.random.default_rng(seed)
    points, mass = generator.normal(5, 3, (40, dimension)), generator.random((3, 40))
    factors = generator.normal(size=(3, dimension, dimension))
    plain, tabled = Moments(points), TabledMoments(points)
    means, scatter = plain.weighted(mass, mass.sum(axis=1))
    np.testing.assert_allclose(tabled.weighted(mass, mass.sum(axis=1))[1], scatter, atol=1e-9)
    np.testing.assert_allclose(
        tabled.distances(means, factors), plain.distances(means, factors), atol=1e-9
    )


@given(st.integers(0, 2**32), st.integers(1, 3), st.floats(20, 2000))
def test_one_heavy_outlier_makes_no_spike_in_a_mixture(seed, dimension, distance):
    generator = np.random.default_rng(seed)
    cloud = Cloud.of(generator.normal(size=(1000, dimension)))
    previous = fit_mixture(cloud, generator)
    mixture = fit_mixture(
        cloud.joined(np.full((1, dimension), distance), 0.02), generator, previous
    )
    assert np.diagonal(mixture.choleskys, axis1=1, axis2=2).min() > 1e-3


@given(st.integers(0, 2**40 - 1), st.integers(0, keys.LAST_INDEX))
def test_random_numbers_are_jaxs_own(seed, index):
    with jax.enable_x64(True):
        ours = keys.key_at(float(seed), index)
        theirs = jax.random.key(np.uint64(seed << 24 | index), impl="threefry2x32")
        np.testing.assert_array_equal(
            keys.random_words(ours, (3, 5)), jax.random.bits(theirs, (3, 5))
        )
        np.testing.assert_array_equal(keys.uniforms_at(ours, 7), jax.random.uniform(theirs, (7,)))
