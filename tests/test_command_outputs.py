"""Old, short and misshapen outputs of a `Command`."""

import os
import warnings
from contextlib import closing

import h5py
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import smcdar_jax as smc
from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation.workers.command import CommandFailed
from smcdar_jax.evaluation.workers.leftovers import Leftovers
from smcdar_jax.modelling.evaluators import Evaluators
from tests.commands import posix_only, read

pytestmark = posix_only
X = {"x": 2.0}


def with_files(command, files, script, **options):
    for name, text in files.items():
        (command.case / name).parent.mkdir(exist_ok=True)
        (command.case / name).write_text(text)
    return command(script, "{{x}}\n", **options)


def all_of(*patterns):
    return lambda folder: [
        float(np.loadtxt(path, ndmin=1)[-1])
        for each in patterns
        for path in sorted(folder.glob(each))
    ]


@pytest.fixture(params=["atime", "noatime"])
def _either_mount(request, monkeypatch):
    if request.param == "noatime":
        monkeypatch.setattr(Leftovers, "_records_access", lambda self: False)


@pytest.mark.usefixtures("_either_mount")
@pytest.mark.parametrize(
    ("old", "script"),
    [
        ("out.txt", "true"),
        ("out.txt", "cat out.txt"),
        ("sub/out.txt", "true"),
        ("out.txt", "echo 5 >> out.txt"),
        ("flux.txt", "echo 1 > head.txt || echo 2 > flux.txt"),
        ("head2.txt", "echo 1 > head.txt"),
    ],
)
def test_an_old_file_is_not_read_as_an_output(command, old, script):
    def reader(folder):
        return [np.loadtxt(folder / name) for name in [old] + ["head.txt"] * ("head" in script)]

    with pytest.raises(CommandFailed, match=f"{old}.*outputs="):
        with_files(command, {old: "9\n"}, script, read=reader)(X)
    assert [path.read_text()[0] for path in command.scratch.rglob(old)] == ["9"]
    assert (command.case / old).read_text() == "9\n"


def test_nor_is_one_that_a_glob_finds_or_that_is_renamed_or_opened_from_c(command):
    with pytest.raises(CommandFailed, match=r"did not write old\.dat"):
        with_files(command, {"old.dat": "9\n"}, "echo 1 > new.dat", read=all_of("*.dat"))(X)
    with pytest.raises(CommandFailed, match=r"did not write out\.txt"):
        with_files(command, {}, "mv old.dat out.txt")(X)
    with h5py.File(command.case / "out.h5", "w") as file:
        file["y"] = 9.0
    with pytest.raises(CommandFailed, match=r"did not write out\.h5"):
        with_files(command, {}, "true", read=lambda f: h5py.File(f / "out.h5")["y"][()])(X)


@pytest.mark.usefixtures("_either_mount")
def test_the_same_bytes_written_again_are_fresh_and_a_log_may_grow(command):
    box = with_files(command, {"out.txt": "9\n", "log": "a"}, "echo 9 > out.txt; echo b >> log")
    assert box(X) == 9


def test_read_may_open_the_inputs_of_the_copy(command):
    reader = all_of("out.txt", "mesh.txt", "times.txt", "input.txt")
    files = {"mesh.txt": "3\n", "times.txt": "4\n", "out.txt": "9\n"}
    assert with_files(command, files, "cat mesh.txt > out.txt", read=reader)(X) == [3, 3, 4, 2]


def test_declared_outputs_are_left_out_of_the_copy_and_must_be_written(command):
    files = {"out.txt": "9\n", "sub/a1.dat": "9\n", "sub/a2.dat": "9\n", "flux.cfg": "4\n"}
    options = {"outputs": ["*.txt", "**/a?.dat"], "read": all_of("out.txt", "sub/*", "*.cfg")}
    script = "cat input.txt >> out.txt; echo 1 >> sub/a1.dat"
    assert with_files(command, files, script, **options)(X) == [2, 1, 4]
    for script, missing in [("echo 1 > out.txt", r"\*\*/a"), ("echo 1 > sub/a1.dat", r"\*\.txt")]:
        with pytest.raises(CommandFailed, match=f"did not write {missing}"):
            with_files(command, {}, script, **options)(X)


