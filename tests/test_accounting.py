"""What the sampler reports about its cost is what the user's functions saw."""

from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.evaluation.account import Account, Usage
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.run import diagnostics

TARGET = targets.skewed()


class Watched:
    """A JAX function that records its traces, and each point at which it really runs."""

    def __init__(self, function):
        self.function, self.traces, self.points = function, 0, []

    def __call__(self, params):
        self.traces += 1
        x = params["x"]
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return self.function(jax.pure_callback(self.record, shape, x, vmap_method="expand_dims"))

    def record(self, x):
        self.points += [row.tobytes() for row in np.asarray(x).reshape(-1, 3)]
        return x


@pytest.mark.filterwarnings("ignore:Particles did not move")
@pytest.mark.parametrize("method", ["mh", "da", "da+t+sfa", "auto"])
def test_counts_match_executions(method):
    likelihood, surrogate = Watched(TARGET.function), Watched(TARGET.surrogate)
    model = smc.Model({"x": TARGET.prior}, likelihood, surrogate)
    result = smc.sample(model, 1000, method=method, progress=False)
    assert result.num_full_evaluations == len(likelihood.points)
    assert result.num_surrogate_evaluations == len(surrogate.points)
    assert result.num_full_evaluations == sum(s.num_full_evaluations for s in result.stages)
    # Only padding repeats a point.
    assert len(set(likelihood.points)) > 0.95 * len(likelihood.points)
    if method == "da":
        passed = sum(round(s.screen_acceptance * s.num_cycles * 1000) for s in result.stages)
        proposed = sum(s.num_cycles * 1000 for s in result.stages)
        assert len(set(likelihood.points)) == 1000 + passed < proposed / 2


@pytest.mark.parametrize("method", ["da+t+sfa", "auto"])
def test_compilation_does_not_grow_with_the_stages(method):
    compiled = Counter()

    def listen(event, seconds, **_):
        compiled[event.endswith("backend_compile_duration")] += 1

    traces = []

    def likelihood(params, sharpness):
        traces.append(1)
        return sharpness * TARGET.function(params["x"])

    def surrogate(params, sharpness):
        return sharpness * TARGET.function(1.0001 * params["x"])

    model = smc.Model({"x": TARGET.prior}, likelihood, surrogate, np.array(1.0))
    short = smc.sample(model, 1000, method=method, progress=False)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        long = smc.sample(model.with_data(np.array(1e4)), 1000, 1, method, progress=False)
        assert not compiled[True]
        jax.jit(lambda x: x + 1)(0)
        assert compiled[True], "the listener hears compilations"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(long.stages) > len(short.stages) + 3
    assert len(traces) <= 2


@pytest.mark.parametrize("method", ["da+t+sfa", "auto"])
def test_a_seed_fixes_the_result(method):
    model = TARGET.model()
    first, again, other = (smc.sample(model, 500, seed, method, False) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.samples["x"], again.samples["x"])
    assert first.log_evidence == again.log_evidence != other.log_evidence
    assert first.samples["x"].dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("budget", [1, 900])
def test_a_budget_is_kept_and_the_result_says_so(budget):
    with pytest.warns(smc.SmcWarning, match="not the posterior"):
        result = smc.sample(TARGET.model(), max_evaluations=budget, progress=False)
    assert result.status == "budget_exhausted"
    assert result.num_full_evaluations <= budget
    assert np.isnan(result.log_evidence)
    with pytest.warns(smc.SmcWarning, match="not the posterior"):
        assert result.samples["x"].shape == (2000, 3)


@pytest.mark.parametrize(("seconds", "warns"), [(0.5, False), (50.0, True)])
def test_a_cheap_model_that_cost_more_than_the_full_one_is_reported(seconds, warns, monkeypatch):
    monkeypatch.setattr(diagnostics, "_WASTED_SECONDS", 10.0)
    ledger = Ledger(None, None, describe=str)
    ledger.account = Account(
        num_full=100,
        num_surrogate=1000,
        likelihood=Usage(seconds / 5, 100),
        surrogate=Usage(seconds, 1000),
    )
    run = SimpleNamespace(context=SimpleNamespace(ledger=ledger, cost_ratio=1000.0))
    found = list(diagnostics.diagnose_evaluations(run))
    assert ["Pass cost_ratio=2." in message for message in found] == [True] * warns


@pytest.mark.filterwarnings("ignore:The run stopped at temperature")
def test_a_limit_in_the_middle_of_a_compiled_path_only_pauses_the_run(tmp_path):
    model = smc.Model({"x": dist.Normal().expand([3])}, lambda p: -(p["x"] ** 4).sum())
    options = {"num_particles": 200, "method": smc.Method(gradients=True), "progress": False}
    whole = smc.sample(model, **options)
    for limit in whole.num_full_evaluations - np.array([2500, 2200, 1900, 1600]):
        part = smc.sample(model, **options, checkpoint=tmp_path / "run", max_evaluations=int(limit))
        assert part.status == "budget_exhausted"
    resumed = smc.sample(model, **options, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.samples["x"], whole.samples["x"])
