"""Checkpoints, through `sample`."""

import shutil
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.run.checkpoints.data_digest import data_digest
from smcdar_jax.run.checkpoints.file import CheckpointFile
from tests.monte_carlo import assert_within_error

TARGET = targets.skewed()
SAMPLES = Path(__file__).parent / "data"


def likelihood(params, data):
    return data * TARGET.function(params["x"])


def surrogate(params, data):
    return TARGET.surrogate(params["x"])


@cache
def model():
    return smc.Model({"x": TARGET.prior}, likelihood, surrogate, np.array(1.0))


def run(path, method="auto", subject=None, **options):
    options = {"num_particles": 300, "progress": False} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run stopped at")
        return smc.sample(subject or model(), method=method, checkpoint=path, **options)


def assert_same(first, second):
    np.testing.assert_array_equal(first.samples["x"], second.samples["x"])
    for name in ("log_evidence", "log_evidence_se", "stages", "num_full_evaluations"):
        assert getattr(first, name) == getattr(second, name)
    assert first.num_surrogate_evaluations == second.num_surrogate_evaluations


@pytest.mark.parametrize("method", ["auto", "mh", "da+t+sfa"])
def test_growing_budgets_end_in_the_uninterrupted_result(method, tmp_path):
    whole, path = run(None, method), tmp_path / "run.checkpoint"
    for budget in np.linspace(1, whole.num_full_evaluations - 1, 6).astype(int):
        assert run(path, method, max_evaluations=budget).status == "budget_exhausted"
    assert_same(run(path, method), whole)
    saved = path.read_bytes()
    assert_same(run(path, method, max_evaluations=1), whole)
    assert path.read_bytes() == saved


@pytest.mark.parametrize(
    "holding",
    [
        lambda x: xr.Dataset({"x": ("n", x)}),
        lambda x: [xr.Dataset({"a": ("n", [1.0])}), x],
        lambda x: {"inner": {1: "one", "x": x}},
    ],
    ids=["in a Dataset", "after a Dataset", "under keys that do not sort"],
)
def test_a_change_shows_in_the_digest_wherever_it_is(holding):
    first, same, other = (data_digest(holding(np.array([1.0, last]))) for last in (2, 2, 3))
    assert first == same != other


def test_the_digest_is_that_of_format_1():
    data = {"a": 3, "b": ["text", np.arange(4.0).reshape(2, 2)], "c": 0.5}
    assert data_digest(data) == "64c6a2e70f73c307524727f41abdf153b964f599f44908dddf05a71e472f5628"


@pytest.mark.parametrize("budget", [150, 250, None])
def test_a_different_run_is_refused_with_the_reason(budget, tmp_path):
    path = tmp_path / "run.checkpoint"
    run(path, "mh", num_particles=100, max_evaluations=budget)
    saved, prior, data = path.read_bytes(), {"x": TARGET.prior}, np.array(1.0)
    other_prior = {"x": dist.Gamma(1.0, 0.4).expand([3])}
    for options, reason in [
        ({"seed": 1}, "seed=0, not 1"),
        ({"num_particles": 101}, "num_particles=100"),
        ({"method": smc.Method.preset("mh", max_cycles=9)}, "max_cycles"),
        ({"subject": model().with_data(np.array(1.1))}, "data are different"),
        ({"subject": smc.Model(other_prior, likelihood, surrogate, data)}, "its prior was"),
        ({"subject": smc.Model(prior, lambda p, d: likelihood(p, d) + 1e-6, None, data)}, "likel"),
    ]:
        with pytest.raises(smc.SmcError, match=reason):
            run(path, **{"method": "mh", "num_particles": 100} | options)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["auto", "da+t+sfa", "finished"])
def test_stored_checkpoints_resume(name, version, tmp_path):
    path = shutil.copy(SAMPLES / f"{name}_format_{version}.checkpoint", tmp_path)
    method = "auto" if name == "finished" else name
    stored = run(path, method, num_particles=200, max_evaluations=1)
    assert stored.stages
    result = run(path, method, num_particles=200)
    assert result.status == "complete"
    assert result.stages[: len(stored.stages)] == stored.stages
    assert_within_error(TARGET.errors(result.samples["x"])[:3], 200 / 4)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_finished_checkpoint_gives_its_result_unchanged(version, tmp_path):
    path = shutil.copy(SAMPLES / f"finished_format_{version}.checkpoint", tmp_path)
    stored, result = CheckpointFile(path).read(), run(path, num_particles=200)
    np.testing.assert_array_equal(result.samples["x"], stored.arrays["result.parameter_0"])
    assert result.log_evidence == stored.meta["result"]["log_evidence"]
    assert CheckpointFile(path).read().version == version


