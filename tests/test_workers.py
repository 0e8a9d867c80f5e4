"""Worker processes that exit, hang, start programs and lose their parent."""

import atexit
import os
import signal
import subprocess
import sys
import time
from multiprocessing.connection import Connection
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import smcdar_jax as smc
from smcdar_jax.evaluation.workers import local_pool
from tests.black_boxes import (
    POINTS,
    announcing_data,
    assert_travelled_once,
    evaluate,
    eventually,
    is_gone,
    opened,
)


def test_a_worker_that_exits_is_replaced_and_only_a_deadly_point_is_blamed(tmp_path):
    def function(params):
        if params["a"] == 30 or (params["a"] == 5 and not (tmp_path / "once").exists()):
            (tmp_path / "once").touch()
            os._exit(3)
        return params["a"]

    values = evaluate(function, reject=True, workers=2)
    np.testing.assert_array_equal(values, np.where(POINTS == 30, -np.inf, POINTS))
    with pytest.raises(
        smc.SmcError, match=r"At a=30.0.*killed its worker in 3 attempts.*exit code 3"
    ):
        evaluate(function, points=POINTS[30:31], workers=2)


def test_a_timeout_ends_the_call_and_the_program_it_started(tmp_path, monkeypatch):
    def function(params):
        if params["a"] == 3:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(1000)"])
            (tmp_path / "partial").write_text(f"{os.getpid()} {child.pid}")
            (tmp_path / "partial").rename(tmp_path / "pids")
            child.wait()
        return 0.0

    # Time stands still until the program has started, and then leaps past the timeout.
    clock = SimpleNamespace(
        monotonic=lambda: 2 + time.monotonic() if (tmp_path / "pids").exists() else 0.0,
        sleep=time.sleep,
    )
    monkeypatch.setattr(local_pool, "time", clock)
    with pytest.raises(smc.SmcError, match=r"At a=3.0.*within timeout=1"):
        evaluate(function, timeout=1)
    assert all(is_gone(int(pid)) for pid in (tmp_path / "pids").read_text().split())


