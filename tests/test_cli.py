"""The command line's own work, with a stand-in for the sampler. test_cli_runs.py has real runs."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import smcdar_jax as smc
from smcdar_jax import errors
from smcdar_jax.cli import main
from smcdar_jax.cli.options import METHODS
from smcdar_jax.cli.stationarity import stationarity_warnings
from smcdar_jax.methods import PRESETS
from tests.made_up_results import make_result

SERIES = np.random.default_rng(0).normal(size=200).round(4)
MODEL = """
import numpyro.distributions as dist
import smcdar_jax as smc
print("loading")
model = smc.Model({"x": dist.Normal()}, lambda p: -p["x"] ** 2)
if __name__ == "__main__":
    raise RuntimeError("the main block ran")
"""


def smcdar(command, **keywords):
    return CliRunner().invoke(main, command, catch_exceptions=False, **keywords)


def draws(d=0.2, ar=(), ma=()):
    noise = np.random.default_rng(0).normal(scale=1e-3, size=400)
    rows = {"ar": np.tile(ar, (400, 1)), "ma": np.tile(ma, (400, 1))}
    return rows | {"d": d + noise, "sigma2": 1 + noise}


class Sampler:
    """Returns or raises its outcomes in turn, and records its arguments."""

    def __init__(self):
        self.outcomes, self.calls = [], []

    def __call__(self, model, **settings):
        self.calls.append(settings)
        outcome = self.outcomes.pop(0) if self.outcomes else {}
        if isinstance(outcome, BaseException):
            raise outcome
        result = make_result(**{"particles": draws()} | outcome)
        for message in 2 * result.diagnostics:
            warnings.warn(message, smc.SmcWarning, stacklevel=2)
        return result


@pytest.fixture(autouse=True)
def sampler(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMCDAR_NO_CACHE", "1")
    monkeypatch.setitem(vars(smc), "sample", Sampler())
    Path("series.csv").write_text("t,x\n" + "".join(f"{t},{x}\n" for t, x in enumerate(SERIES)))
    Path("model.py").write_text(MODEL)
    return smc.sample


def test_help_and_the_reader_import_no_heavy_library():
    script = """
import sys
from smcdar_jax.cli import main
for arguments in (["--help"], ["--version"], ["arfima", "--help"], ["run", "--help"]):
    main(arguments, standalone_mode=False)
assert not {"jax", "numpy", "pandas", "matplotlib", "tqdm"} & set(sys.modules)
import smcdar_jax.cli.series
assert "jax" not in sys.modules
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert f"smcdar, version {smc.__version__}" in process.stdout


def test_every_preset_is_offered_and_every_flag_is_documented():
    assert set(METHODS) == set(PRESETS)
    manual = (Path(__file__).parents[1] / "docs/reference/command-line.md").read_text("utf-8")
    flags = {flag for c in main.commands.values() for p in c.params for flag in p.opts}
    assert {flag for flag in flags if flag.startswith("--") and f"`{flag}" not in manual} == set()


def test_json_is_alone_on_standard_output_and_warnings_are_plain(sampler):
    sampler.outcomes = [{"diagnostics": ("Few particles moved.",)}]
    run = smcdar("arfima - --json --difference --seed 3", input=Path("series.csv").read_text())
    record = json.loads(run.stdout)
    assert run.exit_code == 0
    assert record["num_observations"] == 199
    assert {"log_evidence", "log_evidence_se", "num_full_evaluations"} < set(record)
    assert record["parameters"]["d"]["mean"] == pytest.approx(0.2, abs=1e-3)
    assert "Read 200 values from column 'x' of standard input" in run.stderr
    assert run.stderr.count("Few particles") == 1
    assert "\nWarning: Few particles moved.\n" in run.stderr
    assert sampler.calls[0]["seed"] == 3


def test_orders_are_ranked_and_each_has_a_checkpoint(sampler):
    sampler.outcomes = [
        {"log_evidence": -12.0},
        {"log_evidence": -10.0},
        {"status": "budget_exhausted", "log_evidence": np.nan},
    ]
    orders = "--order 0 0 --order 1 0 --order 1 1 --order 0 0"
    run = smcdar(f"arfima series.csv {orders} --json --checkpoint a.ckpt --output best.nc")
    record = json.loads(run.stdout)
    assert run.exit_code == 4
    assert (record["order"], record["log_evidence"]) == ([1, 0], -10)
    assert [(r["order"], r["difference"]) for r in record["ranking"]] == [([1, 0], 0), ([0, 0], -2)]
    assert record["unfinished"] == [[1, 1]]
    assert [c["checkpoint"] for c in sampler.calls] == ["a-p0q0.ckpt", "a-p1q0.ckpt", "a-p1q1.ckpt"]
    assert smc.load("best.nc").log_evidence == -10


