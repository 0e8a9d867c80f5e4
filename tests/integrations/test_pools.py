"""Other people's pools, and MPI under a real mpiexec."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import smcdar_jax as smc
from tests.black_boxes import POINTS, evaluate

SCRIPT = """
import os, sys
import smcdar_jax as smc

def likelihood(x):
    return -8 * float((x - 0.3) @ (x - 0.3)), {"process": os.getpid()}

def sampled(pool):
    model = smc.Model.from_transform(lambda u: u, smc.BlackBox(likelihood, executor=pool), 2)
    return smc.sample(model, 100, method="mh", progress=False)

if __name__ == "__main__":
    {opening}
    with pool as pool:
        if pool is not None:
            far, near = sampled(pool), sampled(None)
            assert far.log_evidence == near.log_evidence
            assert os.getpid() not in far.samples["process"]
            print("agreed")
"""
OPENINGS = {
    "multiprocessing": "import multiprocessing; pool = multiprocessing.Pool(2)",
    "schwimmbad": "import schwimmbad; pool = schwimmbad.MultiPool(2)",
    "schwimmbad, MPI": "import schwimmbad; pool = schwimmbad.MPIPool()",
    "mpi4py, MPI": "import mpi4py.futures; pool = mpi4py.futures.MPICommExecutor()",
}


def mpiexec(processes):
    """Ranks on this machine, which talk through shared memory and loopback."""
    program = shutil.which("mpiexec.gforker", path=Path(sys.executable).parent) or shutil.which(
        "mpiexec"
    )
    if program is None or importlib.util.find_spec("mpi4py") is None:
        pytest.skip("MPI is not installed: this needs mpiexec and mpi4py")
    return ["env", "UCX_TLS=self,sm", "FI_PROVIDER=shm", program, "-n", str(processes)]


@pytest.mark.parametrize("name", OPENINGS)
def test_a_pool_gives_the_result_of_no_pool(name, tmp_path):
    if name.startswith("schwimmbad"):
        pytest.importorskip("schwimmbad")
    (tmp_path / "script.py").write_text(SCRIPT.replace("{opening}", OPENINGS[name]))
    command = [*(mpiexec(2) if "MPI" in name else []), sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout.strip()) == (0, "agreed"), done.stderr[-3000:]


def test_submitit_jobs_give_the_values(tmp_path):
    submitit = pytest.importorskip("submitit")
    executor = submitit.LocalExecutor(tmp_path)
    values = evaluate(lambda p: 1 / int(p["a"]), POINTS[:3], reject=True, executor=executor)
    assert values[:, 0].tolist() == [-float("inf"), 1, 0.5]


def test_a_round_of_commands_is_one_job_array(tmp_path, monkeypatch):
    submitit = pytest.importorskip("submitit")
    executor, arrays = submitit.AutoExecutor(tmp_path, cluster="local"), []
    submit = executor._internal_process_submissions
    monkeypatch.setattr(
        executor,
        "_internal_process_submissions",
        lambda jobs: arrays.append(len(jobs)) or submit(jobs),
    )
    command = smc.Command(
        ["echo", "{{a}}"], read=lambda folder: float((folder / "smcdar-stdout.txt").read_text())
    )
    assert evaluate(command.fn, POINTS[:4], executor=executor)[:, 0].tolist() == [0, 1, 2, 3]
    assert arrays == [4]
