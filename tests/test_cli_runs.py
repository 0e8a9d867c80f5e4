"""The command line from end to end, on small problems."""

import json
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from smcdar_jax.cli import main

HELPER = """
import os

def misfit(x):
    os.write(1, b"noise from a worker\\n")
    return (x - 1) ** 2 / 2
"""
MODEL = """
import atexit, os
import numpyro.distributions as dist
import smcdar_jax as smc
from helper import misfit

print("noise from the model file")
os.system("echo noise from a child")
atexit.register(print, "noise at exit")

def log_likelihood(params):
    if os.path.exists("terminate"):
        os.kill(PARENT, 15)
    return -misfit(float(params["x"]))

PARENT = os.getpid()
model = smc.Model({"x": dist.Normal()}, smc.BlackBox(log_likelihood, workers=2))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGTERM")
@pytest.mark.long
def test_a_batch_job_is_terminated_and_resumed(tmp_path):
    (tmp_path / "project").mkdir()
    (tmp_path / "project/helper.py").write_text(HELPER)
    (tmp_path / "project/model.py").write_text(MODEL)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "SMCDAR_"))}
    command = "run project/model.py --particles 200 --method mh --checkpoint run.ckpt --json"

    def smcdar():
        return subprocess.run(
            [sys.executable, "-m", "smcdar_jax", *command.split()],
            cwd=tmp_path,
            env=environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
            capture_output=True,
        )

    (tmp_path / "terminate").touch()
    stopped = smcdar()
    assert (stopped.returncode, stopped.stdout) == (128 + signal.SIGTERM, b""), stopped.stderr
    assert b"The same command resumes" in stopped.stderr
    (tmp_path / "terminate").unlink()
    resumed = smcdar()
    assert resumed.returncode == 0, resumed.stderr[-2000:]
    record = json.loads(resumed.stdout)
    # The posterior is N(1/2, 1/2). Five standard errors, if half of the particles count.
    assert record["parameters"]["x"]["mean"] == pytest.approx(0.5, abs=5 * math.sqrt(0.5 / 100))
    for source in (b"a worker", b"the model file", b"a child"):
        assert b"noise from " + source in resumed.stderr
    assert b"stage done: tempering, temperature 1," in resumed.stderr
    assert b"\r" not in resumed.stderr
    assert any((tmp_path / "cache/smcdar/jax").iterdir())


@pytest.mark.long
def test_a_random_walk_is_flagged_and_differencing_cures_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    walk = np.random.default_rng(0).normal(size=301).cumsum()
    np.savetxt("walk.txt", walk[1:])
    np.savetxt("longer.txt", walk)  # its differences have the same length, so they compile nothing

    def fit(arguments):
        command = f"arfima {arguments} --order 0 0 --particles 200 --json --no-cache"
        run = CliRunner().invoke(main, command, catch_exceptions=False)
        assert run.exit_code == 0, run.stderr
        return json.loads(run.stdout), run.stderr

    record, messages = fit("walk.txt --plot fit.png")
    assert messages.count("Pass --difference") == 1
    assert "piles up" in " ".join(record["diagnostics"])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    record, messages = fit("longer.txt --difference")
    assert "piles up" not in messages
    # For white noise, the estimate of d has variance 6 / (π² n).
    assert abs(record["parameters"]["d"]["mean"]) < 4 * math.sqrt(6 / 300) / math.pi


@pytest.mark.parametrize("case", ["own folder", "unwritable"])
def test_the_compilation_cache_gives_way(case, tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    if case == "own folder":
        environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": "mine"}
    script = (
        "import jax; from smcdar_jax.cli.cache import enable_compilation_cache as enable; "
        "enable(); print(jax.config.jax_compilation_cache_dir)"
    )
    folder = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert folder.strip() == ("mine" if case == "own folder" else "None")