def outputs(box, values, misfit=lambda params, output: 0.0, reject=True):
    """And the message of the first failure."""
    model = smc.Model.from_forward({"x": dist.Normal()}, box, misfit)
    with closing(Evaluators(model, reject_errors=reject)) as opened:
        evaluator = opened.forward(0, 1)
        return evaluator(np.array(values, float)[:, None]), evaluator.first_failure


def test_a_file_that_other_runs_write_is_an_output_however_it_is_named(command):
    script = 'echo 1 > out.txt; a=fl; grep -q - input.txt || echo 2 > "$a"ux.txt'
    box = with_files(command, {"flux.txt": "9\n"}, script, read=all_of("out.txt", "flux.txt"))

    def misfit(params, output):
        return output @ np.ones(2)

    values, failure = outputs(box, [1, -1], misfit)
    np.testing.assert_array_equal(values, [[1, 2], [np.nan] * 2])
    assert "did not write flux.txt" in failure
    with pytest.raises(ModelError, match=r"wrote flux\.txt, which an earlier run did not"):
        outputs(box, [-1, 1], misfit)


def test_an_old_file_that_fails_a_whole_first_round_is_an_error_even_when_rejecting(command):
    with pytest.raises(ModelError, match=r"(?s)did not write out\.txt.*No run gave"):
        outputs(with_files(command, {"out.txt": "9\n"}, "true"), [1, 2])


LINES = "echo diverged >&2; seq $(cat input.txt) > out.txt"
DATA = np.arange(5.0)
READERS = {
    "array": (read, lambda p, y: -((y - DATA) ** 2).sum()),
    "any length": (read, lambda p, y: y.sum()),
    "black box": (read, smc.BlackBox(lambda p, y: -((y - DATA) ** 2).sum())),
    "dict": (lambda f: {"y": read(f)}, lambda p, y: -((y["y"] - DATA) ** 2).sum()),
    "table": (
        lambda f: pd.read_csv(f / "out.txt", names=["y"]),
        lambda p, y: -((y["y"] - DATA) ** 2).sum(),
    ),
}


@pytest.mark.parametrize(("kind", "workers"), [*((kind, 1) for kind in READERS), ("array", 2)])
@pytest.mark.filterwarnings("ignore:loadtxt")
def test_a_short_output_is_a_failed_call_even_if_it_is_the_first(command, kind, workers):
    reader, misfit = READERS[kind]
    lengths = np.array([1, 3, 0, 5, 5, 5, 5, 5, 5, 5, 7, 2, 5])
    box = command(LINES, "{{x:d}}", read=reader, workers=workers)
    values, failure = outputs(box, lengths, misfit)
    np.testing.assert_array_equal(values, np.where(lengths[:, None] == 5, DATA + 1, np.nan))
    assert "is kept as" in failure and "diverged" in failure
    kept = sorted(int(path.read_text()) for path in command.scratch.rglob("input.txt"))
    assert kept == [0, 1, 2, 3, 7]


def test_one_line_of_a_table_is_not_broadcast_against_the_data(command):
    def misfit(params, output):
        with jax.numpy_rank_promotion("allow"):  # as it is outside these tests
            return -((output - np.ones((3, 2))) ** 2).sum()

    values, _ = outputs(
        command("yes 1 2 | head -n $(cat input.txt) > out.txt", "{{x:d}}"), [1, 1, 3], misfit
    )
    np.testing.assert_array_equal(values, [[np.nan] * 6, [np.nan] * 6, [1, 2] * 3])


