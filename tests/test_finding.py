"""Whole runs that must find their posterior, and what they tell the user of the search."""

import re
import warnings
from functools import cache

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.errors import InputError, SettingsError
from smcdar_jax.modelling.parameters import Parameters
from smcdar_jax.run.hints import read_hints
from tests.monte_carlo import assert_within_error
from tests.test_auto import assert_right

SIZE, NOISE = 12, 0.02
MIXING = np.random.default_rng(0).normal(size=(30, SIZE))
TRUTH = np.linspace(-1, 1, SIZE)
COVARIANCE = NOISE**2 * np.linalg.inv(MIXING.T @ MIXING)


@cache
def wide_model():
    """Rates on twelve decades. They saturate both ways, and are linear near the truth."""

    def forward(params):
        return (
            MIXING
            @ (jnp.logaddexp(8 * params["k"], -24.0) - jnp.logaddexp(0, 8 * params["k"] - 24))
            / 8
        )

    def misfit(_, output):
        return -0.5 * jnp.sum((output - MIXING @ TRUTH) ** 2) / NOISE**2

    return smc.Model.from_forward({"k": dist.Uniform(-7.0, 5.0).expand([SIZE])}, forward, misfit)


@cache
def wide_result():
    return smc.sample(wide_model(), 1000, progress=False)


def test_a_speck_in_a_wide_prior_is_found_with_no_tempering():
    result = wide_result()
    scores = (result.samples["k"] - TRUTH) / np.sqrt(np.diag(COVARIANCE))
    tails = (np.mean(abs(scores) > 2, axis=0) - 0.0455) / 0.208
    assert_within_error(np.append(scores.mean(axis=0), tails), 500)
    exact = np.linalg.slogdet(2 * np.pi * COVARIANCE)[1] / 2 - SIZE * np.log(12)
    assert_within_error((result.log_evidence - exact) / result.log_evidence_se, 1)
    assert len(result.stages) == 2
    assert result.num_full_evaluations < 5000
    assert not result.diagnostics


def test_the_optima_are_reported_plotted_and_saved(tmp_path):
    result = wide_result()
    optima = result.optima
    assert list(optima) == [*(f"k[{i}]" for i in range(SIZE)), "log_likelihood", "num_climbs"]
    np.testing.assert_allclose(optima.iloc[0, :SIZE], TRUTH, atol=0.005)
    assert optima.log_likelihood.is_monotonic_decreasing
    hits, total = optima.num_climbs[0], optima.num_climbs.sum()
    summary = " ".join(str(result.summary()).split())
    assert f"the best optimum was reached by {hits} of {total} climbs" in summary
    assert result.to_dict()["climbs"] == {"total": total, "at_best": hits}
    figure = result.plot_search()
    gaps = np.repeat(optima.log_likelihood[0] - optima.log_likelihood, optima.num_climbs)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), gaps)
    plt.close(figure)
    result.save(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(smc.load(tmp_path / "result.nc").optima, optima)


def test_a_result_with_no_climbs_has_an_empty_table_and_no_plot():
    result = smc.sample(targets.gaussian(2).model(), 100, method="mh", progress=False)
    assert result.optima.empty
    assert list(result.optima) == ["x[0]", "x[1]", "log_likelihood", "num_climbs"]
    with pytest.raises(InputError, match="no climbs"):
        result.plot_search()


@pytest.mark.long
def test_a_hint_finds_a_needle_and_a_wrong_one_changes_nothing():
    target = targets.needle()
    model = target.model()
    with warnings.catch_warnings(action="ignore"):  # only one climb may reach it
        result = smc.sample(model, start=[{"x": [-2.001, -2, -2]}, {"x": 5.0}], progress=False)
    assert_right(target, result)
    np.testing.assert_allclose(result.optima.iloc[:2, :3], [[-2] * 3, [1.95] * 3], atol=0.1)

    target = targets.banana()
    assert_right(target, smc.sample(target.model(), start={"x": 6.0}, progress=False))


def numpyro_model():
    size = numpyro.sample("size", dist.LogNormal(0.0, 1.0))
    numpyro.sample("share", dist.Uniform(0.0, size).expand([2]))
    numpyro.deterministic("double", 2 * size)
    numpyro.sample("y", dist.Normal(size, 1.0), obs=1.0)


def transform(cube):
    size = np.exp(stats.norm.ppf(cube[0]))
    return np.array([size, size * (1 - cube[1]), 2 * np.pi * cube[2]])


PRIOR = {"size": dist.LogNormal(0.0, 1.0), "share": dist.Uniform(0.0, 3.0).expand([2]), "unit": 4.0}
WHOLE = {"size": 2.5, "share": [0.5, 2.0]}
MODELS = {
    "plain": lambda: smc.Model(PRIOR, lambda p: 0.0),
    "numpyro": lambda: smc.Model.from_numpyro(numpyro_model),
    "transform": lambda: smc.Model.from_transform(
        transform, lambda x: 0.0, ["size", "share[0]", "share[1]"], periodic="share[1]"
    ),
}


def read(start, kind="plain", warn=pytest.fail):
    parameters = Parameters(MODELS[kind]())
    draws = parameters.model.space.draw(np.random.default_rng(0), 64)
    values = parameters.at(read_hints(start, parameters, draws, warn))
    return np.column_stack([v for name, v in values.items() if name != "unit"])


@pytest.mark.parametrize("kind", MODELS)
def test_every_constructor_takes_a_table_of_points(kind, x64):
    points = np.array([[2.5, 0.5, 2.0], [0.01, 0.001, 0.002]])
    table = pd.DataFrame(points, columns=["size", "share[0]", "share[1]"]).assign(note="mine")
    np.testing.assert_allclose(read(table, kind), points, rtol=1e-8)
    partial = read({"size": 2.5}, kind)
    np.testing.assert_allclose(partial[:, 0], 2.5, rtol=1e-8)
    assert len(np.unique(partial[:, 2])) == len(partial) > 1


def test_the_forms_of_a_point(x64):
    row = pd.Series({"size": 2.5, "share[0]": 0.5, "share[1]": 2, "unit": 4, "num_climbs": 3})
    for start in (WHOLE, [WHOLE], row, pd.DataFrame([WHOLE])):
        np.testing.assert_allclose(read(start), [[2.5, 0.5, 2.0]])
    np.testing.assert_allclose(read(WHOLE | {"share": [0, 3]}), [[2.5, 0, 3]], atol=1e-12)
    warned = []
    assert len(read([WHOLE | {"size": -1}, WHOLE], warn=warned.append)) == 1
    assert "Point 0 of start lies outside the prior, in size" in warned[0]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"sise": 1.0}, "names 'sise', which is not a parameter"),
        ({"share": [1, 2, 3]}, r"must be numbers of shape \(2,\)"),
        ({"size": "big"}, "must be numbers"),
        (WHOLE | {"share": [1.0, 3.5]}, r"outside the prior, in share\[1\]"),
        (np.ones(3), "must be a dict"),
        ([], "not empty"),
        (pd.DataFrame({"other": [1]}), "No column of start is a parameter"),
    ],
)
def test_bad_points_are_refused(start, message, x64):
    with pytest.raises(SettingsError, match=message):
        read(start)


