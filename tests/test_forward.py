"""Forward models: their outputs, their cost, and what can go wrong with them."""

import pickle
from functools import cache, partial

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import InputError, ModelError
from smcdar_jax.evaluation import codec
from smcdar_jax.evaluation.account import find_rows
from smcdar_jax.evaluation.layout import Field
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request
from tests import decay
from tests.monte_carlo import FALSE_ALARM, assert_within_error


@cache
def confirmed():
    return smc.sample(decay.model(), progress=False)


def boxed(forward, misfit=decay.misfit, **options):
    options = {"inputs": decay.INPUTS, "data": decay.observations()} | options
    return smc.Model.from_forward(decay.PRIOR, smc.BlackBox(forward), misfit, **options)


def test_confirmed_draws_take_little_more_than_a_run_each():
    result = confirmed()
    assert result.status == "complete"
    decay.assert_right(result)
    assert result.num_full_evaluations < 1.4 * result.num_particles


def test_the_draws_are_worth_their_effective_size():
    result = confirmed()
    size, (seen, exact) = result.effective_sample_size, decay.shares_of_cells(result)
    assert 0.8 * result.num_particles < size <= result.num_particles
    # For so many independent draws, Pearson's statistic is χ². Near copies would multiply it.
    is_used = size * exact > 5
    statistic = size * np.sum((seen - exact)[is_used] ** 2 / exact[is_used])
    assert statistic < stats.chi2.isf(FALSE_ALARM, is_used.sum())


def test_outputs_belong_to_their_samples_and_survive_a_file(tmp_path):
    confirmed().save(tmp_path / "run.nc")
    result = smc.load(tmp_path / "run.nc")
    for params, outputs in [
        (result.samples, result.outputs),
        (result.evaluations.parameters, result.evaluations.outputs),
    ]:
        columns = {name: values[:, None] for name, values in params.items()}
        np.testing.assert_allclose(outputs, decay.curve(columns, xp=np), 1e-12)
    assert len(result.evaluations) == result.num_full_evaluations


def test_the_bands_are_those_of_the_outputs():
    figure = confirmed().plot_outputs(decay.observations(), decay.TIMES)
    median, points = figure.axes[0].lines
    np.testing.assert_allclose(median.get_ydata(), np.median(confirmed().outputs, axis=0))
    np.testing.assert_array_equal(points.get_xydata().T, [decay.TIMES, decay.observations()])
    plt.close(figure)
    with pytest.raises(InputError, match=r"shape \(3,\)"):
        confirmed().plot_outputs(np.ones(3))


def test_black_boxes_with_named_outputs_never_run_twice_for_the_noise_alone():
    forward = decay.Counted(
        lambda p, xp: {"late": decay.curve(p, xp=xp)[3:], "early": decay.curve(p, xp=xp)[:3]}
    )

    def misfit(params, output, observed):
        joined = np.concatenate([output["early"], output["late"]])
        return decay.misfit(params, joined, observed, np), {"first": joined[0]}

    # Crossing makes moves that change only some parameters.
    method = smc.Method(surrogate_temperature=0, working_particles=100, subchain_length=3)
    result = smc.sample(boxed(forward, smc.BlackBox(misfit)), 400, method=method, progress=False)
    decay.assert_right(result, share=0.4)
    assert len(set(forward.calls)) == len(forward.calls) == result.num_full_evaluations
    np.testing.assert_array_equal(result.samples["first"], result.outputs["early"][:, 0])


@pytest.mark.parametrize("method", ["mh", "da+t+sfa"])
def test_the_papers_methods_take_a_coarse_model_for_their_surrogate(method):
    model = smc.Model.from_forward(
        decay.PRIOR, decay.curve, decay.misfit, decay.INPUTS, decay.coarse, decay.observations()
    )
    result = smc.sample(
        pickle.loads(pickle.dumps(model)) if method == "mh" else model,
        1000,
        method=method,
        progress=False,
    )
    decay.assert_right(result, share=0.1)
    assert result.outputs.shape == (1000, 8)
    assert bool(result.num_surrogate_evaluations) == (method != "mh")


def test_coarse_models_stand_in_for_most_runs():
    fine = decay.Counted()
    middle = decay.Counted(lambda p, xp: (decay.curve(p, xp=xp) + decay.coarse(p, xp=xp)) / 2)
    rough = decay.Counted(decay.coarse)
    model = boxed(fine, coarse=[smc.BlackBox(rough), smc.BlackBox(middle)])
    result = smc.sample(model, 1000, budget=100, cost_ratio=25, progress=False)
    decay.assert_right(result)
    assert len(fine.calls) == 100 < len(middle.calls) < len(rough.calls)
    assert len(middle.calls) + len(rough.calls) == result.num_surrogate_evaluations


def test_a_nan_output_is_a_silent_wall():
    def walled(params, data):
        return np.nan if params["rate"] > 0.6 else decay.curve(params, xp=np)

    result = smc.sample(boxed(walled), 500, progress=False)
    share = np.mean(confirmed().samples["rate"] <= 0.6)
    assert result.samples["rate"].max() <= 0.6
    error = np.hypot(result.log_evidence_se, np.sqrt((1 - share) / share / 1000))
    assert_within_error((result.log_evidence - decay.exact()[0] - np.log(share)) / error, 1)


def test_outputs_that_never_change_are_a_warning():
    with pytest.warns(smc.SmcWarning, match="same outputs in all"):
        smc.sample(boxed(lambda p, d: np.ones(8)), 200, budget=100, progress=False)


