"""`Command`, on real programs."""

import sys

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.errors import LikelihoodError, ModelError, SettingsError
from smcdar_jax.evaluation.workers.command import CommandFailed
from smcdar_jax.evaluation.workers.templates import filled
from smcdar_jax.modelling.commands import diagnose_formats
from tests.commands import posix_only, read

PRIOR = {
    "level": dist.Normal(),
    "rates": dist.Normal().expand([2]),
    "noise": dist.HalfNormal(),
    "n": 3,
}
POINT = {"level": 0.1, "rates": np.array([1 / 3, -2e-30]), "n": 3.0}
pytestmark = posix_only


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


def test_a_retry_has_a_fresh_copy_and_only_the_last_folder_is_kept(command, tmp_path):
    log = tmp_path / "log"
    script = f"echo 1 >> out.txt; echo >> {log}; test $(wc -l < {log}) -ge 3"
    assert command(script, retries=2)(POINT) == 1
    assert not list(command.scratch.iterdir())
    log.unlink()
    with pytest.raises(CommandFailed, match="exited with code 1"):
        command(script, retries=1)(POINT)
    assert (log.read_text(), len(list(command.scratch.rglob("out.txt")))) == ("\n\n", 1)


def test_links_are_copied_as_what_they_point_to(command, tmp_path):
    case, shared = command.case, tmp_path / "shared"
    shared.mkdir(), (case / "sub").mkdir()
    (tmp_path / "value").write_text("7\n")
    links = {
        case / "relative": "../value",
        case / "absolute": tmp_path / "value",
        case / "sub/chain": "../relative",
        case / "folder": "../shared",
        shared / "inner": "../value",
    }
    for link, target in links.items():
        link.symlink_to(target)
    box = command("cat relative absolute sub/chain folder/inner > out.txt; echo > folder/inner")
    assert box(POINT).tolist() == [7] * 4
    assert (tmp_path / "value").read_text() == "7\n"


@pytest.mark.parametrize("target", ["missing", "link", ".", "..", "../.."])
def test_a_dangling_or_circular_link_is_refused_unless_it_is_an_output(command, target):
    (command.case / "sub").mkdir()
    (command.case / "sub/link").symlink_to(target)
    with pytest.raises(SettingsError, match=r"sub/link to .* cannot be copied"):
        command()
    assert command("echo 1 > sub/link; echo 2 > out.txt", outputs=["sub/link"])(POINT) == 2


@pytest.mark.parametrize(
    "name", ["2theta", "k:on", "a b", "a.b", "k[on]", "k[0]", "θ", "f(x)+", "7"]
)
def test_any_name_can_be_written(name):
    text = "{{@}} {{ @[1]:.1f }} {{k:.2f}} {{1,2},{3,4}}".replace("@", name)
    assert filled(text, {"k": 0.5, name: np.array([1.0, 2.0])}) == "1.0 2.0 2.0 0.50 {{1,2},{3,4}}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_name_with_an_accent_is_found_in_any_usual_encoding(command, encoding):
    options = {"read": lambda folder: (folder / "input.txt").read_text(encoding)}
    assert command("true", "é={{débit}}".encode(encoding), **options)({"débit": 2.0}) == "é=2.0"


def with_formats(command, template, value):
    return smc.Model({"x": value, "y": dist.Uniform(1, 4)}, command(template=template + " {{y}}"))


@pytest.mark.parametrize(
    ("template", "value", "cause"),
    [
        ("{{x:10.4f}}", dist.Uniform(1e-5, 3e-4), "digits of its prior"),
        ("{{x:.4f}}", dist.LogUniform(1e-6, 10), r"written as 0\.0000"),
        ("{{x:.3e}}", dist.Normal(1000, 1), "digits of its prior"),
        ("{{x[1]:.3f}}", dist.Normal(0, np.array([10, 1e-3])), "digits of its prior"),
        ("{{x:.0%}}", dist.Uniform(0, 0.05), "digits of its prior"),
        ("{{x:d}}", dist.Uniform(0.1, 0.9), "digits of its prior"),
        ("{{x:.4f}}", 2e-5, "digits of a fixed value"),
        ("{{x:d}}", 2.5, "digits of a fixed value"),
        ("{{y:8.4f}}{{x:8.4f}}", dist.Uniform(0, 2000), "overflows its 8 columns"),
    ],
)
def test_a_format_that_spoils_a_value_is_refused(command, template, value, cause):
    with pytest.raises(ModelError, match=cause):
        with_formats(command, template, value)


@pytest.mark.parametrize(
    ("template", "value", "text"),
    [
        ("{{x:.8e}}{{x:12.4e}}", dist.LogUniform(1e-12, 10), "2.00000000e+00  2.0000e+00"),
        ("{{x:d}}", dist.Uniform(1, 4), "2"),
        ("{{x:.3%}} {{x:*>4,.4f}}", dist.Uniform(0, 5000), "200.000% 2.0000"),
        ("{{x:12.4e}}", np.pi, "  2.0000e+00"),
    ],
)
def test_a_format_that_is_fine_enough_is_used(command, template, value, text):
    call = with_formats(command, template, value).log_likelihood.fn
    ((written, _),) = call.templates.values()
    assert filled(written, {"x": 2.0, "y": 1.0}) == f"{text} 1.0"


@pytest.mark.parametrize(("slack", "is_coarse"), [(0.1, False), (1e-4, True)])
def test_a_format_is_judged_by_the_posteriors_narrow_direction(command, slack, is_coarse):
    built = with_formats(command, "{{x:.3f}}", dist.Uniform(1, 4))
    x, offset = np.random.default_rng(0).normal([[2], [0]], [[0.3], [slack]], (2, 300))
    found = diagnose_formats(built.log_likelihood, built.space, {"x": x, "y": x + offset})
    assert len(list(found)) == is_coarse


@pytest.mark.long
def test_a_run_warns_of_a_format_that_is_too_coarse_for_its_posterior(command):
    def misfit(params, output):
        return -0.5 * ((output - 2.004) / 0.002) ** 2

    box = command(template="{{x:.2f}}")
    with pytest.warns(smc.SmcWarning) as caught:
        built = smc.Model.from_forward({"x": dist.Uniform(1, 4)}, box, misfit)
        smc.sample(built, 100, budget=100, progress=False)
    assert any("{{x:.2f}}, whose format loses digits" in str(each.message) for each in caught)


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
        ({"retries": -1}, "retries must be a whole number"),
        ({"outputs": ["../out.txt"]}, "within the folder"),
        ({"outputs": "input.txt"}, "both templates= and outputs="),
        ({"outputs": 3}, "must be a list of paths"),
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