def test_the_demo_fits_the_tree_rings():
    run = smcdar("demo --order 0 0 --order 1 0 --quiet")
    assert (run.exit_code, run.stderr) == (0, "")
    assert "fitted to 7,980 values" in run.stdout
    assert "Models by evidence" in run.stdout


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("arfima absent.csv", 2, "absent.csv: No such file"),
        ("arfima series.csv --column y", 2, "no column 'y'"),
        ("arfima series.csv --lines :4", 2, "3"),
        ("arfima series.csv --lines 9:2", 2, "range of lines"),
        ("arfima series.csv --order 1 -1", 2, "--order"),
        ("arfima series.csv --order 0 0 --order 150 150", 2, "200"),
        ("arfima series.csv --method nuts", 2, "da+t+sfa"),
        ("arfima series.csv --output ./series.csv", 2, "overwrite the input"),
        ("arfima series.csv --checkpoint series.csv", 2, "overwrite the input"),
        ("arfima series.csv --output absent/a.nc", 2, "does not exist"),
        ("arfima series.csv --output a.json", 2, "netCDF"),
        ("arfima series.csv --output a.nc --checkpoint a.nc", 2, "its own file"),
        ("arfima series.csv --plot .", 2, "folder"),
        ("arfima series.csv --plot a.doc", 2, ".png"),
        ("run model.py --checkpoint absent/a.ckpt", 5, "does not exist"),
        ("run model.py --cost-ratio fast", 2, "measure"),
        ("run absent.py", 2, "No such file"),
    ],
)
def test_bad_input_fails_before_any_sampling(sampler, command, code, message):
    run = smcdar(command)
    assert (run.exit_code, run.stdout, sampler.calls) == (code, "", [])
    assert message in run.stderr.partition("Error")[2]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "does not define `model`"),
        ("def model(): pass", "as a function"),
        (MODEL.replace("model =", "mine ="), "model = mine"),
        ("x = (", "SyntaxError"),
        ("\nx = 1 / 0", "line 2"),
        ("raise SystemExit(0)", "failed while it was being loaded"),
    ],
)
def test_a_bad_model_file_is_explained(source, message):
    Path("model.py").write_text(source)
    run = smcdar("run model.py")
    assert run.exit_code == 2
    assert message in run.stderr


@pytest.mark.parametrize(
    ("outcome", "code"),
    [
        ({}, 0),
        (errors.ModelError("shape"), 2),
        (errors.LikelihoodError("crash"), 3),
        (errors.SamplingError("stall"), 3),
        (SystemExit(0), 3),
        ({"status": "budget_exhausted"}, 4),
        (errors.CheckpointError("other run"), 5),
        (KeyboardInterrupt(), 130),
        (SystemExit(143), 143),
    ],
)
def test_exit_codes(sampler, outcome, code):
    sampler.outcomes = [outcome]
    assert smcdar("run model.py").exit_code == code


def test_run_passes_its_flags_on(sampler):
    flags = "--particles 50 --method DA --batch-size 8 --cost-ratio 20 --max-evaluations 900"
    flags += " --budget 70 --reuse old.nc --round-size 4"
    run = smcdar(f"run model.py {flags} --on-error reject --on-nan raise --json -q --plot a.svg")
    assert json.loads(run.stdout)["status"] == "complete"
    assert run.stderr == "loading\n"
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")
    assert sampler.calls == [
        {"num_particles": 50, "seed": 0, "method": "da", "batch_size": 8, "cost_ratio": 20.0}
        | {"max_evaluations": 900, "on_error": "reject", "on_nan": "raise"}
        | {"budget": 70, "reuse": "old.nc", "round_size": 4, "progress": False, "checkpoint": None}
    ]


def test_a_result_outlives_a_failed_plot_and_a_failed_save(monkeypatch, tmp_path):
    save = smc.Result.save

    def full_disk(result, path):
        if path == "a.nc":
            raise errors.InputError("No space left.")
        save(result, path)

    monkeypatch.setattr(smc.Result, "plot_marginals", lambda result: 1 / 0)
    monkeypatch.setattr(smc.Result, "save", full_disk)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    run = smcdar("run model.py --plot a.png --output a.nc --json")
    assert run.exit_code == 6
    (spare,) = tmp_path.glob("smcdar-*/result.nc")
    assert str(spare) in run.stderr
    assert smc.load(spare).log_evidence == json.loads(run.stdout)["log_evidence"]


@pytest.mark.parametrize(
    ("posterior", "expected"),
    [
        (draws(0.495), "d piles up at its limit of 0.5"),
        (draws(0.0, ar=[1.297, -0.3]), "root close to 1"),
        (draws(-0.495), "once too often"),
        (draws(0.45, ar=[0.9]), ""),
        (draws(0.1, ar=[0.995], ma=[-0.99]), ""),
        (draws(0.1, ar=[-0.999]), ""),
    ],
)
def test_signs_of_non_stationarity(posterior, expected):
    messages = stationarity_warnings(posterior, length=1000, differences=0)
    assert len(messages) == bool(expected)
    assert expected in "".join(messages)
