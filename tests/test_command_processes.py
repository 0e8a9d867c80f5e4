"""Nothing that a `Command` starts is left running."""

import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from smcdar_jax.evaluation.workers.command import CommandFailed
from tests.black_boxes import eventually, is_gone

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the programs use setsid")

# Each is orphaned. One leaves the session, one drops its environment, and one ignores signals.
SOLVERS = """
(setsid sleep 500 & echo $! >> "$1")
(env -i sleep 500 & echo $! >> "$1")
(trap '' TERM INT HUP; sleep 500 & echo $! >> "$1")
echo $$ >> "$1"
"""
SAMPLER = """
import sys
from concurrent.futures import ThreadPoolExecutor
import smcdar_jax as smc
from smcdar_jax.evaluation.interrupts import terminate_on_sigterm
from smcdar_jax.evaluation.workers.command_evaluator import CommandEvaluator
import numpy as np

arguments = ["sh", "-c", sys.argv[1], "{{a}}", sys.argv[2]]
box = smc.Command(arguments, read=str, scratch=sys.argv[3], retries=1, OPTION)
with terminate_on_sigterm():
    CommandEvaluator(box, lambda x: {"a": x[:, 0]}, None, role="likelihood")(np.zeros((1, 1)))
"""


@pytest.fixture
def pids(tmp_path):
    path = tmp_path / "pids"
    path.touch()
    return path


@pytest.mark.parametrize(
    ("ending", "timeout"), [("exit 0", None), ("exit 1", None), ("sleep 500", 2)]
)
def test_no_process_outlives_its_call(command, pids, ending, timeout):
    with subprocess.Popen(["sleep", "500"]) as bystander:
        try:
            command(SOLVERS + ending, "{{x}}", [pids], read=str, timeout=timeout)({"x": 1.0})
        except CommandFailed as error:
            assert ("within timeout=2 s" if timeout else "code 1") in str(error)
        assert bystander.poll() is None
        bystander.kill()
    assert len(pids.read_text().split()) == 4
    for pid in map(int, pids.read_text().split()):
        with suppress(psutil.NoSuchProcess):
            assert psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("number", "option"),
    [
        (signal.SIGKILL, "workers=1"),
        (signal.SIGKILL, "workers=2"),
        (signal.SIGTERM, "executor=ThreadPoolExecutor(1)"),
        pytest.param(signal.SIGINT, "workers=1", marks=pytest.mark.long),
        pytest.param(signal.SIGINT, "workers=2", marks=pytest.mark.long),
        pytest.param(signal.SIGTERM, "workers=1", marks=pytest.mark.long),
    ],
)
def test_no_process_or_copy_outlives_the_sampler(command, pids, number, option):
    code = SAMPLER.replace("OPTION", option)
    arguments = [sys.executable, "-c", code, SOLVERS + "sleep 500", pids, command.scratch]
    with subprocess.Popen(arguments) as sampler:
        assert eventually(lambda: len(pids.read_text().split()) == 4)
        family = psutil.Process(sampler.pid).children(recursive=True)
        sampler.send_signal(number)
        sampler.wait(200)
    started = [*map(int, pids.read_text().split()), *(member.pid for member in family)]
    assert all(map(is_gone, started))
    assert not list(command.scratch.rglob("smcdar-run-*"))
