"""`Study` and `Evaluations`: runs that are made elsewhere."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import CheckpointError, InputError, ModelError, SettingsError
from tests.monte_carlo import assert_within_error

PRIOR = {"b": dist.Normal(0, 2).expand([2]), "shift": dist.Normal(0, 0.1)}
DESIGN, OBSERVED = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([0.5, 1.4, 2.6])
SETTINGS = {"num_particles": 200, "budget": 128, "round_size": 32}
COVARIANCE = 4 * DESIGN @ DESIGN.T + 0.01 + 0.04 * np.eye(3)
GAIN = 4 * np.linalg.solve(COVARIANCE, DESIGN).T


def forward(params):
    if params["b"][0] > 2.5:
        raise RuntimeError("diverged")
    return np.array([params["b"][0] + step * params["b"][1] for step in range(3)])


def misfit(params, output):
    return dist.Normal(output + params["shift"], 0.2).log_prob(OBSERVED).sum()


@cache
def model(has_function=False):
    return smc.Model.from_forward(
        PRIOR, smc.BlackBox(forward) if has_function else None, misfit, ["b"]
    )


def outputs_at(points):
    return [None if row[0] > 2.5 else forward({"b": row}) for row in points.to_numpy()]


def assert_right(result):
    sds = np.diag(4 * np.eye(2) - 4 * GAIN @ DESIGN) ** 0.5
    assert_within_error(
        (result.samples["b"].mean(axis=0) - GAIN @ OBSERVED) / sds, result.num_particles / 2
    )
    gap = result.log_evidence - stats.multivariate_normal(cov=COVARIANCE).logpdf(OBSERVED)
    assert_within_error(gap / result.log_evidence_se, 1)


@pytest.fixture(autouse=True)
def expected_warnings():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The log-likelihood failed at|The search had not settled")
        yield


@pytest.fixture
def study(tmp_path):
    return smc.Study(model(), tmp_path / "run", **SETTINGS)


def test_told_in_pieces_and_reopened_it_gives_the_result_of_sample(tmp_path):
    def reopened():
        return smc.Study(model(), tmp_path / "run", **SETTINGS)

    generator = np.random.default_rng(0)
    while (points := reopened().ask()) is not None:
        shuffled = points.iloc[generator.permutation(len(points))]
        assert reopened().tell(shuffled.index[:1], outputs_at(shuffled[:1])) == 1
        if len(points) > 1:
            pd.testing.assert_frame_equal(reopened().ask(), points)
            assert set(reopened().pending.index) == set(shuffled.index[1:])
        assert reopened().tell(shuffled.index, outputs_at(shuffled)) == len(points) - 1
    ours = reopened().result
    theirs = smc.sample(model(True), progress=False, on_error="reject", **SETTINGS)
    np.testing.assert_array_equal(ours.samples["b"], theirs.samples["b"])
    for name in ("log_evidence", "num_full_evaluations", "num_failed_evaluations", "num_rounds"):
        assert getattr(ours, name) == getattr(theirs, name) != 0
    assert list(reopened().asked.columns) == ["b[0]", "b[1]"]


@pytest.mark.long
@pytest.mark.parametrize("budget", [200, None])
def test_runs_that_are_given_up_are_not_taken_for_impossible(tmp_path, budget):
    study = smc.Study(model(), tmp_path / "run", num_particles=400, budget=budget, round_size=32)
    while (points := study.ask()) is not None:
        is_slow = points.index % 5 == 4
        study.give_up(points.index[is_slow])
        study.tell(points.index[~is_slow], outputs_at(points[~is_slow]))
    assert_right(result := study.result)
    assert result.num_given_up == np.sum(study.asked.index % 5 == 4)
    if budget is None:
        assert_within_error((result.given_up_share - 0.2) / 0.4, 400)
    assert np.isfinite(
        result.evaluations.log_likelihood[result.evaluations.parameters["b"][:, 0] < 2.5]
    ).all()
    assert not (result.emulation_test and result.emulation_test.num_impossible)


@pytest.mark.long
def test_a_log_likelihood_of_a_vector_can_be_told(tmp_path):
    subject = smc.Model.from_transform(lambda u: 10 * u - 5, None, ["y", "x"])
    study = smc.Study(subject, tmp_path / "run", num_particles=200, round_size=128)
    while (points := study.ask()) is not None:
        study.tell(points.index, stats.norm.logpdf(points[["x", "y"]], [1, -1]).sum(axis=1))
    assert_within_error(
        [study.result.samples["x"].mean() - 1, study.result.samples["y"].mean() + 1], 100
    )


def test_what_is_refused_changes_nothing(study):
    with pytest.raises(InputError, match="call ask first"):
        study.tell([0], [np.ones(3)])
    size = len(study.ask())
    with pytest.raises(InputError, match=r"misfit cannot take outputs of shape \(4,\)"):
        study.tell([0], [np.ones(4)])
    study.tell(0, np.ones(3))
    for ids, outputs, cause in [
        ([1, size], np.ones((2, 3)), f"not asked for the id {size}"),
        ([1, 0], np.full((2, 3), 2.0), "told before, as 1.0 where it is now 2.0"),
        ([1, 1], [np.ones(3), np.zeros(3)], "told before"),
        ([1, 0], [np.ones(3), None], "with a value, and now as failed"),
        ([1], np.ones((1, 2)), r"earlier ones had shape \(3,\)"),
        ([1, 2], np.ones((3, 3)), "2 ids and 3 rows"),
        ([1.5], np.ones((1, 3)), "whole numbers"),
        ([1], [["a", "b", "c"]], "real numbers"),
    ]:
        with pytest.raises(InputError, match=cause):
            study.tell(ids, outputs)
    assert list(study.pending.index) == list(range(1, size))


def test_tells_at_once_all_count_and_a_torn_write_is_ignored(study):
    points = study.ask()
    Path(f"{study.checkpoint}.runs", ".smcdar-0.tmp").write_bytes(b"PK")  # as a kill leaves it

    def tell(number):
        own = smc.Study(model(), study.checkpoint, **SETTINGS)
        return own.tell([number], outputs_at(points.loc[[number]]))

    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(tell, [*points.index, *points.index])) == len(points)
    assert study.pending.empty


def test_a_study_of_format_1_opens_and_a_damaged_one_says_so(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parent / "data" / "study_format_1.runs", tmp_path / "run.runs"
    )
    study = smc.Study(model(), tmp_path / "run", **SETTINGS)
    assert list(study.pending.index) == list(range(4, len(study.ask())))
    assert study.tell([0, 1], [np.array([1.0, 2, 3]), np.array([4.0, 5, np.nan])]) == 0
    (folder / "told-1.npz").write_bytes(b"PK")
    with pytest.raises(CheckpointError, match="is damaged"):
        smc.Study(model(), tmp_path / "run")
    (folder / "told-1.npz").unlink()
    with pytest.raises(CheckpointError, match="missing"):
        smc.Study(model(), tmp_path / "run")


def test_a_model_with_no_function_cannot_be_sampled():
    with pytest.raises(ModelError, match=r"smc\.Study"):
        smc.sample(model())


def design(low=-4.0, high=2.5):
    table = pd.DataFrame(
        low + (high - low) * stats.qmc.LatinHypercube(2, rng=0).random(100),
        columns=["b[0]", "b[1]"],
    )
    return table.round(6), np.round(table.to_numpy() @ DESIGN.T, 6)


@pytest.mark.parametrize(
    "ends", [(-4.0, 2.5), (-4.0, -3.0)], ids=["wide", "far from the posterior"]
)
def test_a_design_is_learnt_from_and_biases_nothing(ends):
    table, outputs = design(*ends)
    runs = smc.Evaluations(table[["b[1]", "b[0]"]], outputs=outputs)
    result = smc.sample(model(True), 400, progress=False, reuse=runs, on_error="reject")
    assert_right(result)
    assert result.num_reused_evaluations == 100
    assert (result.search_draws < 256) == (ends[1] > 0)


def test_a_design_of_another_function_or_form_is_refused():
    table, outputs = design()
    for runs, cause in [
        (smc.Evaluations(table, outputs=1.02 * outputs), "not of this function"),
        (smc.Evaluations(table, log_likelihood=outputs[:, 0]), "learns from outputs"),
        (smc.Evaluations({"c": table.to_numpy()}, outputs=outputs), "same parameters"),
    ]:
        with pytest.raises(SettingsError, match=cause):
            smc.sample(model(True), 200, progress=False, reuse=runs)
    for arguments, cause in [
        ((table,), "either outputs"),
        ((table, outputs[1:]), "100 rows"),
        ((outputs, outputs), "must have names"),
    ]:
        with pytest.raises(InputError, match=cause):
            smc.Evaluations(*arguments)


@pytest.mark.long
def test_a_study_learns_from_a_design_without_checking_it(tmp_path):
    table, outputs = design()
    study = smc.Study(model(), tmp_path / "run", reuse=smc.Evaluations(table, outputs), **SETTINGS)
    while (points := study.ask()) is not None:
        study.tell(points.index, outputs_at(points))
    assert_right(study.result)
    assert study.result.num_reused_evaluations == 100
