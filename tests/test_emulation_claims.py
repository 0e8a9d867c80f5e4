"""What a result says of emulated draws and of its error bar must be so."""

import json
import math
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.results.records import EmulationTest
from tests.made_up_results import make_result
from tests.monte_carlo import assert_within_error


def run(model, **options):
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        return smc.sample(model, 300, progress=False, **options)


def test_an_emulator_that_is_far_off_leaves_the_evidence_unknown(tmp_path):
    result = run(targets.bent_tail().model(), budget=80)
    assert result.emulation_test.error > math.sqrt(math.log(result.emulation_test.size))
    assert result.log_evidence_se == math.inf
    assert "does not say how many evaluations" in result.diagnostics[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["log_evidence"] is None
    result.save(tmp_path / "run.nc")
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        pooled = smc.combine([result, smc.load(tmp_path / "run.nc")])
    assert "Log evidence: unknown" in result.summary()
    assert "Log evidence: unknown" in pooled.summary()
    comparison = smc.compare({"far": result, "other": make_result()})
    assert "far is unknown, so this is no ranking" in comparison.summary()
    assert all(math.isnan(row.probability) for row in comparison.rows)


def test_no_emulated_draw_is_a_point_that_was_seen_to_be_impossible():
    def holed(params):  # in stripes that no emulator will learn
        return -np.inf if params["x"] * 1e4 % 1 < 0.25 else -2 * params["x"] ** 2

    result = run(smc.Model({"x": dist.Normal()}, smc.BlackBox(holed)), budget=300)
    kept, test = result.evaluations, result.emulation_test
    assert not set(kept.parameters["x"][np.isinf(kept.log_likelihood)]) & set(result.samples["x"])
    assert_within_error((test.num_impossible / test.size - 0.25) / 0.433, test.size)
    assert f"impossible: {test.num_impossible} of the {test.size}" in " ".join(result.diagnostics)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_a_random_simulator_does_not_pass_on_an_emulator_of_its_average(seed):
    generator = np.random.default_rng(seed)
    # The simulator's own scatter widens the posterior by a fifth.
    box = smc.BlackBox(lambda p: p["x"] + 0.066 * generator.normal(size=1))
    model = smc.Model.from_forward({"x": dist.Normal()}, box, lambda _, o: -50 * o[0] ** 2)
    result = run(model, budget=200, seed=seed)
    assert not result.emulation_test.passed
    assert "The function is random" in result.diagnostics[0]


def test_a_passed_test_says_what_it_could_have_missed():
    test = EmulationTest(30, 0.1)
    assert (1 - test.unseen_share) ** 30 == pytest.approx(0.1)
    summary = make_result(status="emulated", emulation_test=test).summary()
    assert "could miss a fault in 7% of the draws" in " ".join(summary.split())


def test_the_allowance_for_bias_stands_apart_and_pooling_does_not_shrink_it():
    bar = {"log_evidence_se": 0.025, "log_evidence_allowance": 0.02}
    runs = [make_result(seed, **bar) for seed in range(9)]
    assert runs[0].log_evidence_mc_error == pytest.approx(0.015)
    assert "Monte Carlo error of 0.015 and an allowance of 0.02" in runs[0].summary()
    assert smc.combine(runs).log_evidence_se == pytest.approx(math.hypot(0.015 / 3, 0.02))
