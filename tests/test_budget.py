"""Runs that plan for a budget, come in rounds, or learn from an earlier one."""

import json
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.errors import SettingsError
from tests import decay
from tests.test_auto import assert_right

COUNTED = decay.Counted()


@cache
def boxed():
    box = smc.BlackBox(COUNTED)
    return smc.Model.from_forward(
        decay.PRIOR, box, decay.misfit, decay.INPUTS, None, decay.observations()
    )


def run(model=None, num_particles=2000, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run stopped at")
        return smc.sample(model or boxed(), num_particles, progress=False, **options)


@cache
def emulated():
    return run(budget=150)


def test_a_small_budget_gives_tested_draws_of_the_emulator():
    result = emulated()
    assert (result.status, result.num_full_evaluations) == ("emulated", 150)
    assert result.emulation_test.passed
    assert result.log_likelihood is None
    decay.assert_right(result)
    columns = {name: values[:, None] for name, values in result.samples.items()}
    assert np.quantile(abs(result.outputs - decay.curve(columns, xp=np)), 0.99) < 0.12 / 20


def test_emulated_draws_are_marked_everywhere(tmp_path):
    result = emulated()
    assert "EMULATED" in result.summary() and "Test of the emulator: passed" in result.summary()
    assert (
        result.to_dataframe().columns.name == result.summary_dataframe().columns.name == "EMULATED"
    )
    assert json.loads(json.dumps(result.to_dict()))["emulation_test"]["size"] == 16
    assert "(EMULATED)" in smc.compare({"one": result}).summary()
    for plot in (result.plot_marginals, result.plot_outputs):
        assert "EMULATED" in plot().get_suptitle()
    plt.close("all")
    result.save(tmp_path / "run.nc")
    assert smc.load(tmp_path / "run.nc").emulation_test == result.emulation_test
    with xr.open_dataset(tmp_path / "run.nc") as saved:
        assert "EMULATED" in saved.attrs["warning"] and "passed" in saved.attrs["test"]


def test_a_failed_test_warns_and_widens_the_error_bar():
    target = targets.bent_tail()
    with pytest.warns(smc.SmcWarning, match=r"failed its test.*budget of about \d"):
        result = smc.sample(target.model(), 200, budget=100, progress=False)
    assert result.num_full_evaluations == 100
    assert result.log_evidence_se > result.emulation_test.limit**2 / 2
    assert "FAILED" in result.summary()


def test_a_surrogate_leads_the_way_when_the_budget_is_tight():
    target = targets.skewed()
    result = smc.sample(target.model(), budget=250, progress=False)
    assert {stage.num_full_evaluations for stage in result.stages[1:-2]} == {0}
    assert result.emulation_test.passed
    assert abs(target.errors(result.samples["x"])[:3]).max() < 0.1 + result.emulation_test.error


def test_a_dear_surrogate_is_emulated_and_costs_no_more_than_none():
    target = targets.skewed()
    aided = smc.sample(target.model(), cost_ratio=3, progress=False)
    assert_right(target, aided)
    # With none, the search and the confirmed draws alone take this many.
    assert aided.num_full_evaluations + aided.num_surrogate_evaluations / 3 < 1200 + 2000


def test_a_larger_budget_goes_on_and_repeats_nothing(tmp_path):
    path, COUNTED.calls = tmp_path / "run.checkpoint", []
    first = run(num_particles=300, budget=80, checkpoint=path)
    assert run(num_particles=300, budget=80, checkpoint=path).log_evidence == first.log_evidence
    second = run(num_particles=300, budget=1000, checkpoint=path)
    assert (first.status, second.status) == ("emulated", "complete")
    assert second.stages[: len(first.stages)] == first.stages
    # Each resuming checks the function at two stored points.
    assert len(COUNTED.calls) - 4 == len(set(COUNTED.calls)) == second.num_full_evaluations <= 1000
    decay.assert_right(second)


def test_a_larger_budget_settles_a_search_that_a_small_one_could_not(tmp_path):
    path, prior = tmp_path / "run.checkpoint", {"x": dist.Normal().expand([16])}
    box = smc.BlackBox(lambda params: params["x"])  # each climb must pay for 16 slopes
    model = smc.Model.from_forward(prior, box, lambda _, y: -50 * ((y - 1) ** 2).sum())
    with pytest.warns(smc.SmcWarning, match="reached only once"):
        first = run(model, 300, budget=110, checkpoint=path)
    assert first.emulation_test.passed
    second = run(model, 300, checkpoint=path)
    assert second.climbs.num_at_best > first.climbs.num_at_best
    assert not second.diagnostics


def test_a_stopped_run_resumes_exactly_or_under_another_budget(tmp_path):
    for cap in (35, 90):
        stopped = run(budget=150, max_evaluations=cap, checkpoint=tmp_path / "run")
        assert stopped.status == "budget_exhausted"
    (tmp_path / "copy").write_bytes((tmp_path / "run").read_bytes())
    resumed = run(budget=150, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.outputs, emulated().outputs)
    assert (resumed.stages, resumed.log_evidence) == (emulated().stages, emulated().log_evidence)
    other = run(budget=120, checkpoint=tmp_path / "copy")
    assert set(stopped.evaluations.log_likelihood) <= set(other.evaluations.log_likelihood)
    assert other.num_full_evaluations == 120


def test_rounds_fill_the_workers():
    sizes = []

    def together(params, data):
        sizes.append(len(params["size"]))
        return decay.curve({name: values[:, None] for name, values in params.items()}, xp=np)

    box = smc.BlackBox(together, vectorized=True, batch_size=10**6)
    model = smc.Model.from_forward(
        decay.PRIOR, box, decay.misfit, decay.INPUTS, None, decay.observations()
    )
    result = run(model, 1000, round_size=64)
    decay.assert_right(result)
    assert result.num_rounds == len(sizes) < 30
    assert not any(size % 64 for size in sizes)


@cache
def cost_afresh():
    return run(boxed().with_data(decay.observations(1)), 500).num_full_evaluations


@pytest.mark.parametrize("source", ["result", "file", "checkpoint"])
def test_new_data_and_a_new_prior_learn_from_old_runs(source, tmp_path):
    earlier = emulated() if source == "result" else tmp_path / "earlier"
    if source == "file":
        emulated().save(earlier)
    if source == "checkpoint":  # stopped in its first stage, so that all is in the journal
        narrow = decay.PRIOR | {"noise": dist.Uniform(0.1, 0.2), "size": dist.Uniform(0.2, 6.0)}
        other = smc.Model.from_forward(
            narrow,
            boxed().definition.forward.function,
            decay.misfit,
            decay.INPUTS,
            None,
            decay.observations(),
        )
        run(other, max_evaluations=262, checkpoint=earlier)
    result = run(boxed().with_data(decay.observations(1)), 500, reuse=earlier)
    decay.assert_right(result, seed=1)
    assert result.num_reused_evaluations >= 140
    # Old runs must be worth as many new ones. The saving is about 350, with an sd of 30 by seed.
    assert cost_afresh() - result.num_full_evaluations >= 140


def test_runs_of_another_function_are_refused():
    changed = smc.BlackBox(lambda params, data: 1.001 * decay.curve(params, xp=np))
    model = smc.Model.from_forward(
        decay.PRIOR, changed, decay.misfit, decay.INPUTS, None, decay.observations()
    )
    with pytest.raises(SettingsError, match=r"not of this function: its output at size=.* was"):
        run(model, reuse=emulated())

    def scalar(params, data):
        return decay.misfit(params, decay.curve(params, xp=np), data, np)

    same = smc.Model(decay.PRIOR, smc.BlackBox(scalar), data=decay.observations())
    assert run(same, reuse=emulated(), max_evaluations=5).num_reused_evaluations == 150
    with pytest.raises(SettingsError, match=r"its log-likelihood at.*from_forward"):
        run(same.with_data(decay.observations(1)), reuse=emulated())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 20}, "too small.*at least 52"),
        ({"budget": 2.5}, "whole number"),
        ({"budget": 500, "method": "mh"}, 'needs the emulator of method="auto"'),
        ({"reuse": 3}, "must be a Result"),
        ({"method": "da"}, r"from_forward\(..., coarse=...\)"),
    ],
)
def test_what_cannot_work_is_refused_before_any_call(options, message):
    before = len(COUNTED.calls)
    with pytest.raises(SettingsError, match=message):
        run(**options)
    assert len(COUNTED.calls) == before
