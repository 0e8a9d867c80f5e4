"""Other people's pools, and MPI under a real mpiexec."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from smcdar_jax.modelling.evaluators import Evaluators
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


def preempting(log, times, number):
    """A function that swallows every exception, and whose first calls get the cluster's signal."""

    def function(params):
        with log.open("a") as file:
            file.write(".")
        try:
            if log.stat().st_size <= times:
                os.kill(os.getpid(), number)
                time.sleep(60 * (number != signal.SIGTERM))
                raise RuntimeError("the signal has killed the solver")
        except BaseException:
            return -float("inf")
        return 7.0

    return function


@pytest.mark.parametrize(
    ("number", "minutes", "timeout"),
    [
        (signal.SIGUSR2, 240, None),
        (signal.SIGUSR2, 240, 500),
        (signal.SIGUSR2, 5, None),  # submitit takes any stop of so short a job for its time limit
        (signal.SIGTERM, 240, None),
    ],
)
def test_a_preempted_job_runs_again(tmp_path, number, minutes, timeout):
    executor = pytest.importorskip("submitit").LocalExecutor(tmp_path)
    executor.update_parameters(timeout_min=minutes)
    function = preempting(tmp_path / "log", 4, number)
    assert evaluate(function, POINTS[:1], reject=True, executor=executor, timeout=timeout) == 7


def test_a_job_that_is_always_stopped_is_an_error_but_an_exit_is_a_failed_call(tmp_path):
    options = {"reject": True, "executor": pytest.importorskip("submitit").LocalExecutor(tmp_path)}
    with pytest.raises(smc.SmcError, match="Raise the executor's timeout_min"):
        evaluate(preempting(tmp_path / "log", 99, signal.SIGUSR2), POINTS[:1], **options)
    assert evaluate(lambda p: sys.exit(3), POINTS[:1], **options) == -float("inf")


def test_a_preempted_command_runs_again(command, tmp_path):
    executor = pytest.importorskip("submitit").LocalExecutor(tmp_path)
    executor.update_parameters(timeout_min=240)
    script = f"mkdir {tmp_path}/once && kill -USR2 $PPID && sleep 500; cat input.txt > out.txt"
    box = command(
        script, "{{a}}", executor=executor, read=lambda f: float((f / "out.txt").read_text())
    )
    with closing(Evaluators(smc.Model({"a": dist.Normal()}, box), reject_errors=True)) as opened:
        assert opened.scalar("likelihood", 1)(POINTS[3:4]) == 3
    assert not list(command.scratch.iterdir())
