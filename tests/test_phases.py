"""Whole runs take the phases that the table in docs/reference/auto.md gives."""

import re
import warnings
from itertools import groupby
from pathlib import Path
from typing import get_args

import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto.phases import PROGRESS_NAMES, Phases
from smcdar_jax.auto.state import Phase
from tests.test_learning import forward, normal_model
from tests.test_resuming import model as with_surrogate


@pytest.fixture
def taken(monkeypatch):
    names = []

    def recorded(name, phase):
        return lambda self: names.append(name) or phase(self)

    for name in PROGRESS_NAMES:
        monkeypatch.setattr(Phases, name, recorded(name, getattr(Phases, name)))

    def run(model, **options):
        names.clear()
        with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
            result = smc.sample(model, 300, progress=False, **options)
        assert result.num_full_evaluations <= options.get("budget", result.num_full_evaluations)
        return " ".join(name for name, _ in groupby(names))

    return run


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (normal_model, {}, "temper climb_after_tempering confirm"),
        (targets.gaussian(2, sd=0.001).model, {}, "learn confirm"),
        (with_surrogate, {}, "temper climb_after_tempering confirm"),
        (with_surrogate, {"budget": 200}, "follow_surrogate confirm emulate"),
        (forward, {"budget": 60}, "learn confirm emulate"),
        (normal_model, {"method": smc.Method(surrogate_temperature=0)}, "start_moving move"),
    ],
)
def test_the_usual_ways(model, options, expected, taken):
    assert taken(model(), **options) == f"search climb {expected}"


def test_a_small_budget_climbs_when_tempering_stalls_unless_rounds_are_too_large(monkeypatch):
    stage = Phases._stage
    monkeypatch.setattr(Phases, "_stage", lambda *given: stage(*given)._replace(has_passed=False))
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        alone, in_rounds = (
            smc.sample(forward(), 300, budget=192, round_size=size, progress=False)
            for size in (None, 32)
        )
    assert len(alone.optima) and alone.emulation_test.passed
    assert not len(in_rounds.optima) and in_rounds.num_rounds <= 192 / 32 + 2


def test_a_few_large_rounds_are_mostly_kept_for_the_posterior():
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        result = smc.sample(forward(), 300, budget=384, round_size=64, progress=False)
    spent = [stage.num_full_evaluations for stage in result.stages]
    assert 0 in spent and spent[-1] >= 2 * 64 and result.num_rounds <= 384 / 64


def test_a_tight_budget_does_not_temper_after_climbs_that_disagree(taken, monkeypatch):
    monkeypatch.setattr("smcdar_jax.auto.find.optima.MAX_DOUBT", 0.0)
    assert taken(forward(), budget=600).startswith("search climb learn confirm")
    assert taken(forward(), budget=3000).startswith("search climb temper")


def test_a_larger_budget_goes_on_from_an_emulator_that_passed(taken, tmp_path):
    taken(with_surrogate(), budget=200, checkpoint=tmp_path / "run")
    expected = "widen_search climb_after_tempering confirm"
    assert taken(with_surrogate(), checkpoint=tmp_path / "run") == expected


def test_a_run_that_follows_its_surrogate_can_be_resumed_with_no_budget(taken, tmp_path):
    path = tmp_path / "run"
    assert taken(with_surrogate(), budget=200, max_evaluations=45, checkpoint=path).endswith("gate")
    expected = "follow_surrogate temper climb_after_tempering confirm"
    assert taken(with_surrogate(), checkpoint=path) == expected


@pytest.mark.parametrize("budget", [330, 400, 470])
@pytest.mark.long
def test_a_cheap_models_tests_do_not_take_a_run_past_its_budget(budget):
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        result = smc.sample(with_surrogate(), 50, budget=budget, cost_ratio=100, progress=False)
    assert result.num_full_evaluations <= budget


@pytest.mark.long
def test_particles_that_run_out_of_budget_hand_back_for_good(taken):
    method = smc.Method(surrogate_temperature=0, working_particles=20, moved_share=0.999)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("smcdar_jax.auto.plan._LEAST_STEPS", 2)
        found = taken(normal_model(), method=method, budget=1000)
    assert re.fullmatch("search climb start_moving move learn confirm( emulate)?", found)


def test_the_manual_has_a_row_for_every_phase():
    text = (Path(__file__).parents[1] / "docs/reference/auto.md").read_text(encoding="utf-8")
    text = text[text.index("## The phases") : text.index("## Find")]
    rows = re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE)
    assert rows == [name for name in get_args(Phase) if name != "done"]
