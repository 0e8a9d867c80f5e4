"""Warnings of faults that no model brings about on demand."""

import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto import doubts
from smcdar_jax.auto.confirm import emulated
from smcdar_jax.core.evidence import Estimate

BRIDGED = Estimate(-10.0, 0.01)


def ending(path, path_is_whole=True):
    return doubts.ending_of_particles(BRIDGED, Estimate(path, 0.2), path_is_whole, True, 0.0)


@pytest.mark.parametrize("gap", [-2.0, 2.0])
def test_estimates_that_disagree_either_way_widen_the_bar_and_warn(gap):
    evidence, allowance, (warning,) = ending(-10.0 + gap)[:3]
    assert evidence.value == -10.0
    assert evidence.standard_error > allowance == 1
    assert ("above" if gap > 0 else "below") in warning
    assert ending(-10.0 + gap / 10)[:3] == (BRIDGED, 0, [])


def test_a_path_that_missed_nearly_all_the_mass_warns_of_other_modes():
    assert ending(-12.0, path_is_whole=False)[:3] == (BRIDGED, 0, [])
    evidence, _, (warning,) = ending(-35.0, path_is_whole=False)[:3]
    assert evidence == BRIDGED
    assert "found late: it raised the log evidence by 25" in warning


@pytest.mark.long
def test_mass_that_came_in_with_the_last_fit_is_reported(monkeypatch):
    monkeypatch.setattr(emulated, "share_gained", lambda *_: 0.2)
    with pytest.warns(smc.SmcWarning, match="20% of the mass came in only with its last fit"):
        result = smc.sample(targets.gaussian(1).model(), budget=1500, progress=False)
    assert result.log_evidence_allowance >= 0.2


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        ((0.8, 0.0, True), "Pareto k is 0.80"),
        ((0.1, 0.03, True), "thin arm"),
        ((0.1, 0, False), "thin arm"),
    ],
)
def test_a_doubtful_sample_warns(sample, words):
    (warning,) = doubts.about_sample(*sample)
    assert words in warning
    assert not list(doubts.about_sample(0.6, 0.005, True))
