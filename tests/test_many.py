"""`sample_many`."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import SamplingError
from smcdar_jax.evaluation.compiled import threads
from smcdar_jax.run.checkpoints.evaluations import read_evaluations
from smcdar_jax.run.many import stacks, together
from smcdar_jax.run.stage_loop import run_stages
from tests.monte_carlo import assert_unbiased, assert_within_error

PARTICLES = 400
COUNTS = [
    np.random.default_rng(seed).poisson(0.5 + seed / 8, 3).astype(float) for seed in range(40)
]


def poisson(params, counts):
    return jnp.sum(counts * jnp.log(params["rate"]) - params["rate"])


@cache
def model():
    return smc.Model({"rate": dist.Gamma(1.5, 0.2)}, poisson, data=COUNTS[0])


def many(datasets, method="mh", subject=None, **options):
    return smc.sample_many(subject or model(), datasets, PARTICLES, 7, method, False, **options)


def alone(data, index, method="mh", subject=None):
    return smc.sample((subject or model()).with_data(data), PARTICLES, 7 + index, method, False)


def assert_same(first, second):
    for name, draws in first.samples.items():
        np.testing.assert_allclose(draws, second.samples[name], rtol=1e-9)
    assert first.log_evidence == pytest.approx(second.log_evidence)
    assert (first.seed, first.num_full_evaluations) == (second.seed, second.num_full_evaluations)


def test_each_data_set_gets_its_own_skewed_posterior_and_evidence():
    errors = []
    for counts, result in zip(COUNTS, many(COUNTS), strict=True):
        shape, rate = 1.5 + counts.sum(), 0.2 + len(counts)
        exact = stats.gamma(shape, scale=1 / rate)
        levels = exact.cdf(result.samples["rate"])
        evidence = stats.gamma.logpdf(1, 1.5, scale=5) - len(counts) - exact.logpdf(1)
        tails = np.mean(levels < 0.05) - 0.05, np.mean(levels > 0.95) - 0.05
        errors.append([levels.mean() - 0.5, *tails, np.expm1(result.log_evidence - evidence)])
    assert_unbiased(errors)
    assert_within_error(12**0.5 * np.array(errors)[:, 0], PARTICLES / 4)


@pytest.mark.parametrize("method", ["mh", "auto"])
def test_results_are_those_of_a_loop_though_shapes_differ(method):
    datasets = [*COUNTS[:2], np.arange(5.0), np.ones(5)][: 4 if method == "mh" else 3]
    for index, result in enumerate(many(iter(datasets), method)):
        assert_same(result, alone(datasets[index], index, method))


def test_the_vectorised_launch_of_an_accelerator_gives_the_same(monkeypatch):
    expected = many(COUNTS[:3])
    monkeypatch.setattr(stacks, "platform", lambda: "gpu")
    monkeypatch.setattr("smcdar_jax.run.many.sampling._CPU_BATCH", 4)  # so that it is traced again
    for pair in zip(many(COUNTS[:3]), expected, strict=True):
        assert_same(*pair)


def test_more_data_sets_compile_nothing(compilations):
    many(COUNTS[:2])
    compilations.clear()
    many(COUNTS[:35])
    assert not compilations


@pytest.mark.long
def test_a_run_that_finds_modes_leaves_the_others_and_ends_as_it_would_alone():
    def two_peaks(params, gap):
        return -2000 * (abs(params["x"]) - gap) ** 2

    subject = smc.Model({"x": dist.Normal()}, two_peaks, data=0.0)
    results = many([0.0, 1.0], subject=subject)
    assert [result.stages[-1].num_modes for result in results] == [1, 2]
    assert_same(results[1], alone(1.0, 1, subject=subject))


def test_failures_lose_nothing_else(tmp_path):
    datasets = [COUNTS[0], np.full(3, np.nan), "not numbers", COUNTS[3]]
    with pytest.warns(smc.SmcWarning, match=r"2 of 4 data sets failed.*at 1, 2.*NaN at all"):
        results = many(datasets)
    assert [result.status for result in results] == ["complete", "failed", "failed", "complete"]
    assert_same(results[3], alone(COUNTS[3], 3))
    results[1].save(tmp_path / "failed.nc")
    failed = smc.load(tmp_path / "failed.nc")
    assert "FAILED" in str(failed) and np.isnan(failed.log_evidence)
    with pytest.warns(smc.SmcWarning, match="not the posterior: it failed"):
        assert np.isnan(failed.samples["rate"]).all()
    with pytest.raises(smc.SmcError, match="it failed"):
        smc.compare({"good": results[0], "bad": failed})


def test_a_failure_in_the_middle_of_a_batch_loses_nothing_else():
    def spiked(params, height):
        return jnp.where(abs(params["x"]) < 1e-4, height, -1e6 * params["x"] ** 2)

    subject = smc.Model({"x": dist.Normal()}, spiked, data=0.0)
    with pytest.warns(smc.SmcWarning, match=r"1 of 2 data sets failed.*\+inf at x="):
        results = many([np.inf, -1e-3], subject=subject)
    assert results[1].status == "complete"
    assert results[0].num_full_evaluations >= PARTICLES


def test_a_launch_that_fails_costs_only_time(monkeypatch):
    expected, launch, calls = many(COUNTS[:2]), together._stage, []

    def out_of_memory(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            raise MemoryError("no room")
        return launch(*arguments, **options)

    monkeypatch.setattr(together, "_stage", out_of_memory)
    with pytest.warns(smc.SmcWarning, match="one by one.*MemoryError: no room"):
        results = many(COUNTS[:2])
    for pair in zip(results, expected, strict=True):
        assert_same(*pair)


def test_a_stuck_run_saves_its_evaluations(monkeypatch, tmp_path):
    def stuck_after_a_stage(run):
        for stage in run_stages(run):
            if run.parameters.model.data is COUNTS[1]:
                raise SamplingError("The particles are stuck.")
            yield stage

    monkeypatch.setattr("smcdar_jax.run.many.sampling.run_stages", stuck_after_a_stage)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.warns(smc.SmcWarning, match="1 of 2 data sets failed.*stuck.\\n.* saved in"):
        results = many(COUNTS[:2], "auto")
    saved = read_evaluations(next(tmp_path.glob("*/*.checkpoint")))
    assert 0 < len(saved) <= results[1].num_full_evaluations


def test_ctrl_c_ends_the_runs_on_other_threads(monkeypatch):
    begun, interrupted, stages = threading.Event(), threading.Event(), []

    def paused(run):
        for stage in run_stages(run):
            stages.append(stage)
            begun.set()
            interrupted.wait(60)
            yield stage

    def interrupt(fit, *_):
        futures.append(pool.submit(threads._as_task(fit), 0))
        begun.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr("smcdar_jax.run.many.sampling.run_stages", paused)
    monkeypatch.setattr("smcdar_jax.run.many.sampling.stream_blocks", interrupt)
    monkeypatch.setattr("smcdar_jax.run.many.sampling.num_threads", lambda: 2)
    with ThreadPoolExecutor(1) as pool:
        futures = []
        with pytest.raises(KeyboardInterrupt):
            many(COUNTS[:2], "auto")
        interrupted.set()
    assert len(stages) == 1 and futures[0].exception() is not None


def test_data_may_hold_a_key(tmp_path):
    def shifted(params, key):
        return -50 * (params["x"] - jax.random.uniform(key)) ** 2

    keys = [jax.random.key(seed) for seed in range(2)]
    subject, path = smc.Model({"x": dist.Normal()}, shifted, data=keys[0]), tmp_path / "run"
    options = {"num_particles": PARTICLES, "seed": 8, "method": "mh", "checkpoint": path}
    assert_same(many(keys, subject=subject)[1], smc.sample(subject.with_data(keys[1]), **options))
    with pytest.raises(smc.SmcError, match="different run"):
        smc.sample(subject, **options)


def test_a_limit_holds_for_each_run_and_warns_once(monkeypatch):
    monkeypatch.delattr("smcdar_jax.run.many.first_draws._draw")  # it evaluates before it counts
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = many(COUNTS[:3], max_evaluations=2 * PARTICLES)
    assert {(r.status, r.num_full_evaluations) for r in results} == {("budget_exhausted", 800)}
    assert [str(each.message)[:23] for each in caught] == ["3 of 3 data sets warned"]


def test_bad_arguments_raise():
    assert many([]) == []
    with pytest.raises(smc.SmcError, match=r"list\(datasets.values\(\)\)"):
        many({"a": COUNTS[0]})
    with pytest.raises(smc.SmcError, match="NaN at all"):
        many([np.full(3, np.nan)] * 2)


@pytest.mark.long
def test_several_devices_share_the_batches():
    script = """
from smcdar_jax.run.many import together
from tests.test_many import *
devices, original = set(), together._stage

def spy(*args, **options):
    found = original(*args, **options)
    devices.update(found[0].ancestors.devices())
    return found

together._stage = spy
results = many(COUNTS[:4])
assert_same(results[3], alone(COUNTS[3], 3))
print(len(devices))
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.strip() == b"2", done.stderr.decode()
