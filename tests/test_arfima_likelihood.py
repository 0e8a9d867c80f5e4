"""The exact ARFIMA likelihood and the simulator. Cases share shapes, as each shape compiles."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from smcdar_jax.errors import InputError, SettingsError
from smcdar_jax.models import arfima
from tests.arfima_reference import autocovariances, dense_log_likelihood, precise_log_likelihood

LENGTH = 70  # more than one block of the convolution
NOISE = np.random.default_rng(0).standard_normal(LENGTH)
MILD_AR, MILD_MA = [0.5, -0.2], [0.4, 0.1]


def with_roots(*inverse_roots):
    return -np.poly(inverse_roots).real[1:]


def pair(radius, angle):
    return with_roots(radius * np.exp(1j * angle), radius * np.exp(-1j * angle))


CASES = {
    "mild": (MILD_AR, MILD_MA),
    "zeros": ([0.0, 0.0], [0.0, 0.0]),
    "ar near 1": (with_roots(0.9999, 0.3), MILD_MA),
    "ar near -1": (with_roots(-0.9999, 0), MILD_MA),
    "ar repeated": (with_roots(0.999, 0.999), MILD_MA),
    "ar repeated nearer": (with_roots(0.9999, 0.9999), MILD_MA),
    "ar complex": (pair(0.9999, 0.5), MILD_MA),
    "ma near 1": (MILD_AR, -with_roots(0.9999, 0)),
    "ma repeated": (MILD_AR, -with_roots(0.9999, 0.9999)),
    "ma complex": (MILD_AR, -pair(0.9999, 2)),
    "ma on the circle": (MILD_AR, [-2.0, 1.0]),
    "ma not invertible": (MILD_AR, [0.5, 2.0]),
    "cancelling": (with_roots(0.9999, 0.9999), -with_roots(0.9999, 0.9999)),
    "half cancelling": (with_roots(0.9999, 0.9999), -with_roots(0.9999, 0)),
}


@pytest.mark.parametrize("d", [-0.49999, -0.3, 0.0, 0.3, 0.49999])
@pytest.mark.parametrize("case", CASES)
def test_matches_a_precise_cholesky(case, d):
    parameters = (*CASES[case], d, 1.7)
    series = arfima.simulate(LENGTH, *parameters)
    expected = precise_log_likelihood(series, *parameters)
    # What the data's own last bit does to the answer. It counts only for values beyond 1e8.
    rounding = np.sqrt(LENGTH) * (1 + np.abs(CASES[case][0]).sum()) * np.spacing(abs(series).max())
    assert abs(arfima.log_likelihood(series, *parameters) - expected) < max(1e-6, rounding)


@pytest.mark.parametrize(
    ("length", "ar", "ma"),
    [(1500, [], []), (1200, [0.9, -0.3, 0.2], [-1.5]), (200, [0.6], []), (2, [], [0.3, 0.2, -0.4])],
)
def test_any_order_and_length(length, ar, ma):
    series = np.random.default_rng(length).standard_normal(length)
    for d in (-0.45, 0.45):
        expected = dense_log_likelihood(series, ar, ma, d, 0.8)
        found = arfima.log_likelihood(series, ar, ma, d, 0.8)
        assert found == pytest.approx(expected, abs=1e-6, rel=0)


def test_matches_statsmodels_without_memory():
    from statsmodels.tsa.innovations.arma_innovations import arma_loglike

    expected = arma_loglike(NOISE, np.array(MILD_AR), np.array(MILD_MA), 1.3)
    assert arfima.log_likelihood(NOISE, MILD_AR, MILD_MA, 0, 1.3) == pytest.approx(expected, 1e-10)


def test_is_right_far_into_the_tails_of_the_prior():
    """One spuriously high value would capture every particle."""
    rng = np.random.default_rng(1)
    for _ in range(20):
        a, b, c, e, memory = np.tanh(rng.normal(0, 2.5, 5))
        parameters = ([a * (1 - b), b], [-c * (1 - e), -e], memory / 2, 1.0)
        expected = precise_log_likelihood(NOISE, *parameters)
        assert arfima.log_likelihood(NOISE, *parameters) == pytest.approx(expected, rel=1e-7)


@given(st.floats(-8, 8), st.floats(-0.49, 0.49))
def test_units_and_the_direction_of_time_do_not_matter(exponent, d):
    scale = 10.0**exponent
    plain = arfima.log_likelihood(NOISE, MILD_AR, MILD_MA, d, 1)
    scaled = arfima.log_likelihood(scale * NOISE[::-1], MILD_AR, MILD_MA, d, scale**2)
    assert scaled + LENGTH * np.log(scale) == pytest.approx(plain, abs=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"ar": [1.0, 0.0]},
        {"ar": [0.8, 0.3]},
        {"ar": [0.0, -1.2]},
        {"d": 0.5},
        {"d": -0.7},
        {"d": np.nan},
        {"sigma2": 0.0},
        {"sigma2": -1.0},
    ],
)
def test_is_minus_infinity_unless_stationary(change):
    parameters = {"ar": MILD_AR, "ma": MILD_MA, "d": 0.1, "sigma2": 1.0} | change
    assert arfima.log_likelihood(NOISE, **parameters) == -np.inf
    assert arfima.whittle_log_likelihood(NOISE, **parameters) == -np.inf
    with pytest.raises(SettingsError, match="stationary"):
        arfima.simulate(LENGTH, **parameters)


def test_stays_float64_under_a_callers_32_bit_transformations():
    def function(d):
        return arfima.log_likelihood(NOISE, [0.5], [d], d, 1)

    memories = np.array([-0.25, 0.125], np.float32)
    with jax.enable_x64(False):
        found = np.asarray(jax.vmap(jax.jit(function))(memories))
    expected = [precise_log_likelihood(NOISE, [0.5], [d], d) for d in memories]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_gradient(x64):
    def function(d):
        return arfima.log_likelihood(NOISE, [], [], d, 1)

    above, below = (precise_log_likelihood(NOISE, [], [], 0.2 + step) for step in (1e-5, -1e-5))
    assert float(jax.grad(function)(0.2)) == pytest.approx((above - below) / 2e-5, rel=1e-7)


@pytest.mark.parametrize(("ar", "d"), [(with_roots(0.999, -0.5), -0.4), (MILD_AR, 0.45)])
def test_simulated_series_are_stationary_from_their_first_value(ar, d):
    rng, count = np.random.default_rng(2), 400
    draws = np.array([arfima.simulate(LENGTH, ar, MILD_MA, d, 2, rng) for _ in range(count)])
    covariance = 2 * linalg.toeplitz(np.array(autocovariances(LENGTH, ar, MILD_MA, d), float))
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), draws.T, lower=True)
    low, high = stats.chi2(count).interval(1 - 1e-4 / LENGTH)
    sums = np.sum(white**2, axis=1)
    assert low < sums.min() and sums.max() < high
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


def test_bad_arguments_are_named():
    with pytest.raises(SettingsError, match="ar has shape"):
        arfima.log_likelihood(NOISE, [[0.1]], [], 0, 1)
    with pytest.raises(SettingsError, match="d is '0"):
        arfima.log_likelihood(NOISE, [], [], "0.2", 1)
    with pytest.raises(SettingsError, match="ma is None"):
        arfima.log_likelihood(NOISE, [], None, 0, 1)
    with pytest.raises(InputError, match="index 1"):
        arfima.log_likelihood([1, np.nan], [], [], 0, 1)
    with pytest.raises(SettingsError, match="n is 0"):
        arfima.simulate(0)
