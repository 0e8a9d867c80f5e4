"""The sampler class, from a YAML file to chains that GetDist reads."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from tests.integrations.test_pools import mpiexec
from tests.monte_carlo import assert_within_error

cobaya = pytest.importorskip("cobaya")
getdist = pytest.importorskip("getdist")

YAML = """
likelihood:
  line: "lambda x: -2 * (x - 1)**2"
  ring: "lambda angle: 20 * np.cos(angle / 180 * np.pi)"
prior:
  positive: "lambda x: 0.0 if x > 0 else -np.inf"
params:
  x: {prior: {dist: norm, loc: 0, scale: 1}}
  angle: {prior: {min: 0, max: 360}, periodic: True}
  offset: {value: 3, drop: True}
  shifted: {derived: "lambda x, offset: x + offset"}
sampler:
  smcdar_jax.integrations.cobaya.Smcdar: {num_particles: 500, seed: 1, progress: False}
output: chains/toy
"""
POSTERIOR = stats.truncnorm(-0.8 * 5**0.5, np.inf, 0.8, 5**-0.5)
LOG_EVIDENCE = np.log(stats.norm.cdf(0.8 * 5**0.5) * special.i0(20) / 5**0.5) - 0.4


def assert_chains_are_right(folder):
    chains = getdist.loadMCSamples(str(folder / "chains" / "toy"), no_cache=True)
    assert chains.numrows == 500
    assert_within_error((chains.mean("x") - POSTERIOR.mean()) / POSTERIOR.std(), 250)
    np.testing.assert_allclose(chains["shifted"], chains["x"] + 3, 1e-6)
    np.testing.assert_allclose(chains["chi2__line"], 4 * (chains["x"] - 1) ** 2, atol=1e-5)


def test_a_yaml_file_runs_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy.yaml").write_text(YAML)
    products = cobaya.run("toy.yaml", no_mpi=True)[1].products()
    assert_within_error((products["logZ"] - LOG_EVIDENCE) / products["logZstd"], 1)
    assert list(products["result"].periods) == ["angle"]
    assert (
        cobaya.run("toy.yaml", resume=True, no_mpi=True)[1].products()["logZ"] == products["logZ"]
    )
    assert_chains_are_right(tmp_path)


@pytest.mark.parametrize("parallel", ["workers", "mpi"])
def test_in_parallel(parallel, tmp_path):
    text = YAML.replace("seed: 1", "seed: 1, workers: 2") if parallel == "workers" else YAML
    (tmp_path / "toy.yaml").write_text(text)
    command = [
        *(mpiexec(2) if parallel == "mpi" else []),
        sys.executable,
        "-m",
        "cobaya",
        "run",
        "toy.yaml",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    assert_chains_are_right(tmp_path)