def test_workers_get_one_thread_each_and_end_with_the_run(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    values = evaluate(
        lambda p: np.array([os.getpid(), int(os.environ["OMP_NUM_THREADS"])]),
        role="surrogate",
        workers=2,
    )
    assert set(values[:, 1]) == {1}
    assert all(is_gone(int(pid)) for pid in set(values[:, 0]))


def test_data_travel_once_to_each_worker(tmp_path):
    values = evaluate(lambda p, d: d * p["a"], data=announcing_data(tmp_path), workers=2)
    np.testing.assert_array_equal(values, 2 * POINTS)
    assert_travelled_once(tmp_path)


def test_cheap_calls_travel_together_and_only_the_deadly_one_is_blamed():
    points, sizes = np.arange(20_000.0)[:, None], []
    values = evaluate(
        lambda p: os._exit(1) if p["a"] == 15_000 else p["a"] + ("jax" in sys.modules),
        points,
        lambda rows, *_: sizes.append(len(rows)),
        role="surrogate",
        reject=True,
        workers=2,
    )
    np.testing.assert_array_equal(values, np.where(points == 15_000, -np.inf, points))
    assert sum(sizes) == len(points)
    assert max(sizes) > 1


def test_a_slow_point_holds_up_no_other(tmp_path):
    def function(params):
        end = time.monotonic() + 200
        while params["a"] == 0 and len(os.listdir(tmp_path)) < 39 and time.monotonic() < end:
            time.sleep(0.01)
        (tmp_path / str(params["a"])).touch()
        return len(os.listdir(tmp_path))

    assert evaluate(function, workers=2)[0, 0] == 40


def test_a_worker_killed_while_idle_is_replaced():
    with opened(lambda _: os.getpid(), timeout=60) as evaluator:
        first = int(evaluator(POINTS)[0, 0])
        os.kill(first, signal.SIGKILL)
        assert first not in evaluator(POINTS)


def test_a_death_in_the_middle_of_a_reply_costs_only_that_attempt(tmp_path):
    def function(params):
        def write_half(connection, content):
            os.write(connection.fileno(), (2**20).to_bytes(4) + bytes(2**19))
            os._exit(1)

        if not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            Connection.send = write_half
        return params["a"]

    np.testing.assert_array_equal(evaluate(function, POINTS[:2], timeout=500), POINTS[:2])


def test_exit_handlers_run_and_then_nothing_that_a_worker_started_is_left(tmp_path, monkeypatch):
    def function(params):
        atexit.register((tmp_path / "tidied").touch)
        bare = subprocess.Popen(["sleep", "1000"], env={}, start_new_session=True)
        script = "sleep 1000 > /dev/null & echo $!"
        orphans = [
            int(subprocess.check_output(script, shell=True, **how))
            for how in ({"env": {}}, {"start_new_session": True})
        ]
        return np.array([bare.pid, *orphans])

    monkeypatch.setattr(local_pool, "_EXIT_SECONDS", 200)
    pids = evaluate(function, POINTS[:1], role="surrogate", timeout=500)
    assert (tmp_path / "tidied").exists()
    assert all(is_gone(int(pid)) for pid in pids[0])


def test_a_pool_that_is_left_open_lets_python_exit(pytestconfig):
    script = (
        "import os; from tests.black_boxes import POINTS, opened\n"
        "evaluator = opened(lambda p: os.getpid(), timeout=500).thing\n"
        "print(int(evaluator(POINTS[:1]).item()))"
    )
    command = [sys.executable, "-c", script]
    assert is_gone(int(subprocess.check_output(command, cwd=pytestconfig.rootpath, timeout=200)))


def test_a_death_is_seen_though_a_forked_child_keeps_the_line_open(tmp_path):
    def function(params):
        if not (tmp_path / "pid").exists():
            if child := os.fork():
                (tmp_path / "pid").write_text(str(child))
            else:
                time.sleep(1000)
            os._exit(1)
        return params["a"]

    np.testing.assert_array_equal(evaluate(function, POINTS[:1], workers=2), POINTS[:1])
    assert is_gone(int((tmp_path / "pid").read_text()))


@pytest.mark.parametrize(
    ("on_arrival", "message"),
    [((os._exit, (7,)), "before their first call.*exit code 7"), ((int, ("x",)), "be loaded")],
)
def test_a_job_that_cannot_load_is_not_blamed_on_the_points(on_arrival, message):
    data = type("Data", (), {"__reduce__": lambda self: on_arrival})()
    with pytest.raises(smc.SmcError, match=message):
        evaluate(lambda p, d: 0.0, data=data, reject=True, timeout=60)


STUCK = """
import ctypes, signal, subprocess, sys
from smcdar_jax.evaluation.interrupts import terminate_on_sigterm
from tests.black_boxes import evaluate

def stuck(params):
    for detached in (False, True):
        subprocess.Popen(["sleep", "1000"], start_new_session=detached)
    open(f"{folder}/{params['a']}", "w").close()
    ctypes.PyDLL(None).sleep(1000)  # holds the interpreter's lock, as Fortran does

folder = sys.argv[1]
with terminate_on_sigterm():
    evaluate(stuck, workers=2)
"""


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, -2)]
)
def test_no_process_outlives_the_parent(number, code, tmp_path, pytestconfig):
    command = [sys.executable, "-c", STUCK, tmp_path]
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, start_new_session=True) as parent:
        assert eventually(lambda: len(os.listdir(tmp_path)) == 2)
        family = psutil.Process(parent.pid).children(recursive=True)
        parent.send_signal(number)
        assert parent.wait(200) == code
    assert len(family) >= 6
    assert all(is_gone(member.pid) for member in family)
