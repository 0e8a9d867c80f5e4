import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.results.reporting.columns import describe
from smcdar_jax.results.reporting.text import format_to_scale
from tests.made_up_results import make_awkward, make_result, make_unfinished

LABELS = ["sigma", "ar[0]", "ar[1]", "L[0,0]", "L[0,1]", "L[1,0]", "L[1,1]"]


def table_rows(summary):
    lines = summary.split("\n\n")[1].splitlines()[1:]
    return {line.split()[0]: [float(cell) for cell in line.split()[1:]] for line in lines}


def test_summary_has_the_table_the_evidence_the_cost_and_the_warnings():
    result = make_result(diagnostics=("Particles did not move.",))
    summary = result.summary()
    assert isinstance(summary, str)
    assert repr(summary) == summary == repr(result) == str(result)
    assert list(table_rows(summary)) == LABELS
    for text in ["400 particles", "-123.456 ± 0.080", "3,100 full", "8,400 surrogate", "not move"]:
        assert text in summary
        assert text in result._repr_html_()
    for twin in pickle.loads(pickle.dumps(summary)), copy.deepcopy(summary):
        assert twin._repr_html_() == result._repr_html_()


@pytest.mark.parametrize(("centre", "sd"), [(0, 1e-12), (1e6, 0.01), (3e15, 1e9), (0, 1e200)])
def test_digits_suit_the_scale(centre, sd):
    unit = np.random.default_rng(0).normal(size=400)
    row = table_rows(make_result(particles={"x": centre + sd * unit}).summary())["x"]
    expected = centre + sd * np.array([unit.mean(), *np.quantile(unit, [0.025, 0.5, 0.975])])
    np.testing.assert_allclose([row[0], *row[2:]], expected, rtol=0, atol=0.01 * sd)
    assert row[1] == pytest.approx(sd * unit.std(ddof=1), rel=0.01, abs=0)


def test_heavy_tails_do_not_round_the_quantiles_away():
    draws = np.random.default_rng(0).lognormal(0, 6, 400)
    row = table_rows(make_result(particles={"x": draws}).summary())["x"]
    np.testing.assert_allclose(row[2:], np.quantile(draws, [0.025, 0.5, 0.975]), rtol=0.05)


@given(st.floats(-1e9, 1e9), st.integers(-250, 250))
def test_a_formatted_number_is_within_a_hundredth_of_its_scale(multiple, exponent):
    scale = 3 * 10.0**exponent
    assert abs(float(format_to_scale(multiple * scale, scale)) - multiple * scale) <= scale / 100


@given(st.lists(st.floats(), min_size=1, max_size=6))
def test_any_draws_give_a_summary_and_strict_json(values):
    result = make_result(particles={"x": np.array(values)})
    assert list(table_rows(result.summary())) == ["x"]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()


def test_a_constant_has_no_spread():
    assert list(describe(np.full(7, 0.1)).values()) == [0.1, 0, 0.1, 0.1, 0.1]


def test_a_long_parameter_is_cut_and_hides_no_other():
    result = make_result(particles={"path": np.ones((5, 500)), "sigma": np.ones(5)})
    rows = table_rows(result.summary())
    assert len(rows) == 40
    assert list(rows)[-2:] == ["path[38]", "sigma"]
    assert "Showing 40 of 501" in result.summary()
    assert len(table_rows(result.summary(max_rows=None))) == 501
    with pytest.raises(smc.SmcError, match="max_rows=0"):
        result.summary(max_rows=0)


def test_names_and_messages_stay_text():
    result = make_awkward()
    markup = result._repr_html_()
    assert "<script>" not in markup and "<b>" not in markup
    assert "&lt;script&gt;" in markup
    assert "\0" not in result.summary()
    assert {"v[0]", "v[0]'", "root.imag"} <= result.to_dict()["parameters"].keys()


def test_to_dict_and_data_frames_hold_the_draws_and_their_statistics():
    result = make_result()
    draws = result.samples["L"][:, 1, 0]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975])]
    values = result.to_dict()
    assert list(values["parameters"]) == LABELS == list(result.to_dataframe())
    assert list(values["parameters"]["L[1,0]"].values()) == pytest.approx(expected)
    assert (values["log_evidence"], values["num_full_evaluations"]) == (-123.456, 3100)
    np.testing.assert_array_equal(result.to_dataframe()["L[1,0]"], draws)
    np.testing.assert_allclose(result.summary_dataframe().loc["L[1,0]"], expected)
    assert result.stages_dataframe().loc[3, "temperature"] == 0.2


def test_an_approximate_result_is_marked():
    result = make_result(status="approximate")
    for text in repr(result), result._repr_html_(), repr(result.summary_dataframe()):
        assert "APPROXIMATE" in text
    assert "of the surrogate" in result.summary()
    assert result.to_dataframe().attrs["status"] == result.to_dict()["status"] == "approximate"


def test_an_unfinished_result_is_marked_and_its_draws_warn():
    result = make_unfinished()
    assert "UNFINISHED" in repr(result) and "UNFINISHED" in result._repr_html_()
    assert result.to_dict()["log_evidence"] is None
    assert result.stages_dataframe().empty
    for read in lambda: result.samples, result.to_dataframe, result.summary_dataframe:
        with pytest.warns(smc.SmcWarning, match="not the posterior") as caught:
            read()
        assert caught[0].filename == __file__


def test_results_need_no_heavy_library():
    code = (
        "import sys, smcdar_jax as smc; smc.Result, smc.load, smc.compare, smc.combine;"
        "print(*{'jax', 'pandas', 'xarray', 'matplotlib', 'scipy', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
