"""A `Study` whose runs are mislabelled, corrected, late, given up or left behind."""

import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.errors import CheckpointError, InputError
from smcdar_jax.run.checkpoints.evaluations import read_evaluations
from tests.monte_carlo import assert_within_error
from tests.test_study import (  # noqa: F401
    DESIGN,
    SETTINGS,
    assert_right,
    expected_warnings,
    model,
    outputs_at,
)


@pytest.fixture(scope="module")
def first_round(tmp_path_factory):
    folder = tmp_path_factory.mktemp("asked")
    smc.Study(model(), folder / "run", **SETTINGS).ask()
    return folder


@pytest.fixture
def study(first_round, tmp_path):
    shutil.copytree(first_round, tmp_path, dirs_exist_ok=True)
    return smc.Study(model(), tmp_path / "run", **SETTINGS)


def exact(points):
    return points.to_numpy() @ DESIGN.T


def finish(study):
    while (points := study.ask()) is not None:
        study.tell(points.index, exact(points))
    return study.result


SHUFFLED = [5, 2, 9, 3]
FORMS = {
    "index": lambda rows: pd.DataFrame(rows, SHUFFLED),
    "text index": lambda rows: pd.DataFrame(rows, [*map(str, SHUFFLED)]),
    "column": lambda rows: pd.DataFrame(rows).assign(ID=SHUFFLED),
    "columns out of order": lambda rows: pd.DataFrame(rows, SHUFFLED)[[2, 0, 1]],
    "a Series for each": lambda rows: dict(
        pd.DataFrame(rows, SHUFFLED).add_prefix("output[").add_suffix("]").iloc[:, ::-1].iterrows()
    ),
    "dict": lambda rows: dict(zip(SHUFFLED, rows, strict=True)),
    "xarray": lambda rows: xr.DataArray(rows, {"run": SHUFFLED}, ["run", "step"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_are_matched_by_their_labels(study, form):
    points, ids = study.ask(), sorted(SHUFFLED)
    assert study.tell(ids, FORMS[form](exact(points.loc[SHUFFLED]))) == 4
    np.testing.assert_array_equal(study.evaluations.kept.outputs, exact(points.loc[ids]))


def test_labels_that_could_mislead_are_refused(study):
    rows = exact(study.ask())[:3]
    for ids, table, cause in [
        ([2, 0, 1], pd.DataFrame(rows), "by their labels or by their order"),
        ([0, 1, 2], pd.DataFrame(rows, [2, 0, 1]), "ids or old row numbers"),
        ([4, 5, 6], pd.DataFrame(rows, [2, 0, 1]), "no row for 4"),
        ([4, 5, 6], pd.DataFrame(rows, [4, 5, 5]), "on two rows"),
        ([4, 5], {4: rows[0], 6: rows[1]}, "Only one of"),
    ]:
        with pytest.raises(InputError, match=cause):
            study.tell(ids, table)
    table = pd.DataFrame(rows).assign(run=[2, 0, 1])
    assert study.tell(table["run"], table[[0, 1, 2]]) == 3
    np.testing.assert_array_equal(study.evaluations.kept.outputs[2], rows[0])


def test_a_design_is_matched_by_its_labels():
    table = pd.DataFrame({"k": [1.0, 2, 3]}, ["run2", "run10", "run1"])
    outputs = pd.DataFrame(table.to_numpy() * [1, 10], table.index).sort_index()
    for pair in [(table, outputs), (each.reset_index(names="id") for each in (table, outputs))]:
        kept = smc.Evaluations(*pair).kept
        np.testing.assert_array_equal(kept.outputs[:, 1], 10 * kept.parameters["k"])
    kept = smc.Evaluations(table, log_likelihood=outputs[0]).kept
    np.testing.assert_array_equal(kept.log_likelihood, kept.parameters["k"])
    kept = smc.Evaluations(table, {"id": list(outputs.index), "y": outputs[1].to_numpy()}).kept
    np.testing.assert_array_equal(kept.outputs["y"], 10 * kept.parameters["k"])
    log = pd.DataFrame({"id": [2, 0, 1], "k": [1.0, 2, 3], "y": [10.0, 20, 30]}).sort_values("id")
    kept = smc.Evaluations(log[["id", "k"]], log[["y"]]).kept
    np.testing.assert_array_equal(kept.outputs["y"], 10 * kept.parameters["k"])
    with pytest.raises(InputError, match="no row for 'run10'"):
        smc.Evaluations(table, outputs.rename({"run10": "run11"}))


@pytest.mark.parametrize(
    "failed",
    [
        [2],
        [0, 0, 1, 0],
        np.array([0.0, 0, 1, 0]),
        {2},
        pd.Series([1, 0, 0, 0], pd.Index([2, 3, 0, 1], name="id")),
        {3: False, 2: True, 1: False, 0: False},
    ],
)
def test_failed_takes_ids_or_flags(study, failed):
    study.tell(range(4), np.ones((4, 3)), failed)
    assert np.isnan(study.evaluations.kept.outputs[:, 0]).tolist() == [False, False, True, False]


def test_flags_that_could_be_ids_are_refused(study):
    for arguments, cause in [
        (([0, 1], np.ones((2, 3)), [0, 1]), "ids or exit codes"),
        (([4, 5, 6], np.ones((3, 3)), [0, 137, 0]), "ids or exit codes"),
        (([], None, None, [False, True]), "give_up must be whole numbers"),
        (([], None, None, [0, 1, 0]), "not a flag"),
    ]:
        with pytest.raises(InputError, match=cause):
            study.tell(*arguments)


def test_a_first_nan_or_lone_number_does_not_fix_the_shape(study):
    rows = exact(study.ask())
    study.tell(0, np.nan)
    study.tell(1, 0.5)
    with pytest.warns(smc.SmcWarning, match=r"ids \[1\] had another shape"):
        assert study.tell([2, 3], [rows[2], np.nan]) == 2
    assert list(study.pending.index[:2]) == [1, 4]
    assert study.tell([0], np.full((1, 3), np.nan)) == 0


def test_a_correction_before_the_next_ask_changes_nothing_else(study, first_round, tmp_path):
    other = smc.Study(model(), shutil.copytree(first_round, tmp_path / "other") / "run", **SETTINGS)
    points = study.ask()
    other.tell(points.index, exact(points))
    study.tell(points.index[:-2], 2 * exact(points)[:-2], give_up=points.index[-2:])
    with pytest.raises(InputError, match="replace=True"):
        study.tell(points.index, exact(points))
    assert study.tell(points.index, exact(points), replace=True) == len(points)
    pd.testing.assert_frame_equal(study.ask(), other.ask())


def test_a_correction_after_the_end_gives_the_right_posterior(study):
    while (points := study.ask()) is not None:
        study.tell(points.index, exact(points) + 1)
    wrong, asked = study.result, study.asked
    study.tell(asked.index, exact(asked), replace=True)
    assert_right(result := finish(study))
    assert abs(wrong.samples["b"][:, 0].mean() - result.samples["b"][:, 0].mean()) > 0.5
    assert result.num_reused_evaluations == len(asked)
    assert len(study.asked) - len(asked) <= SETTINGS["budget"] / 2


def test_late_runs_are_learnt_from(study):
    points = study.ask()
    study.tell(points.index[3:], exact(points)[3:], give_up=points.index[:3])
    second = study.ask()
    assert study.tell(points.index[:3], exact(points)[:3]) == 3
    pd.testing.assert_frame_equal(study.ask(), second)
    assert_right(result := finish(study))
    assert np.isin(study.asked["b[0]"], result.evaluations.parameters["b"][:, 0]).all()
    assert result.num_given_up == 0


def test_told_runs_count_when_the_run_takes_another_way(study, monkeypatch):
    """As it may on another kind of CPU, or in another release."""
    points = study.ask()
    study.tell(points.index, exact(points))
    monkeypatch.setattr("smcdar_jax.run.checkpoints.saving.STATE_VERSION", 99)
    monkeypatch.setattr("smcdar_jax.run.checkpoints.recorder.STATE_VERSION", 99)
    monkeypatch.setattr("smcdar_jax.run.sampling.run_stages", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        study.ask()
    assert len(read_evaluations(study.checkpoint)) == len(points)


def test_without_its_checkpoint_a_study_neither_replays_nor_destroys_its_runs(study):
    points = study.ask()
    study.tell(points.index[1:], exact(points)[1:])
    study.checkpoint.unlink()
    with pytest.raises(CheckpointError, match=r"run\.runs still has the 31 runs"):
        smc.Study(model(), study.checkpoint, **SETTINGS).ask()
    np.testing.assert_array_equal(study.evaluations.kept.outputs, exact(points)[1:])


def test_without_its_folder_a_study_does_not_number_its_runs_again(study):
    folder = Path(f"{study.checkpoint}.runs")
    shutil.copy(folder / "asked-1.npz", folder / "asked-1 (copy).npz")
    assert len(study.ask()) == 32
    shutil.rmtree(folder)
    with pytest.raises(CheckpointError, match="its folder of runs"):
        smc.Study(model(), study.checkpoint, **SETTINGS).ask()
    assert not folder.exists()


def test_runs_that_come_after_the_end_are_pointed_out(tmp_path):
    study = smc.Study(model(), tmp_path / "run", num_particles=100, round_size=128)
    while (points := study.ask()) is not None:
        study.tell(points.index[8:], exact(points)[8:], give_up=points.index[:8])
        last = points
    study.tell(last.index, exact(last))
    with pytest.warns(smc.SmcWarning, match="before 8 late runs came"):
        assert study.result.given_up_share > 0


def test_a_study_of_format_2_opens(tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / "study_format_2.runs", tmp_path / "run.runs")
    study = smc.Study(model(), tmp_path / "run", **SETTINGS)
    told = study.evaluations.kept.outputs
    np.testing.assert_array_equal(told[:4], [[7, 8, 9], [np.nan] * 3, [np.nan] * 3, [4, 5, 6]])
    assert (len(told), len(study.pending)) == (31, len(study.asked) - 32)


def test_a_large_round_is_whole_from_the_first(tmp_path):
    assert len(smc.Study(model(), tmp_path / "run", budget=3000, round_size=600).ask()) == 600


def two_modes(tmp_path, is_slow, **settings):
    """The outputs are no polynomial, so the stand-in cannot be exact."""
    prior = {"a": dist.Uniform(-2, 2), "b": dist.Uniform(-1, 1)}
    subject = smc.Model.from_forward(
        prior, None, lambda p, o: dist.Normal(o, 0.02).log_prob(0).sum()
    )
    study = smc.Study(subject, tmp_path / "run", num_particles=400, round_size=128, **settings)
    while (points := study.ask()) is not None:
        slow = is_slow(points).to_numpy()
        outputs = np.stack([np.cos(points.a) - 0.5, np.sinh(points.b)], axis=-1)
        study.tell(points.index[~slow], outputs[~slow], give_up=points.index[slow])
    return study.result


@pytest.mark.long
@pytest.mark.parametrize("budget", [None, 640])
def test_a_mode_whose_runs_are_all_given_up_is_kept_and_named(tmp_path, budget):
    with pytest.warns(smc.SmcWarning, match="Runs were given up throughout a part"):
        result = two_modes(tmp_path, lambda at: abs(at.a - np.pi / 3) < 0.12, budget=budget)
    share = np.mean(result.samples["a"] > 0)
    assert_within_error((share - 0.5) / 0.5, 400)
    assert result.given_up_share == pytest.approx(share, abs=0.02)
    assert f"{result.given_up_share:.1%} of the samples rest on the emulator" in str(result)


@pytest.mark.long
def test_a_slow_region_that_cannot_fit_is_no_cause_to_warn(tmp_path):
    result = two_modes(tmp_path, lambda at: at.b > 0.7)
    a = np.linspace(-2, 2, 4001)
    evidence = special.logsumexp(stats.norm.logpdf(np.cos(a), 0.5, 0.02)) - np.log(2 * len(a))
    assert_within_error((result.log_evidence - evidence) / result.log_evidence_se, 1)
    assert result.num_given_up > 0 == result.given_up_share
