"""Black boxes as likelihoods and surrogates: their values, their arguments and their errors."""

import signal
import threading
from contextlib import suppress
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.evaluation.interrupts import Terminated, terminate_on_sigterm
from smcdar_jax.methods import PRESETS
from tests.black_boxes import POINTS, evaluate
from tests.monte_carlo import assert_within_error


def gamma_model(**options):
    """The posterior is Gamma(4, 11)."""
    return smc.Model(
        {"a": dist.Exponential(1.0)},
        smc.BlackBox(lambda p: 3 * np.log(p["a"]) - 10 * p["a"], **options),
        smc.BlackBox(lambda p: np.stack([3.2 * np.log(p["a"]), -10 * p["a"]], -1), vectorized=True),
    )


def test_every_method_takes_black_boxes():
    model = gamma_model()
    for method in PRESETS:
        result = smc.sample(model, 500, method=method, progress=False)
        assert_within_error((result.samples["a"].mean() - 4 / 11) / (2 / 11), 500 / 5)
        assert_within_error((result.log_evidence - np.log(6 / 11**4)) / result.log_evidence_se, 1)


def test_results_do_not_depend_on_workers_and_the_cost_ratio_sets_subchains():
    model = gamma_model()
    alone = smc.sample(model, 200, progress=False)
    shared = smc.sample(gamma_model(workers=3), 200, progress=False)
    np.testing.assert_array_equal(alone.samples["a"], shared.samples["a"])
    assert alone.log_evidence == shared.log_evidence
    dearer = smc.sample(model, 200, progress=False, cost_ratio=20)
    assert dearer.num_surrogate_evaluations < alone.num_surrogate_evaluations


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"workers": 2}])
def test_an_exception_shows_its_traceback_and_point_or_is_rejected(options):
    def fragile(params):
        if np.any(params["a"] == 17):
            raise ValueError("stiff system")
        return -params["a"]

    with pytest.raises(smc.SmcError, match=r"(?s)At a=17.0.*in fragile.*stiff system.*on_error"):
        evaluate(fragile, **options)
    expected = np.where(POINTS == 17, -np.inf, -POINTS)
    np.testing.assert_array_equal(evaluate(fragile, reject=True, **options), expected)


def test_rejected_calls_are_counted_and_warned_of():
    model = smc.Model({"a": dist.Normal()}, smc.BlackBox(lambda p: 0.0 if p["a"] > 0 else 1 / 0))
    with pytest.warns(smc.SmcWarning, match="(?s)failed at.*ZeroDivisionError"):
        result = smc.sample(model, 200, method="mh", progress=False, on_error="reject")
    assert result.num_failed_evaluations > 50
    assert result.samples["a"].min() > 0


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: None, {}, "returned None"),
        (lambda p: np.ones(3), {}, "sum the observations"),
        (lambda p: 1.0, {"vectorized": True}, "one row a point"),
        (lambda p: np.ones(2 + int(p["a"] > 5)), {"role": "surrogate"}, "2 components"),
        (lambda p, lock=threading.Lock(): 0, {"workers": 2}, "cannot be sent"),  # noqa: B008
        (abs, {"workers": 0}, "workers must"),
        (abs, {"timeout": -1}, "timeout must"),
        (abs, {"batch_size": 8}, "vectorized=True"),
        (abs, {"executor": 4}, "executor must"),
    ],
)
def test_misuse_is_an_error_even_when_rejecting(function, options, message):
    with pytest.raises(smc.SmcError, match=message):
        evaluate(function, reject=True, **options)


