"""Budgets and settings send a run by different ways, and each must end at the right answer."""

import warnings
from functools import cache

import numpy as np
import pytest

import smcdar_jax as smc
from benchmarks import targets
from tests import decay
from tests.test_auto import assert_right
from tests.test_resuming import TARGET as SKEWED
from tests.test_resuming import model as with_surrogate

NORMAL = targets.gaussian(2)
normal_model = cache(NORMAL.model)


def run(model, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run stopped at|The search had not settled")
        result = smc.sample(model, 300, progress=False, **options)
    assert result.num_full_evaluations <= options.get("budget", np.inf)
    return result


@pytest.mark.parametrize(
    ("model", "options", "target"),
    [
        (normal_model, {"method": smc.Method(surrogate_temperature=0)}, NORMAL),
        (
            with_surrogate,
            {"method": smc.Method(surrogate_temperature=0.2)},
            SKEWED,
        ),
    ],
)
def test_real_particles_take_over_where_they_are_told_to(model, options, target):
    result = run(model(), **options)
    assert_right(target, result, 150)
    assert result.num_full_evaluations > 4 * 300  # confirmed draws take about one each


def test_a_sharp_peak_takes_no_long_ladder_of_temperatures():
    target = targets.gaussian(2, sd=0.001)
    result = run(target.model())
    assert_right(target, result, 150)
    assert len(result.stages) <= 2


@pytest.mark.parametrize(("budget", "round_size"), [(60, None), (192, 32), (384, 64)])
def test_a_forward_model_is_right_within_its_budget_and_its_rounds(budget, round_size):
    result = run(decay.model(), budget=budget, round_size=round_size)
    decay.assert_right(result)
    if round_size:
        assert result.num_rounds <= budget / round_size
        assert result.stages[-1].num_full_evaluations >= 2 * round_size  # at the posterior


@pytest.mark.parametrize(
    ("limit", "status"), [(None, "emulated"), (45, "budget_exhausted")], ids=["ended", "stopped"]
)
def test_a_run_that_followed_its_surrogate_goes_on_with_no_budget(limit, status, tmp_path):
    path = tmp_path / "run"
    first = run(with_surrogate(), budget=200, max_evaluations=limit, checkpoint=path)
    assert first.status == status
    second = run(with_surrogate(), checkpoint=path)
    assert_right(SKEWED, second, 150)
    assert second.stages[: len(first.stages)] == first.stages


@pytest.mark.parametrize("budget", [330, 400, 470])
@pytest.mark.long
def test_a_cheap_models_tests_do_not_take_a_run_past_its_budget(budget):
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        result = smc.sample(with_surrogate(), 50, budget=budget, cost_ratio=100, progress=False)
    assert result.num_full_evaluations <= budget


@pytest.mark.long
def test_particles_that_run_out_of_budget_still_end_at_the_posterior():
    method = smc.Method(surrogate_temperature=0, working_particles=20, moved_share=0.999)
    assert_right(NORMAL, run(normal_model(), method=method, budget=3000), 150)