def test_a_run_whose_shape_the_misfit_confirms_is_reported_before_the_next(command, tmp_path):
    log, seen = tmp_path / "log", []
    box = command(f"echo >> {log}; seq 5 > out.txt", "{{x}}")
    model = smc.Model.from_forward({"x": dist.Normal()}, box, READERS["array"][1])
    with closing(Evaluators(model)) as opened:
        opened.forward(0, 1)(np.zeros((3, 1)), lambda *_: seen.append(log.stat().st_size))
    assert seen == [1, 2, 3]


@pytest.mark.parametrize("lengths", [[1, 5], [3, 5], [5, 4]])
def test_a_short_output_stops_the_run_by_default(command, lengths):
    with pytest.raises(LikelihoodError, match=rf"(?s)x={min(lengths)}.*is kept as.*diverged"):
        outputs(command(LINES, "{{x:d}}"), lengths, READERS["array"][1], reject=False)


def test_a_short_output_is_retried_as_often_as_any_other_failure(command, tmp_path):
    log = tmp_path / "log"
    script = f"echo >> {log}; n=$(wc -l < {log}); test $n -ne 1 && seq $((n < 3 ? 3 : 5)) > out.txt"
    values, failure = outputs(command(script, "{{x}}", retries=2), [0], READERS["array"][1])
    assert (values.tolist(), failure) == ([[1, 2, 3, 4, 5]], None)
    assert not list(command.scratch.iterdir())
    log.unlink()
    with pytest.raises(LikelihoodError, match=r"shape \(3,\)"):
        outputs(command(script, "{{x}}", retries=1), [0], READERS["array"][1], reject=False)


def test_a_shape_that_was_settled_wrongly_or_never_fits_is_an_error_even_when_rejecting(command):
    with pytest.raises(ModelError, match="Those were short"):
        outputs(command(LINES, "{{x:d}}"), [1] * 8 + [5], READERS["array"][1])
    with pytest.raises(ModelError, match=r"(?s)misfit cannot take.*No run gave"):
        outputs(command(LINES, "{{x:d}}"), [3, 3], READERS["array"][1])


def test_a_misshapen_log_likelihood_is_counted_as_a_failed_call(command):
    box = command("grep -q - input.txt && echo 1 2 > out.txt || echo 0 > out.txt", "{{x}}")
    method = smc.Method.preset("mh", max_cycles=1)
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        result = smc.sample(
            smc.Model({"x": dist.Normal()}, box), 30, 0, method, False, on_error="reject"
        )
    assert result.samples["x"].min() > 0 and result.num_failed_evaluations > 0


@pytest.mark.parametrize("declared", [None, ["out.txt"]])
def test_an_old_file_that_a_wrapper_gathers_fails_the_call(command, declared):
    (command.case / "part.txt").write_text("1\n2\n3\n4\n5\n")
    script = "grep -q 7 input.txt || seq 2 6 > part.txt; cat part.txt > out.txt"
    box = command(script, "{{x:d}}", outputs=declared)
    values, failure = outputs(box, [1, 7], READERS["array"][1])
    np.testing.assert_array_equal(values, [[2, 3, 4, 5, 6], [np.nan] * 5])
    assert "did not write part.txt" in failure


def test_a_change_to_an_input_stops_the_run_and_one_to_another_file_does_not(command):
    for name in ("mesh.txt", "notes.txt"):
        (command.case / name).write_text("1\n2\n3\n4\n5\n")
    box = command("cat mesh.txt > out.txt", "{{x}}")
    model = smc.Model.from_forward({"x": dist.Normal()}, box, READERS["array"][1])
    with closing(Evaluators(model)) as opened:
        forward = opened.forward(0, 1)
        forward(np.zeros((1, 1)))
        os.utime(command.case / "notes.txt", (0, 0))
        forward(np.zeros((1, 1)))
        os.utime(command.case / "mesh.txt", (0, 0))
        with pytest.raises(ModelError, match=r"mesh\.txt, which has been changed"):
            forward(np.zeros((1, 1)))
