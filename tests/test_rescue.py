"""A run with no checkpoint that ends early is saved, and limits of size stop one at once."""

import re
import signal
from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from smcdar_jax.run.checkpoints.file import CheckpointFile

PRIOR = {"x": dist.Normal(0, 2)}
SETTINGS = {"num_particles": 200, "progress": False}


def model_that(fails, calls):
    def forward(params):
        calls.append(float(params["x"]))
        if len(calls) == 60:
            fails()
        return np.array([params["x"], np.sin(params["x"])])

    return smc.Model.from_forward(PRIOR, smc.BlackBox(forward), misfit)


def misfit(params, output):
    return dist.Normal(output, 0.2).log_prob(0.7).sum()


@cache
def uninterrupted():
    return smc.sample(model_that(lambda: None, []), budget=100, **SETTINGS)


@pytest.fixture(autouse=True)
def own_temporary_folder(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


@pytest.mark.parametrize(
    ("fails", "kind"),
    [
        (lambda: 1 / 0, smc.SmcError),
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda: signal.raise_signal(signal.SIGTERM), SystemExit),
    ],
)
def test_it_goes_on_from_the_file_that_is_named_and_pays_for_nothing_twice(fails, kind, capsys):
    calls = []
    model = model_that(fails, calls)
    with pytest.raises(kind) as caught:
        smc.sample(model, budget=100, **SETTINGS)
    said = str(caught.value) + capsys.readouterr().err
    path = re.search(r"saved in (\S+), with its 59 evaluations", said)[1]
    result = smc.sample(model, budget=100, checkpoint=path, **SETTINGS)
    np.testing.assert_array_equal(result.samples["x"], uninterrupted().samples["x"])
    assert len(calls) <= 100 + 1 + 2  # the call that failed, and the check on resuming


def test_the_file_serves_for_reuse_also_when_it_outgrows_memory(monkeypatch):
    for name in ("_IN_MEMORY", "_UNENCODED"):
        monkeypatch.setattr(f"smcdar_jax.run.checkpoints.rescue.{name}", 100)
    model = model_that(lambda: 1 / 0, [])
    with pytest.raises(smc.SmcError) as caught:
        smc.sample(model, budget=100, **SETTINGS)
    path = re.search(r"saved in (\S+),", str(caught.value))[1]
    assert smc.sample(model, budget=80, reuse=path, seed=1, **SETTINGS).num_reused_evaluations == 59


def test_nothing_is_left_by_a_run_that_ends_well_or_has_paid_nothing(tmp_path):
    smc.sample(model_that(lambda: None, []), budget=100, **SETTINGS)
    with pytest.raises(smc.SmcError):
        smc.sample(model_that(lambda: 1 / 0, [0] * 59), budget=100, **SETTINGS)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "call",
    [
        lambda model: smc.sample(model, 10**9),
        lambda model: smc.sample(model, round_size=10**9),
        lambda model: smc.sample(model, method=smc.Method(search_draws=10**9)),
        lambda model: smc.sample_many(model, [], 10**9),
        lambda model: smc.BlackBox(print, workers=10**6),
        lambda model: smc.Model({"x": dist.Normal().expand([10**5, 10**5])}, print),
        lambda model: smc.Model.from_transform(print, print, 10**10),
    ],
)
def test_a_size_past_its_limit_is_refused_before_the_model_runs(call):
    calls = []
    with pytest.raises(smc.SmcError, match=r"limit|to 1[,0]+, not"):
        call(model_that(print, calls))
    assert not calls


def test_a_model_that_is_down_on_resuming_is_not_taken_for_another(tmp_path):
    settings = {"budget": 100, "checkpoint": tmp_path / "run", **SETTINGS}
    with pytest.raises(smc.SmcError):
        smc.sample(model_that(lambda: 1 / 0, []), **settings)
    down = smc.Model.from_forward(PRIOR, smc.BlackBox(lambda params: open("no licence")), misfit)  # noqa: SIM115
    with pytest.raises(smc.SmcError, match=r"(?s)is sound.*no licence"):
        smc.sample(down, on_error="reject", **settings)


def test_compiled_stages_are_saved_once_they_have_taken_a_while(monkeypatch):
    monkeypatch.setattr("smcdar_jax.run.checkpoints.rescue._SECONDS_AT_RISK", -1)
    model = smc.Model(PRIOR, lambda params: -1e4 * (params["x"] - 1) ** 2)
    with pytest.raises(smc.SmcError, match="stalled") as caught:
        smc.sample(model, method=smc.Method.preset("mh", max_stages=2), **SETTINGS)
    path = re.search(r"saved in (\S+),", str(caught.value))[1]
    assert len(CheckpointFile(path).read().meta["stages"]) == 2