@pytest.mark.parametrize("boxed", ["likelihood", "surrogate"])
@pytest.mark.parametrize("method", ["auto", "da+t+sfa"])
def test_a_black_box_beside_a_jax_function(boxed, method):
    functions = {
        "likelihood": lambda p, xp=jnp: 3 * xp.log(p["a"]) - 10 * p["a"],
        "surrogate": lambda p, xp=jnp: 3.2 * xp.log(p["a"]) - 10 * p["a"],
    }
    functions[boxed] = smc.BlackBox(lambda p, function=functions[boxed]: function(p, np))
    model = smc.Model({"a": dist.Exponential(1.0)}, *functions.values())
    result = smc.sample(model, 500, method=method, progress=False)
    assert_within_error((result.samples["a"].mean() - 4 / 11) / (2 / 11), 500 / 5)


@given(st.lists(st.sampled_from(["good", "good", "raises", "-inf", "nan"]), min_size=1))
def test_each_row_is_reported_once_and_bare_values_are_broadcast(kinds):
    def surrogate(params):
        kind = kinds[int(params["a"])]
        return [params["a"], Fraction(1, 2)] if kind == "good" else float(kind)

    rows, failed = [], []
    values = evaluate(
        surrogate,
        np.arange(len(kinds), dtype=float)[:, None],
        lambda where, _, rejected: (rows.extend(where), failed.extend(where[rejected])),
        role="surrogate",
        reject=True,
    )
    bare = {"raises": -np.inf, "-inf": -np.inf, "nan": np.nan}
    width = 2 if "good" in kinds else 1
    expected = [[bare[k]] * width if k in bare else [row, 0.5] for row, k in enumerate(kinds)]
    np.testing.assert_array_equal(values, expected)
    assert sorted(rows) == list(range(len(kinds)))
    assert failed == [row for row, kind in enumerate(kinds) if kind == "raises"]


def test_each_value_is_reported_before_the_next_call_and_an_error_stops_at_once():
    events = []

    def function(params):
        events.append("call")
        return {}["missing"] if params["a"] == 9 else 0.0

    with pytest.raises(smc.SmcError, match="KeyError"):
        evaluate(function, on_values=lambda *_: events.append("value"))
    assert events == ["call", "value"] * 9 + ["call"]


def test_a_function_that_changes_its_arguments_or_its_last_result_harms_nothing():
    data, points, result = {"y": [np.ones(2)], "t": pd.Series([1.0])}, POINTS.copy(), np.zeros(1)

    def vandal(params, data):
        result[:] = params["v"] + data["y"][0].sum() + data["t"].sum()
        params["v"] *= 0
        data["y"][0] *= 5
        data["t"] *= 5
        data.clear()
        return result

    np.testing.assert_array_equal(evaluate(vandal, points, data=data, role="surrogate"), POINTS + 3)
    np.testing.assert_array_equal(points, POINTS)
    assert data["y"][0].sum() + data["t"].sum() == 3
    large = np.ones(10**6)
    with pytest.raises(smc.SmcError, match="read-only"):
        evaluate(lambda _, data: data.fill(0), data=large)
    assert large.flags.writeable


def test_vectorized_pieces_and_precision_are_the_same_on_workers():
    def function(params):
        return jnp.asarray(params["a"]) / 3 + len(params["a"])

    with jax.enable_x64(True):
        here = evaluate(function, vectorized=True, batch_size=16)
    np.testing.assert_allclose(here, POINTS / 3 + np.where(POINTS < 32, 16, 8), rtol=1e-14)
    there = evaluate(function, vectorized=True, batch_size=16, workers=2)
    np.testing.assert_array_equal(there, here)


@pytest.mark.parametrize(
    ("number", "exception"), [(signal.SIGTERM, Terminated), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_function_cannot_swallow_an_interrupt(number, exception):
    def careless(params):
        with suppress(BaseException):
            if params["a"] == 2:
                signal.raise_signal(number)
        return 0.0

    before, reported = signal.getsignal(number), []
    with pytest.raises(exception), terminate_on_sigterm():
        evaluate(careless, on_values=lambda rows, *_: reported.extend(rows), reject=True)
    assert signal.getsignal(number) is before
    assert reported == [0, 1]
    assert not evaluate(lambda _: 0.0).any(), "the interrupt is forgotten after the run"
