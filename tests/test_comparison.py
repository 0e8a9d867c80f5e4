import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import InputError
from smcdar_jax.results.reporting.agreement import pool_evidence, r_hat, r_hat_limit
from tests.made_up_results import make_result, make_unfinished


def with_evidence(value, error, seed=0):
    return make_result(seed, log_evidence=value, log_evidence_se=error)


def test_models_are_ranked_with_errors_and_probabilities():
    comparison = smc.compare(
        {
            "<far>": with_evidence(-9000, 0.1),
            (1, 0): with_evidence(-5000 - np.log(3), 0.3),
            (2, 0): with_evidence(-5000, 0.4),
        }
    )
    frame = comparison.to_dataframe()
    assert comparison.best == (2, 0)
    assert list(frame.index) == [(2, 0), (1, 0), "<far>"]
    np.testing.assert_allclose(frame["probability"], [0.75, 0.25, 0])
    np.testing.assert_allclose(frame["difference"], [0, -np.log(3), -4000])
    np.testing.assert_allclose(frame["difference_se"], [0, 0.5, 0.17**0.5])
    assert "-1.10 ± 0.50" in repr(comparison) and "within error" not in repr(comparison)
    assert "&lt;far&gt;" in comparison._repr_html_()
    rows = json.loads(json.dumps(comparison.to_dicts(), allow_nan=False))
    assert [(row["rank"], row["name"]) for row in rows][1] == (2, "(1, 0)")


def test_a_ranking_within_error_says_so():
    values = {"a": 0, "b": -0.2, "c": -9, "d": -9.1}
    comparison = smc.compare({name: with_evidence(value, 0.1) for name, value in values.items()})
    assert [row.within_error for row in comparison.rows] == [False, True, False, False]
    assert "lead of a over b is within error" in str(comparison)
    assert "order of c and d is within error" in str(comparison)
    unknown = smc.compare({"a": with_evidence(0, np.nan), "b": with_evidence(-3, 0.1)})
    assert unknown.to_dicts()[1]["within_error"] and unknown.to_dicts()[1]["difference_se"] is None


def test_a_comparison_takes_combined_runs_and_repeats_their_warnings():
    pooled = smc.combine([make_result(0), make_result(1, diagnostics=("Few particles.",))])
    comparison = smc.compare({"pooled": pooled, "single": with_evidence(-200, 0.1)})
    assert comparison.diagnostics == ("pooled: Run 1: Few particles.",)


@given(st.lists(st.floats(-1e8, 1e8), min_size=1, max_size=5))
def test_probabilities_fall_with_rank_and_sum_to_one(values):
    rows = smc.compare({i: with_evidence(value, 0.1) for i, value in enumerate(values)}).rows
    probabilities = [row.probability for row in rows]
    assert probabilities == sorted(probabilities, reverse=True)
    assert sum(probabilities) == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [
        (smc.compare, {}, "empty"),
        (smc.compare, [make_result()], "got a list"),
        (smc.compare, {"a": "run.nc"}, "not a result"),
        (smc.compare, {"a": make_unfinished()}, "'a' is unfinished"),
        (smc.compare, {"a": make_result(status="approximate")}, "'a' is approximate"),
        (smc.compare, {"a": with_evidence(np.nan, 1)}, "cannot be ranked"),
        (smc.combine, make_result(), "at least two"),
        (smc.combine, [make_result(), "run.nc"], "item 1 is a str"),
        (smc.combine, [make_result(), make_unfinished()], "Run 1 is unfinished"),
        (smc.combine, [make_result(), make_result(status="approximate")], "one kind"),
        (smc.combine, [make_result(), make_result(particles={"x": np.ones(4)})], "one model"),
    ],
)
def test_what_cannot_be_compared_or_combined_is_refused(function, argument, message):
    with pytest.raises(InputError, match=message):
        function(argument)


def test_runs_pool_their_draws_and_average_their_evidence():
    first = make_result(0, size=100, log_evidence=-2000.0, log_evidence_se=0.5)
    second = make_result(1, size=300, log_evidence=-2000 + np.log(2), log_evidence_se=0.5)
    combined = smc.combine(iter([first, second]))
    np.testing.assert_array_equal(combined.samples["L"][100:], second.samples["L"])
    assert combined.samples["ma"].shape == (400, 0)
    assert combined.log_evidence == pytest.approx(-2000 + np.log(0.25 + 0.75 * 2))
    assert combined.log_evidence_se == pytest.approx(0.5 * np.hypot(1, 6) / 7)
    assert combined.log_evidence_spread == pytest.approx(np.log(2) / 2**0.5)
    assert combined.to_dataframe().loc[(1, 5), "sigma"] == second.samples["sigma"][5]
    assert combined.summary_dataframe()["r_hat"].to_dict() == combined.r_hat
    assert "R-hat" in repr(combined) and "R-hat" in combined._repr_html_()


def test_approximate_runs_combine_and_stay_marked():
    combined = smc.combine([make_result(seed, status="approximate") for seed in range(2)])
    assert "APPROXIMATE" in combined.summary()
    with pytest.raises(InputError, match="approximate"):
        smc.compare({"a": combined})


@pytest.mark.parametrize(("shift", "scale"), [(1, 1), (0, 3)])
def test_runs_that_differ_in_location_or_scale_warn(shift, scale):
    draws = np.random.default_rng(0).normal(size=(2, 1000))
    runs = [
        make_result(seed, particles={"constant": np.ones(1000), "x": x})
        for seed, x in enumerate([draws[0], shift + scale * draws[1]])
    ]
    with pytest.warns(smc.SmcWarning, match="disagree about the posterior.*for x"):
        combined = smc.combine(runs)
    assert np.isnan(combined.r_hat["constant"])
    assert "disagree" in combined.summary()


def test_runs_stuck_at_different_points_warn():
    with pytest.warns(smc.SmcWarning, match="disagree about the posterior"):
        smc.combine([make_result(seed, particles={"x": np.full(50, seed)}) for seed in range(2)])


def test_a_shared_seed_and_scattered_evidence_warn():
    with pytest.warns(smc.SmcWarning, match=r"share a seed \(3\)"):
        smc.combine([make_result(3), make_result(4), make_result(3)])
    with pytest.warns(smc.SmcWarning, match="disagree about the log evidence"):
        combined = smc.combine([with_evidence(0, 0.05, seed=0), with_evidence(1, 0.05, seed=1)])
    assert combined.log_evidence_se > 0.5


def test_r_hat_is_the_one_arviz_reports():
    az = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).standard_t(2, size=(3, 200))
    for chains in draws + np.arange(3)[:, None], draws * [[1], [1], [4]], np.round(draws):
        assert r_hat(chains) == pytest.approx(float(az.rhat(chains)), rel=1e-10)


def test_healthy_small_runs_rarely_raise_an_alarm():
    generator, trials = np.random.default_rng(0), 300
    allowed = stats.binom.isf(1e-4, trials, 0.001)
    # Each draw appears twice, as after resampling.
    draws = generator.permuted(np.repeat(generator.normal(size=(trials, 3, 25)), 2, axis=2), axis=2)
    assert sum(r_hat(chains) > r_hat_limit(3, 50, 1) for chains in draws) <= allowed
    errors = [0.1, 0.3, 0.2]
    values = generator.normal(0, errors, size=(trials, 3))
    assert sum(pool_evidence(row, errors, [50] * 3).disagrees for row in values) <= allowed