def test_many_outputs_are_compressed():
    grid = np.linspace(0, 1, 3000)
    design = np.column_stack([np.ones(3000), 1e6 * grid * (grid > 0.5)])
    observed = design @ [0.3, 0.0] + 10 * np.random.default_rng(0).normal(size=3000)
    prior = {"b": dist.Normal(0.0, np.array([1.0, 1e-6]))}
    model = smc.Model.from_forward(
        prior, lambda p: design @ p["b"], lambda _, out: -0.5 * jnp.sum((out - observed) ** 2) / 100
    )
    result = smc.sample(model, 300, progress=False)
    covariance = np.linalg.inv(design.T @ design / 100 + np.diag([1.0, 1e12]))
    mean = covariance @ design.T @ observed / 100
    assert_within_error((result.samples["b"].mean(axis=0) - mean) / np.diag(covariance) ** 0.5, 150)
    assert result.output_codes.shape == (300, 2)
    np.testing.assert_allclose(result.outputs, result.samples["b"] @ design.T, atol=1e-6)


@given(st.integers(1, 12), st.integers(1, 30), st.floats(-100, 100))
def test_a_codec_gives_back_rows_of_any_size(rank, split, exponent):
    generator = np.random.default_rng(rank)
    rows = generator.normal(size=(40, rank)) @ generator.normal(size=(rank, 2100)) * 10**exponent
    rows *= 10 ** generator.uniform(-8, 8, (40, 1))
    rows[split, 5] = np.nan
    found, codes = codec.Codec([Field("", [2100])]), np.empty((0, 0))
    for part in np.split(rows, [split]):
        found, codes = found.extended(codes, part)
    assert codes.shape[1] == rank
    assert np.isnan(codes[split]).all()
    gaps = np.delete(abs(found.decode(codes) - rows).max(axis=1) / abs(rows).max(axis=1), split)
    assert gaps.max() < 1e-5


def test_a_codec_that_must_drop_directions_says_how_much_was_lost(monkeypatch):
    monkeypatch.setattr(codec, "_MAX_NUMBERS", 2100 * 10)
    rows = stats.norm.rvs(size=(20, 2100), random_state=0)
    whole, codes = codec.Codec([Field("", [2100])]).extended(np.empty((0, 0)), rows)
    cut, fewer = whole.bounded(codes)
    lost = np.linalg.norm((cut.decode(fewer) - rows) / cut.scale, axis=1)
    assert fewer.shape == (20, 10)
    assert cut.error == pytest.approx((lost / np.linalg.norm(rows / cut.scale, axis=1)).max())


@given(st.lists(st.tuples(st.integers(-2, 2), st.integers(-2, 2)), min_size=2, max_size=30))
def test_rows_are_found_exactly(pairs):
    known, wanted = np.array_split(np.array(pairs, float), 2)
    for row, found in zip(wanted, find_rows(known, wanted), strict=True):
        assert (known[found] == row).all() if found >= 0 else row.tolist() not in known.tolist()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (partial(boxed, decay.curve, inputs=["size", "speed"]), "'speed'.*'size', 'rate', 'noise'"),
        (partial(boxed, decay.curve, inputs=[]), "no sampled parameter"),
        (partial(boxed, decay.curve, lambda params, data: 0), r"\(params, output, data\)"),
        (partial(boxed, lambda p, d: np.ones(8 + (p["size"] > 1))), r"shape \(\d,\), and of shape"),
        (partial(boxed, lambda p, d: None), "`return` missing"),
        (partial(boxed, lambda p, d: np.ones(5)), r"misfit raised.*output with shape \(5,\)"),
        (
            partial(boxed, decay.Counted(), lambda p, y, d: np.exp(y).sum()),
            "cannot trace the misfit.*jax.numpy",
        ),
        (partial(boxed, lambda p, d: {"a": {"b": 1.0}}), "flat dict"),
        (
            partial(boxed, decay.Counted(), coarse=smc.BlackBox(lambda p, d: np.ones(3))),
            r"coarse returned shape \(3,\).*\(8,\)",
        ),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(ModelError, match=message):
        smc.sample(build(), 100, progress=False)


@pytest.mark.parametrize("factor", [1.0, 0.0, np.nan])
def test_a_probe_is_told_the_outputs_that_its_own_batch_pushed_out(monkeypatch, factor, x64):
    monkeypatch.setattr("smcdar_jax.evaluation.forward_ledger._SLICE_NUMBERS", 1)
    monkeypatch.setattr("smcdar_jax.evaluation.forward_ledger._LEAST_SLICE", 20)
    generator, prior = np.random.default_rng(0), {"x": dist.Normal(0.0, 100.0).expand([3])}
    matrix, draws = factor * generator.normal(size=(3, 3000)), generator.normal(0, 100, (22, 3))
    model = smc.Model.from_forward(prior, lambda p: p["x"] @ matrix, lambda _, y: -y @ y / 2)
    with open_run(model, Request(smc.Method(), 100, 0), print) as run:
        ledger = run.context.ledger
        ledger.log_likelihood(draws[:20])
        position, before = draws[[0, 20, 21]], ledger.num_full  # 0 is the oldest run
        ledger.likelihood_evaluator.cost = lambda count: count  # with no padding
        outputs = ledger.probe(position, np.ones(3, bool))[1]
        assert ledger.num_full == before + 2
    np.testing.assert_allclose(outputs, position @ matrix, atol=1e-6)
