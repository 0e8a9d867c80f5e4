"""The ARFIMA model: its priors, its surrogate, its spectrum and the series it refuses."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, signal, stats

from smcdar_jax.errors import InputError, ModelError, SettingsError
from smcdar_jax.models import arfima
from smcdar_jax.models.arfima import polynomials, whittle
from tests.arfima_reference import autocovariances, precise_log_likelihood

SERIES = 5 + np.random.default_rng(0).standard_normal(70)


def test_default_priors(x64):
    model = pickle.loads(pickle.dumps(arfima.model(1e-8 * SERIES, p=3, q=2)))
    space = model.space
    positions = jax.jit(space.sample, static_argnums=1)(jax.random.key(0), 2000)
    draws = jax.jit(jax.vmap(space.constrain))(positions)
    uniform = [
        *(polynomials.to_partial(draws["ar"]).T + 1) / 2,
        *(polynomials.to_partial(-draws["ma"]).T + 1) / 2,
        stats.norm.cdf(np.arctanh(2 * draws["d"])),
        stats.norm.cdf(np.log(draws["sigma2"] / np.var(1e-8 * SERIES)) / 3),
    ]
    assert min(stats.kstest(values, "uniform").pvalue for values in uniform) > 1e-4
    assert all(np.abs(np.roots([1, *-ar])).max() < 1 for ar in np.asarray(draws["ar"][:200]))
    assert all(np.abs(np.roots([1, *ma])).max() < 1 for ma in np.asarray(draws["ma"][:200]))


def test_density_of_the_coefficients_has_the_right_jacobian(x64):
    partial = np.array([0.3, -0.6, 0.8, 0.1])
    jacobian = jax.jit(jax.jacfwd(polynomials.from_partial))(partial)
    prior = arfima.model(SERIES, p=4, q=0).prior["ar"]
    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(lambda x: prior.log_prob(polynomials.from_partial(x)))(partial)
    assert float(found) == pytest.approx(-4 * np.log(2) - np.linalg.slogdet(jacobian)[1])


def test_replaced_priors_and_the_mean(x64):
    model = arfima.model(SERIES, p=0, q=1, priors={"ma": dist.Normal(0, 2)}, surrogate=False)
    assert model.space.shapes == {"ar": (0,), "ma": (1,), "d": (), "sigma2": ()}
    assert model.surrogate is None
    params = {"ar": np.zeros(0), "ma": np.array([-3.0]), "d": 0.2, "sigma2": 0.5}
    expected = precise_log_likelihood(SERIES - SERIES.mean(), **params)
    assert float(model.log_likelihood(params, model.data)) == pytest.approx(expected, abs=1e-8)


def plain_whittle(series, ar, ma, d, sigma2):
    angles, power = arfima.periodogram(series)
    gain = np.abs(signal.freqz([1, *ma], [1, *np.negative(ar)], angles)[1]) ** 2
    spectrum = sigma2 / (2 * np.pi) * gain * (2 * np.sin(angles / 2)) ** (-2 * d)
    counts = np.where(np.isclose(angles, np.pi, rtol=1e-12), 0.5, 1)
    return -counts @ (np.log(4 * np.pi**2 * spectrum) + power / spectrum)


def test_short_series_use_every_frequency(x64):
    params = {"ar": np.array([0.5, -0.2]), "ma": np.array([0.4]), "d": 0.2, "sigma2": 0.5}
    model, expected = arfima.model(SERIES), plain_whittle(SERIES, **params)
    assert float(jax.jit(model.surrogate)(params, model.data).sum()) == pytest.approx(expected)
    assert arfima.whittle_log_likelihood(SERIES, **params) == pytest.approx(expected)


def arfima_series(ar, ma, d):
    """By a long burn-in, which needs no compilation."""
    noise, lags = np.random.default_rng(3).standard_normal(30_000), np.arange(1, 20_000)
    noise = signal.fftconvolve(noise, np.cumprod([1, *(lags - 1 + d) / lags]), "valid")
    return signal.lfilter([1, ma], [1, *np.negative(ar)], noise)[-7980:]


SEASONAL = [2 * 0.995 * np.cos(np.pi / 6), -(0.995**2)]


@pytest.mark.parametrize(
    ("series", "start"),
    [
        (arfima.tree_rings(), [1.1, -0.14, -0.93, 0.03, 0.085]),
        (arfima.tree_rings(), [-0.5, 0.03, 0.55, 0.17, 0.085]),
        (arfima_series([0.45, 0.1], 0.4, 0.4), [0.45, 0.1, 0.4, 0.4, 1]),
        (arfima_series([0.45, 0.1], 0.4, 0.4), [1.425, -0.427, 0.29, -0.47, 1]),
        (arfima_series(SEASONAL, 0.2, 0.1), [*SEASONAL, 0.2, 0.1, 1]),
        (arfima_series([0.3, 0], 0.99, 0.1), [0.3, 0, 0.99, 0.1, 1]),
    ],
)
def test_surrogate_tracks_the_plain_sum_over_the_posterior(series, start, x64):
    rng, nodes = np.random.default_rng(4), jax.device_put(whittle.all_nodes(series, 2))
    points = np.array(start)[None] + 1e-5 * rng.standard_normal((24, 5))
    plain = np.array(total(nodes, points))
    for _ in range(150):  # differential-evolution Metropolis spreads them over the posterior
        moves = 0.6 * (rng.permutation(points) - rng.permutation(points))
        proposed = points + moves + 1e-6 * rng.standard_normal(points.shape)
        values = np.asarray(total(nodes, proposed))
        accept = np.log(rng.random(len(points))) < values - plain
        points[accept], plain[accept] = proposed[accept], values[accept]
    thinned = whittle.thinned_nodes(series, 2)
    assert len(thinned.counts) == 224 and thinned.power.min() > 0
    # An error of sd 0.15 would turn away under a tenth of the proposals.
    assert np.std(total(thinned, points) - plain) < 0.15 < np.std(plain) / 4


@jax.jit
def total(nodes, points):
    return jax.vmap(lambda v: whittle.terms(nodes, v[:2], v[2:3], v[3], v[4]).sum())(points)


@pytest.mark.parametrize("count", [4, 13, 100, 224, 704])
def test_components_are_few_and_lose_nothing(count, x64):
    values = np.arange(1.0, count + 1)
    components = np.asarray(jax.jit(whittle.grouped)(values))
    assert len(components) <= 39 and components.sum() == values.sum()
    np.testing.assert_array_equal(components[:12], values[:12])


def test_spectrum_integrates_to_the_variance():
    parameters = ([0.5, -0.2], [0.4], -0.3)
    half, _ = integrate.quad(lambda w: arfima.spectral_density(w, *parameters, 2), 0, np.pi)
    assert 2 * half == pytest.approx(2 * float(autocovariances(1, *parameters)[0]))
    angles, power = arfima.periodogram(SERIES[:-1])
    assert 2 * power.sum() * angles[0] == pytest.approx(SERIES[:-1].var())


def test_tree_rings():
    widths = arfima.tree_rings()
    assert widths.shape == (7980,)
    assert (widths[0], round(widths.mean(), 6)) == (1.345, 0.996836)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (SERIES[:10], "too short: it has 10"),
        ([], "too short"),
        (np.full(50, 0.1), "constant"),
        (["a"] * 50, "not real numbers"),
        (pd.Series(["1.5"] * 50), "not real numbers"),
        (SERIES * 1j, "not real numbers"),
        (pd.date_range("2000", periods=50), "not real numbers"),
        ([*SERIES, np.inf], "gaps.*index 70"),
        ([None, *SERIES], "gaps.*index 0"),
        (pd.Series([*SERIES, pd.NA], dtype="Float64"), "gaps"),
        (np.ma.masked_greater(SERIES, 6), "gaps"),
        (SERIES.reshape(35, 2), "single column"),
        ([[1, 2], [3]], "not an array"),
        (SERIES * 1e200, "units"),
    ],
)
def test_unusable_series_are_refused(series, message):
    with pytest.raises(InputError, match=message):
        arfima.model(series)


def test_unusable_settings_are_refused():
    with pytest.raises(SettingsError, match="p is -1"):
        arfima.model(SERIES, p=-1)
    with pytest.raises(SettingsError, match=r"q is 1\.5"):
        arfima.model(SERIES, q=1.5)
    with pytest.raises(ModelError, match="'sigma'"):
        arfima.model(SERIES, priors={"sigma": dist.HalfNormal()})
    with pytest.raises(ModelError, match=r"needs \(2,\)"):
        arfima.model(SERIES, priors={"ar": dist.Normal().expand([3])})
