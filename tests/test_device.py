"""What stays on the device, what is compiled once, and what is let go."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from benchmarks import targets
from benchmarks.speed.transfers import count_transfers
from smcdar_jax.evaluation.compiled import evaluator, program
from smcdar_jax.evaluation.compiled.fingerprint import fingerprint
from smcdar_jax.evaluation.compiled.staging import stage, vector
from smcdar_jax.modelling.evaluators import Evaluators
from smcdar_jax.run import assembly
from tests.monte_carlo import assert_within_error

TARGET = targets.skewed()


@pytest.mark.parametrize("method", ["mh", "da+t+sfa", "auto"])
def test_no_transfer_is_accidental(method):
    with jax.transfer_guard("disallow"):
        assert smc.sample(TARGET.model(), 300, 0, method, False).status == "complete"


def test_a_stage_of_mh_makes_the_same_few_transfers_however_many_cycles():
    short, long = (
        count_transfers(TARGET.model(), smc.Method.preset("mh", jump_threshold=jump), 300)
        for jump in (1.0, 20.0)
    )
    assert long.cycles > 5 * short.cycles
    assert (long.sent, long.fetched) == (short.sent, short.fetched) == (1, 1)


def test_a_compiled_stage_and_a_black_box_take_the_same_steps():
    def likelihood(x, xp):
        return xp.where(x > 0.45, np.nan, xp.where(x < 0.1, -1e300, -20 * (x - 0.3) ** 2))

    method, results = smc.Method.preset("mh", max_modes=1), []
    for function in (
        lambda p: likelihood(p["x"], jnp),
        smc.BlackBox(lambda p: likelihood(p["x"], np)),
    ):
        with pytest.warns(smc.SmcWarning, match="was NaN at"):
            results.append(
                smc.sample(smc.Model({"x": dist.Normal()}, function), 250, 0, method, False)
            )
    compiled, stepwise = results
    np.testing.assert_allclose(compiled.samples["x"], stepwise.samples["x"], rtol=1e-9)
    assert compiled.num_nan_evaluations == stepwise.num_nan_evaluations > 125
    assert (
        sum(stage.num_cycles for stage in compiled.stages) * 250 + 250
        == compiled.num_full_evaluations
    )


@pytest.mark.long
def test_auto_on_an_accelerator_sends_batches_whole_and_pads_little(monkeypatch):
    calls, call = [], evaluator.CompiledEvaluator.__call__

    def spy(self, positions, *rest):
        calls.extend(self._pieces(len(positions)))
        return call(self, positions, *rest)

    for module in (assembly, evaluator):
        monkeypatch.setattr(module, "platform", lambda: "gpu")
    monkeypatch.setattr(evaluator.CompiledEvaluator, "__call__", spy)
    result = smc.sample(TARGET.with_surrogate(None).model(), 2000, progress=False)
    assert max(size for _, size in calls) >= 1024
    assert sum(count for count, _ in calls) > 0.95 * result.num_full_evaluations
    assert_within_error(TARGET.errors(result.samples["x"]), 2000 / 2)


def fit(level, scale=2.0):
    observed = np.array([level, level + 0.5])
    prior = {"x": dist.TruncatedNormal(np.zeros(2), np.full(2, scale), low=-5.0)}
    model = smc.Model(prior, lambda p: -4 * jnp.sum((observed - p["x"][0]) ** 2))
    return smc.sample(model, 300, 0, "mh", False)


def test_a_new_model_of_the_same_form_compiles_nothing_and_uses_its_own_numbers(compilations):
    fit(0.0)
    compilations.clear()
    samples, precision = fit(1.0, 0.5).samples["x"][:, 0], 16 + 4
    assert not compilations
    assert_within_error((samples.mean() - 16 * 1.25 / precision) * precision**0.5, 300 / 4)


def test_functions_that_differ_in_any_way_do_not_share_code():
    def inner(values):
        return jax.jit(lambda x: x @ values)

    functions = [
        lambda x: x.sum() * 2.0,
        lambda x: x.sum() * 3.0,
        lambda x: x.sum() / 0.0,
        lambda x: x.sum() / -0.0,
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x.sum() ** 2,
        lambda x: x.sum() ** 3,
        lambda x: jax.pure_callback(np.sin, jax.typeof(x), x),
        lambda x: jax.pure_callback(np.cos, jax.typeof(x), x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + 1.0, x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + 2.0, x),
        inner(np.array([1.0, 2.0])),
        inner(np.array([1.0, 3.0])),
    ]

    def key(function):
        staged = stage(lambda x: [function(x)], vector(2))
        return fingerprint(staged.jaxpr), np.array(staged.constants).tobytes()

    assert len(set(map(key, functions))) == len(functions)
    assert all(key(function) == key(function) for function in functions)


def test_all_that_was_compiled_for_a_model_goes_with_it():
    def executables():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    def run(power):
        model = smc.Model({"x": dist.Normal(0.0, power)}, lambda p: -power * p["x"] ** 2)
        smc.sample(model, 100, 0, "mh", False)
        return model

    run(1.25)
    program._recent.clear()
    before, model = executables(), run(1.75)
    assert executables() > before
    del model
    program._recent.clear()
    assert executables() == before


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_large_function_inside_a_compiled_step_runs_in_chunks(has_gradient, x64):
    times = np.linspace(0, 1, 2**20)
    model = smc.Model(
        {"f": dist.Normal()}, lambda p: abs(jnp.fft.rfft(jnp.sin(p["f"] * times))).sum()
    )
    traced = Evaluators(model).scalar("likelihood", 8).traced

    def total(at, traced):
        return traced(at).sum()

    def bytes_for(count):
        step = jax.jit(jax.grad(total) if has_gradient else total)
        return (
            step.lower(np.zeros((count, 1)), traced).compile().memory_analysis().temp_size_in_bytes
        )

    assert bytes_for(2048) < 2 * bytes_for(16)
