"""Every option of the paper gives the right answer on a skewed posterior."""

import dataclasses
from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax import Method
from tests.monte_carlo import FALSE_ALARM, assert_unbiased, assert_within_error

# Uncalibrated delayed acceptance can stop early here, and rightly says so.
pytestmark = pytest.mark.filterwarnings("ignore:Particles did not move")
TARGET = targets.skewed()
model = cache(TARGET.model)


def run(method, seed=0, **options):
    return smc.sample(model(), 1000, seed, method, progress=False, **options)


def assert_right_over_seeds(method, seeds=16, **options):
    results = [run(method, seed, **options) for seed in range(seeds)]
    assert_unbiased(
        [
            [*TARGET.errors(r.samples["x"]), np.expm1(r.log_evidence - TARGET.log_evidence)]
            for r in results
        ]
    )
    return results


@pytest.mark.parametrize(
    "changes",
    [
        {"tuning_rule": "gamma", "min_probability": 0.7},
        {"tuning_rule": "bootstrap", "jump_threshold": 3.0},
        {"stopping": "predicted"},
        {"criterion": "one_move", "min_probability": 0.95, "step_sizes": (1.0, 2.0)},
        {"resampling": "multinomial", "step_sizes": 1.5},
        {"resampling": "residual", "surrogate_temperature": 0.5, "calibrate_shift": True},
        {"resampling": "systematic", "surrogate_temperature": "auto", "cost_ratio": "measure"},
        {"calibrate_weights": True, "ess_fraction": 0.7},
    ],
    ids=lambda changes: ",".join(map(str, changes.values())),
)
@pytest.mark.long
def test_options(changes):
    assert_right_over_seeds(Method.preset("da+sfa", **changes))


@pytest.mark.long
def test_the_path_error_bar_is_honest():
    results = assert_right_over_seeds("mh", seeds=100)
    scores = np.array([(r.log_evidence - TARGET.log_evidence) / r.log_evidence_se for r in results])
    assert_within_error((np.mean(scores**2) - 1) / np.sqrt(2), len(scores))


@pytest.mark.parametrize("name", ["nan", "-inf"])
@pytest.mark.long
def test_surrogate_first_annealing_keeps_the_mass_where_the_surrogate_fails(name):
    target = targets.bad_surrogates()[name]
    holed, errors = target.model(), []
    for seed in range(12):
        with pytest.warns(smc.SmcWarning, match="did not help"):
            result = smc.sample(holed, 1000, seed, "da+t+sfa", progress=False)
        errors.append(
            [*target.errors(result.samples["x"]), result.log_evidence - target.log_evidence]
        )
    assert_unbiased(errors)


@pytest.mark.long
def test_hops_between_modes_keep_their_shares_right():
    target = targets.modes(2, small=0.3).with_surrogate(None)
    subject, exact = target.model(), target.draw(np.random.default_rng(0), 10**6)[:, 0] < 0
    results = [smc.sample(subject, 1000, seed, "mh", False) for seed in range(90)]
    errors = [(np.mean(r.samples["x"][:, 0] < 0) - exact.mean()) / exact.std() for r in results]
    assert_unbiased(errors)
    # Over 240 seeds they are worth 240 independent draws, and 73 with no hops.
    assert 240 * np.sum(np.square(errors)) < stats.chi2.isf(FALSE_ALARM, len(errors))


def test_limits_on_steps_and_cycles_are_kept():
    stages = run(Method.preset("mh", step_sizes=0.9, max_cycles=4, jump_threshold=1e3)).stages
    assert {(stage.step_size, stage.num_cycles) for stage in stages} == {(0.9, 4)}


def test_the_cost_ratio_is_accounted_and_observed():
    result = run("da", cost_ratio=10)
    stage = result.stages[-1]
    assert stage.cost == stage.num_full_evaluations + stage.num_surrogate_evaluations / 10
    assert 0 < result.observed_cost_ratio < np.inf


@pytest.mark.parametrize("method", ["mh", "da+sfa", "auto"])
@pytest.mark.long
def test_an_initial_distribution_changes_neither_posterior_nor_evidence(method):
    # A tenth of these draws fall outside the prior's support.
    assert_right_over_seeds(method, seeds=10, initial={"x": dist.Cauchy(0.4, 0.1).expand([3])})


@pytest.mark.parametrize("preset", ["sfa", "auto"])
def test_a_surrogate_only_run_is_marked_and_can_be_continued(preset):
    with pytest.warns(smc.SmcWarning, match="approximate"):
        rough = run(Method.preset(preset, surrogate_only=True, surrogate_temperature=0.7))
    assert (rough.status, rough.num_full_evaluations) == ("approximate", 0)
    assert rough.stages[-1].surrogate_temperature == 0.7
    results = assert_right_over_seeds("mh", seeds=10, initial=rough)
    assert len(results[0].stages) < len(run("mh").stages)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"x": dist.Uniform(0, 1).expand([3])}, "zero where the prior is not"),
        ({"y": dist.Normal()}, "must be the same"),
        (dist.Normal(), "dict of distributions"),
    ],
)
def test_unusable_initial_distributions(initial, message):
    with pytest.raises(smc.SmcError, match=message):
        run("mh", initial=initial)


def test_presets_are_frozen_and_know_their_names():
    method = Method.preset("da+t", cost_ratio=50)
    assert (method.name, dataclasses.replace(method, max_cycles=3).name) == ("da+t", "custom")
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.max_cycles = 3


@given(
    st.sampled_from([item.name for item in dataclasses.fields(Method) if item.name != "initial"]),
    st.sampled_from([-1, -0.5, float("nan"), float("inf"), "nonsense", [], {"a": 1}]),
)
def test_impossible_settings_are_named(name, value):
    with pytest.raises(smc.SmcError, match=name):
        Method.preset("da", **{name: value})


def test_a_setting_that_the_kernel_ignores_is_refused():
    with pytest.raises(smc.SmcError, match="no effect"):
        Method(tuning_rule="gamma")