def test_only_auto_takes_points():
    with pytest.raises(SettingsError, match='start needs the climbers of method="auto"'):
        smc.sample(MODELS["plain"](), method="mh", start=WHOLE)


def test_progress_names_the_phase_the_best_so_far_and_the_wait(capsys, monkeypatch):
    monkeypatch.setattr("smcdar_jax.run.progress._Log.interval", 0)
    result = smc.sample(wide_model(), 1000)
    lines = [line[20:] for line in capsys.readouterr().err.splitlines()]
    assert lines[0] == "running: starting, temperature 0, 0 evaluations, computing"
    phases = dict.fromkeys(re.findall(r"running: (\w+)", "\n".join(lines)))
    assert list(phases) == ["starting", "searching", "climbing", "learning", "confirming"]
    best = re.search(r"best log-likelihood ([^,]+)", lines[-1])[1]
    assert float(best) == pytest.approx(result.optima.log_likelihood[0], abs=0.2)


def test_progress_speaks_of_no_surrogate_when_there_is_none(capsys):
    model = smc.Model({"x": dist.Normal().expand([2])}, lambda p: -20 * jnp.sum(p["x"] ** 2))
    smc.sample(model, 300, budget=200)
    log = capsys.readouterr().err
    assert "emulator temperature 1," in log
    assert "surrogate" not in log


@pytest.mark.long
def test_a_search_that_max_evaluations_ends_still_reports_its_optima():
    prior = {"x": dist.Uniform(-5.0, 5.0).expand([6])}
    rugged = smc.Model.from_forward(
        prior, lambda p: jnp.append(jnp.sin(9 * p["x"]), p["x"] / 3), lambda _, y: -50 * y @ y
    )
    with warnings.catch_warnings(action="ignore"):
        result = smc.sample(rugged, 200, max_evaluations=2500, progress=False)
    assert result.status == "budget_exhausted"
    assert len(result.optima) > 5
    assert "The search had not settled" in result.diagnostics[-1]


@pytest.mark.long
def test_a_thin_ridge_is_followed_round_its_corner():
    """The data fix the sum of two rates and its ratio to a third, so either rate may be tiny."""

    def forward(params):
        total = jnp.logaddexp(params["k"][0], params["k"][1])
        return jnp.array([total, params["k"][2] - total, params["k"][3] - params["k"][0] / 2])

    prior = {"k": dist.Uniform(-10.0, 4.0).expand([4])}
    model = smc.Model.from_forward(prior, forward, lambda _, y: -0.5 * y @ y / 0.02**2)
    result = smc.sample(model, 1000, progress=False)

    # Given the sum, the difference of the two is uniform for as far as the prior lets it go.
    gaps, k = np.linspace(-10, 10, 20_001), result.samples["k"]
    exact = np.column_stack([-np.logaddexp(0, -gaps), -np.logaddexp(0, gaps)])
    found, events = k[:, 0] - k[:, 1], [(-np.inf, -9), (-9, -1), (-1, 1), (9, np.inf)]
    shares = np.array([np.mean((gaps > low) & (gaps < high)) for low, high in events])
    seen = np.array([np.mean((found > low) & (found < high)) for low, high in events])
    assert_within_error((seen - shares) / np.sqrt(shares * (1 - shares)), 500)
    assert_within_error((k[:, :2].mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), 500)
    log_evidence = np.log(20 * (2 * np.pi * 0.02**2) ** 1.5 / 14**4)
    assert_within_error((result.log_evidence - log_evidence) / result.log_evidence_se, 1)
