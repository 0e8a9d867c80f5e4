"""Forward models whose outputs have gaps, come as tables, or have changed since they were kept."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import ModelError, SettingsError
from smcdar_jax.evaluation import codec
from smcdar_jax.evaluation.layout import Field
from tests.monte_carlo import assert_within_error

PRIOR, SIZE = {"x": dist.Normal()}, 200
LOG_EVIDENCE = stats.norm.logpdf(0, 0, 2**0.5)


def seen(level):
    """One observation, of 0, so that the posterior is N(0, 1/2)."""
    return -(level**2) / 2 - np.log(2 * np.pi) / 2


def fit(forward, misfit, unread_nan="reject", **options):
    model = smc.Model.from_forward(PRIOR, smc.BlackBox(forward), misfit, unread_nan=unread_nan)
    return smc.sample(model, SIZE, progress=False, **options)


def assert_right(result):
    scores = result.samples["x"] * 2**0.5
    assert_within_error([scores.mean(), (np.mean(scores**2) - 1) / 2**0.5], SIZE / 2)
    assert_within_error((result.log_evidence - LOG_EVIDENCE) / result.log_evidence_se, 1)


def with_peak(params):
    return {"level": params["x"], "peak": 1 / params["x"] if params["x"] > 0 else np.nan}


def refusing_nan(_, output):
    np.asarray_chkfinite(list(output.values()))
    return seen(output["level"])


READERS = {
    "by name": lambda _, output: seen(output["level"]),
    "with a weight of 0": lambda _, output: seen(output["level"] + 0 * output["peak"]),
    "a black box that raises": smc.BlackBox(refusing_nan),
}


@pytest.mark.parametrize("reader", READERS)
def test_an_unread_nan_still_cuts_but_is_counted_and_named(reader):
    with pytest.warns(smc.SmcWarning, match=r"in 'peak', first at x=-.*unread_nan=\"ignore\""):
        result = fit(with_peak, READERS[reader], method="mh")
    assert result.samples["x"].min() > 0
    assert result.num_nan_evaluations == (result.evaluations.parameters["x"] <= 0).sum() > 0
    assert f"impossible points: {result.num_nan_evaluations} gave NaN" in result.summary()


@pytest.mark.parametrize(("reader", "budget"), [*zip(READERS, (None, 80, 80), strict=True)])
def test_an_unread_nan_can_be_ignored(reader, budget):
    result = fit(with_peak, READERS[reader], "ignore", budget=budget)
    assert_right(result)
    assert not result.num_nan_evaluations
    np.testing.assert_allclose(result.outputs["level"], result.samples["x"], atol=0.02)


@pytest.mark.parametrize(
    "misfit",
    [
        lambda _, output: seen(output["level"]) - 1e-9 * output["peak"],
        lambda _, output: jnp.where(jnp.isnan(output["peak"]), -np.inf, seen(output["level"])),
    ],
)
@pytest.mark.parametrize("unread_nan", ["reject", "ignore"])
def test_a_nan_that_is_read_is_a_silent_wall(misfit, unread_nan):
    result = fit(with_peak, misfit, unread_nan, method="mh")
    assert result.samples["x"].min() > 0 < result.num_nan_evaluations


@pytest.mark.parametrize(
    ("first", "width", "misfit"),
    [
        (np.ma.masked, 2, lambda _, output: jnp.nansum(seen(output))),
        (np.nan, 2, lambda _, output: seen(np.array([0.0, 1.0]) @ output)),
        (np.nan, 2100, lambda _, output: seen(output[-1])),
        (-np.inf, 2100, lambda _, output: seen(output[-1])),
    ],
    ids=["masked", "selected", "compressed", "infinite"],
)
@pytest.mark.long
def test_an_output_that_is_never_there_does_not_stop_the_others_being_emulated(
    first, width, misfit, tmp_path
):
    def forward(params):
        outputs = np.ma.array(np.full(width, params["x"]))
        outputs[0] = first
        return outputs

    fit(forward, misfit, budget=60).save(tmp_path / "run.nc")
    result = smc.load(tmp_path / "run.nc")
    assert_right(result)
    np.testing.assert_array_equal(result.outputs[:, 0], np.nan if first is np.ma.masked else first)
    np.testing.assert_allclose(result.outputs[:, -1], result.samples["x"], atol=1e-3)
    assert_right(again := fit(forward, misfit, reuse=result, budget=60))
    assert again.num_reused_evaluations > 50


def test_an_absent_output_that_turns_up_is_reported_also_after_resuming(tmp_path):
    def forward(params):
        return {"level": params["x"], "rare": 1.0 if params["x"] > 4.5 else np.nan}

    options = {"method": "mh", "checkpoint": tmp_path / "run"}
    with pytest.warns(smc.SmcWarning, match="stopped at|taken for absent"):
        fit(forward, far := lambda _, o: seen(3 * (o["level"] - 5)), max_evaluations=900, **options)
    with pytest.warns(smc.SmcWarning, match="taken for absent.*'rare'"):
        result = fit(forward, far, **options)
    assert_within_error((result.samples["x"].mean() - 4.5) * 10**0.5, SIZE / 10)


def test_failed_runs_are_in_the_summary_and_are_not_nans():
    with pytest.warns(smc.SmcWarning, match="failed at"):
        result = fit(
            lambda p: p["x"] if p["x"] < 1 else 1 / 0,
            lambda _, output: seen(output),
            method="mh",
            on_error="reject",
        )
    assert (result.num_nan_evaluations, result.num_failed_evaluations > 0) == (0, True)
    assert f"impossible points: {result.num_failed_evaluations} failed\n" in result.summary()


def test_an_absent_output_that_the_misfit_needs_is_named():
    with pytest.raises(smc.SmcError, match=r"NaN in every run: output\[0\]"):
        fit(lambda p: np.array([np.nan, p["x"]]), lambda _, output: output.sum(), method="mh")


def test_unread_nan_is_checked():
    with pytest.raises(ModelError, match='unread_nan must be "reject" or "ignore"'):
        fit(with_peak, READERS["by name"], "skip")


@given(st.integers(0, 20), st.integers(0, 2**16), st.booleans())
def test_compressed_outputs_keep_their_gaps(split, seed, is_cut):
    generator = np.random.default_rng(seed)
    rows = generator.normal(size=(20, 3)) @ generator.normal(size=(3, 2100))
    for row in generator.integers(20, size=12):
        first = generator.integers(2100)
        rows[row, first : first + 50] = generator.choice([np.nan, np.inf, -np.inf])
    found, codes = codec.Codec([Field("", [2100])]), np.empty((0, 0))
    for part in np.split(rows, [split]):
        found, codes = found.extended(codes, part, keeps_gaps=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(codec, "_MAX_NUMBERS", 2100 * (4 if is_cut else 100))
        found, codes = found.bounded(codes)
    atol = np.abs(rows[np.isfinite(rows)]).max() * (10 if is_cut else 1e-5)
    np.testing.assert_allclose(found.decode(codes), rows, atol=atol)


def frame(params):
    return pd.DataFrame({"store": [1.0, 2.0], "flow": [params["x"], 3.0]})


@pytest.mark.parametrize(
    ("forward", "read"),
    [
        (frame, lambda output: output["flow"][0]),
        (frame, lambda output: output[0, 1]),  # as an array
        (lambda p: frame(p).astype("Float64").shift(), lambda output: output["flow"][1]),
        (lambda p: frame(p).assign(day=pd.Timestamp(0), site="a"), lambda o: o["flow"][0]),
        (lambda p: frame(p).iloc[0], lambda output: output["flow"]),
        (lambda p: frame(p).iloc[0], lambda output: output[1]),
        (lambda p: frame(p).to_records(index=False), lambda output: output["flow"][0]),
    ],
)
def test_a_table_is_read_as_the_misfit_asks(forward, read):
    result = fit(forward, lambda _, output: seen(read(output)), method="mh")
    outputs, x = result.outputs, result.samples["x"]
    last = {k: v[-1] for k, v in outputs.items()} if isinstance(outputs, dict) else outputs[-1]
    assert read(last) == x[-1]
    np.testing.assert_allclose(result.log_likelihood, seen(x))


def in_two_units(factor, size, is_joined, noise=0.0):
    def forward(params):
        x = params["x"]
        large = 1e13 + x * np.arange(size) * 1e8
        small = 1e-3 * np.array([factor * x, noise * (np.sin(1e15 * x))])
        return np.append(large, small) if is_joined else {"large": large, "small": small}

    return forward


@cache
def kept(size, is_joined, noise=0.0):
    return fit(in_two_units(1.0, size, is_joined, noise), READS[is_joined], method="mh")


READS = {
    False: lambda _, output: seen(1e3 * output["small"][0]),
    True: lambda _, output: seen(1e3 * output[-2]),
}


@pytest.mark.filterwarnings("ignore:The run stopped")
@pytest.mark.parametrize(("size", "is_joined"), [(20, False), (20, True), (2100, False)])
def test_reuse_sees_small_outputs_change_beside_large_ones(size, is_joined):
    options = {"reuse": kept(size, is_joined), "max_evaluations": 10}
    assert fit(
        in_two_units(1.0, size, is_joined), READS[is_joined], **options
    ).num_reused_evaluations
    with pytest.raises(SettingsError, match="not of this function"):
        fit(in_two_units(1.3, size, is_joined), READS[is_joined], **options)


@pytest.mark.filterwarnings("ignore:The run stopped")
def test_reuse_allows_for_an_output_that_is_only_rounding_noise():
    def forward(params):
        return in_two_units(1.0, 20, False, 1e-9)({"x": np.nextafter(params["x"], 9)})

    result = fit(forward, READS[False], reuse=kept(20, False, 1e-9), max_evaluations=10)
    assert result.num_reused_evaluations > SIZE


def test_reuse_sees_a_likelihood_change_beside_a_large_constant():
    def run(scale, **options):
        model = smc.Model(PRIOR, smc.BlackBox(lambda p: seen(scale * p["x"]) - 1e8))
        return smc.sample(model, SIZE, progress=False, **options)

    with pytest.raises(SettingsError, match="not of this function"):
        run(3.0, reuse=run(1.0, method="mh"))
