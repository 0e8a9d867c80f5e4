"""`Command`, on real programs."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.errors import LikelihoodError, ModelError, SettingsError
from smcdar_jax.evaluation.workers.command import CommandFailed
from smcdar_jax.evaluation.workers.templates import filled

PRIOR = {
    "level": dist.Normal(),
    "rates": dist.Normal().expand([2]),
    "noise": dist.HalfNormal(),
    "n": 3,
}
POINT = {"level": 0.1, "rates": np.array([1 / 3, -2e-30]), "n": 3.0}
pytestmark = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")


def read(folder):
    return np.loadtxt(folder / "out.txt")


@pytest.fixture
def command(tmp_path):
    case, scratch = tmp_path / "the case; $HOME", tmp_path / "scratch"
    case.mkdir(), scratch.mkdir()

    def make(
        script="cat input.txt > out.txt", template="{{level}} {{rates[1]}}\n", more=(), **options
    ):
        (case / "solver").write_text(f"#!/bin/sh\n{script}\n")
        (case / "solver").chmod(0o755)
        (case / "input.txt").write_bytes(
            template if isinstance(template, bytes) else template.encode()
        )
        options = {"read": read, "scratch": scratch} | options
        return smc.Command(["./solver", *more], folder=case, templates=["input.txt"], **options)

    make.case, make.scratch = case, scratch
    return make


def model(box):
    return smc.Model.from_forward(
        PRIOR, box, lambda p, y: -((y - 1) ** 2).sum(), ["level", "rates", "n"]
    )


@given(st.floats(allow_nan=False))
def test_no_digit_is_lost(value):
    assert float(filled("{{ x }}", {"x": np.float64(value)})) == value


def test_formats_arrays_and_other_braces():
    params = {"m": np.arange(4.0).reshape(2, 2), "n": 3.0, "k": 0.25}
    text = "{{m[1,0]}} {{m[0][1]}} | {{m[1]}} | {{n:03d}} {{k:9.2e}} {{1, 2}, {3}} {k}"
    assert filled(text, params) == "2.0 1.0 | 2.0 3.0 | 003  2.50e-01 {{1, 2}, {3}} {k}"


def test_it_runs_in_a_copy_that_is_then_removed(command):
    box = command("cat input.txt > out.txt; echo spoilt > data.txt; echo spoilt > link.txt")
    (command.case / "data.txt").write_text("data")
    (command.case / "link.txt").symlink_to(command.case / "data.txt")
    before = {path: path.read_bytes() for path in command.case.iterdir()}
    assert box(POINT).tolist() == [0.1, -2e-30]
    assert {path: path.read_bytes() for path in command.case.iterdir()} == before
    assert not list(command.scratch.iterdir())


def test_arguments_stay_text_and_a_template_keeps_its_other_bytes(command):
    options = {
        "read": lambda f: ((f / "smcdar-stdout.txt").read_text(), (f / "input.txt").read_bytes())
    }
    box = command(
        'printf "%s|" "$@"', b"\xb5 = {{n:d}}\r\n", ["$(echo a); b *", "-x={{level}}"], **options
    )
    assert box(POINT) == ("$(echo a); b *|-x=0.1|", b"\xb5 = 3\r\n")


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 'mesh is tangled' >&2; exit 3", "exited with code 3.*mesh is tangled"),
        ("kill -9 $$", "ended by signal 9"),
        ("echo nonsense > out.txt", "could not be read .*ValueError"),
        ("true", "could not be read .*FileNotFoundError"),
    ],
)
def test_a_failed_call_says_why_and_keeps_its_folder_up_to_the_limit(command, script, cause):
    box = command(script, keep_failed=2)
    for fate in ("is kept as", "is kept as", "was removed"):
        with pytest.raises(CommandFailed, match=f"(?s){cause}") as caught:
            box(POINT)
        assert fate in str(caught.value)
    assert [path.read_text() for path in command.scratch.rglob("input.txt")] == ["0.1 -2e-30\n"] * 2


def test_a_timeout_ends_the_programs_children_too(command):
    box = command("sleep 500 & echo $! > child; wait", timeout=3)
    with pytest.raises(CommandFailed, match="within timeout=3 s") as caught:
        box(POINT)
    child = int(Path(re.search(r"kept as (.*?)\. It", str(caught.value))[1], "child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("a\n{{levle}}\n", r"input.txt, line 2, has \{\{levle\}\}.*level, rates, n"),
        ("{{noise}}", "add it to the prior and to any inputs="),
        ("{{rates[2]}}", r"rates has shape \(2,\)"),
        ("{{level:%.3f}}", "format is not one of Python's"),
        ("{level}", "No parameter reaches the program"),
    ],
)
def test_a_bad_template_is_an_error_before_any_run(command, template, cause):
    with pytest.raises(ModelError, match=cause):
        model(command(template=template))


def test_an_input_that_reaches_no_template_is_a_warning(command):
    with pytest.warns(smc.SmcWarning, match=r"never gets rates, since .* has \{\{rates\}\}"):
        model(command(template="{{level}} {rates}"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"arguments": "./solver input.txt"}, "There is no shell"),
        ({"arguments": ["solver"]}, "Write ./solver"),
        ({"arguments": ["./missing"]}, "not an executable file"),
        ({"templates": ["../input.txt"]}, "within folder="),
        ({"templates": ["missing.txt"]}, "Cannot read the template"),
        ({"folder": "no such folder"}, "not a folder"),
        ({"read": None}, "read must be a function"),
    ],
)
def test_bad_settings(command, changes, cause):
    command()
    given = {
        "arguments": ["./solver"],
        "folder": command.case,
        "templates": ["input.txt"],
        "read": read,
    }
    with pytest.raises(SettingsError, match=cause):
        smc.Command(**given | changes)


def test_a_run_on_workers_is_that_of_the_same_function_in_python(command):
    def run(box):
        return smc.sample(model(box), 40, 0, smc.Method.preset("mh", max_cycles=2), False)

    theirs = run(smc.BlackBox(lambda p: np.array([p["level"], p["rates"][1]])))
    ours = run(command(workers=2))
    np.testing.assert_array_equal(ours.outputs, theirs.outputs)
    with pytest.raises(LikelihoodError, match=r"(?s)level=.*exited with code 1.*on_error"):
        run(command("exit 1"))


def test_a_program_on_the_search_path_needs_no_folder():
    box = smc.Command(
        [sys.executable, "-c", "print(2 * {{level}})"],
        read=lambda f: np.loadtxt(f / "smcdar-stdout.txt"),
    )
    assert box(POINT) == 0.2