@pytest.mark.parametrize(
    ("version", "count", "history"),
    [
        (1, "ledger.num_full", "ledger.history_values"),
        (2, "account.num_full", "account.history.values"),
    ],
)
def test_an_unfinished_checkpoint_of_an_earlier_method_keeps_every_evaluation(
    version, count, history, tmp_path
):
    path = shutil.copy(SAMPLES / f"auto_format_{version}.checkpoint", tmp_path)
    old = CheckpointFile(path).read()
    journal = [value for entry in old.journal for value in entry.get("values", ())]
    for _ in range(2):  # the second time, nothing may be counted again
        part = run(path, num_particles=200, max_evaluations=1)
        assert part.num_full_evaluations == old.meta["scalars"][count] + len(journal)
    kept = run(path, num_particles=200).evaluations.log_likelihood
    assert journal and {*old.arrays[history], *journal} <= set(kept)


def test_a_run_that_moves_particles_resumes_exactly(tmp_path):
    method, path = smc.Method(surrogate_temperature=0, working_particles=64), tmp_path / "run"
    whole = run(None, method)
    for share in (0.3, 0.6, 0.9):
        budget = int(share * whole.num_full_evaluations)
        assert run(path, method, max_evaluations=budget).status == "budget_exhausted"
    assert_same(run(path, method), whole)


class Interrupted:
    """A black box that counts its calls, and can stop the run at one."""

    def __init__(self, stop=None, offset=0.0):
        self.calls, self.stop, self.offset = 0, stop, offset

    def __call__(self, params):
        self.calls += 1
        if self.calls == self.stop:
            raise KeyboardInterrupt
        return self.offset - 20 * np.sum((params["x"] - 1) ** 2)

    def run(self, path, method="auto"):
        return run(path, method, smc.Model({"x": TARGET.prior}, smc.BlackBox(self)))


def interrupt_and_move_the_journal(path, method, factor):
    """Returns the uninterrupted result, and the number of calls that are still due."""
    whole = Interrupted().run(None, method)
    with pytest.raises(KeyboardInterrupt):
        Interrupted(stop=whole.num_full_evaluations - 30).run(path, method)
    with CheckpointFile(path) as file:
        snapshot = file.read()
        file.write(snapshot.meta | {"machine": "another"}, snapshot.arrays)
        for entry in snapshot.journal:
            file.append(
                {k: v * factor if k in ("batch", "position") else v for k, v in entry.items()}
            )
    assert sum(len(entry.get("failed", ())) for entry in snapshot.journal) > 200
    return whole, 31 + 2  # with the check of the function


@pytest.mark.parametrize("method", ["auto", "mh"])
def test_a_journal_from_a_cpu_that_rounds_otherwise_is_replayed(method, tmp_path):
    whole, due = interrupt_and_move_the_journal(tmp_path / "run", method, 1 + 1e-13)
    box = Interrupted(offset=1e-7)  # as an adaptive solver might differ there
    resumed = box.run(tmp_path / "run", method)
    assert (box.calls, resumed.num_full_evaluations) == (due, whole.num_full_evaluations)
    np.testing.assert_allclose(resumed.samples["x"], whole.samples["x"])


@pytest.mark.parametrize("method", ["auto", "mh"])
def test_a_journal_that_the_stage_does_not_follow_is_still_counted_and_kept(method, tmp_path):
    whole, due = interrupt_and_move_the_journal(path := tmp_path / "run", method, 1 + 1e-4)
    paid = {
        value for entry in CheckpointFile(path).read().journal for value in entry.get("values", ())
    }
    resumed = (box := Interrupted()).run(path, method)
    assert resumed.status == "complete"
    assert resumed.num_full_evaluations == whole.num_full_evaluations - due + box.calls
    assert paid <= set(resumed.evaluations.log_likelihood)
