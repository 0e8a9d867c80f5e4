"""Black boxes in this process, on workers and on executors, with real faults."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import numpy as np
import numpyro.distributions as dist
import psutil
import pytest

import smcdar_jax as smc
from smcdar_jax.evaluation.blackbox_evaluator import BlackBoxEvaluator
from smcdar_jax.methods import PRESETS
from tests.monte_carlo import assert_within_error

POINTS = np.arange(40.0)[:, None]


def evaluate(function, reject=False, role="likelihood", data=None, points=POINTS, **options):
    box = smc.BlackBox(function, **options)
    evaluator = BlackBoxEvaluator(
        box, lambda x: {"a": x[:, 0]}, data, role=role, reject_errors=reject
    )
    with closing(evaluator):
        return evaluator(points)


def is_gone(pid, patience=10):
    for _ in range(20 * patience):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def gamma_model(**options):
    """The posterior is Gamma(4, 11)."""
    return smc.Model(
        {"a": dist.Exponential(1.0)},
        smc.BlackBox(lambda p: 3 * np.log(p["a"]) - 10 * p["a"], **options),
        smc.BlackBox(lambda p: np.stack([3.2 * np.log(p["a"]), -10 * p["a"]], -1), vectorized=True),
    )


def test_every_method_takes_black_boxes():
    model = gamma_model()
    for method in PRESETS:
        result = smc.sample(model, 500, method=method, progress=False)
        assert_within_error((result.samples["a"].mean() - 4 / 11) / (2 / 11), 500 / 5)
        assert_within_error((result.log_evidence - np.log(6 / 11**4)) / result.log_evidence_se, 1)


def test_results_do_not_depend_on_workers_and_the_cost_ratio_sets_subchains():
    model = gamma_model()
    alone = smc.sample(model, 200, progress=False)
    shared = smc.sample(gamma_model(workers=3), 200, progress=False)
    np.testing.assert_array_equal(alone.samples["a"], shared.samples["a"])
    assert alone.log_evidence == shared.log_evidence
    dearer = smc.sample(model, 200, progress=False, cost_ratio=20)
    assert dearer.num_surrogate_evaluations < alone.num_surrogate_evaluations


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"workers": 2}])
def test_an_exception_shows_its_traceback_and_point_or_is_rejected(options):
    def fragile(params):
        if np.any(params["a"] == 17):
            raise ValueError("stiff system")
        return -params["a"]

    with pytest.raises(smc.SmcError, match=r"(?s)At a=17.0.*in fragile.*stiff system.*on_error"):
        evaluate(fragile, **options)
    expected = np.where(POINTS == 17, -np.inf, -POINTS)
    np.testing.assert_array_equal(evaluate(fragile, reject=True, **options), expected)


def test_rejected_calls_are_counted_and_warned_of():
    model = smc.Model({"a": dist.Normal()}, smc.BlackBox(lambda p: 0.0 if p["a"] > 0 else 1 / 0))
    with pytest.warns(smc.SmcWarning, match="(?s)failed at.*ZeroDivisionError"):
        result = smc.sample(model, 200, method="mh", progress=False, on_error="reject")
    assert result.num_failed_evaluations > 50
    assert result.samples["a"].min() > 0


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: None, {}, "returned None"),
        (lambda p: np.ones(3), {}, "sum it"),
        (lambda p: 1.0, {"vectorized": True}, "one row a point"),
        (lambda p: np.ones(2 + int(p["a"] > 5)), {"role": "surrogate"}, "2 components"),
        (lambda p, lock=threading.Lock(): 0, {"workers": 2}, "cannot be sent"),  # noqa: B008
        (abs, {"workers": 0}, "workers must"),
        (abs, {"timeout": -1}, "timeout must"),
        (abs, {"executor": 4}, "executor must"),
    ],
)
def test_misuse_is_an_error_even_when_rejecting(function, options, message):
    with pytest.raises(smc.SmcError, match=message):
        evaluate(function, reject=True, **options)


def test_a_worker_that_exits_is_replaced_and_only_a_deadly_point_is_blamed(tmp_path):
    def function(params):
        if params["a"] == 30 or (params["a"] == 5 and not (tmp_path / "once").exists()):
            (tmp_path / "once").touch()
            os._exit(3)
        return params["a"]

    values = evaluate(function, reject=True, workers=2)
    np.testing.assert_array_equal(values, np.where(POINTS == 30, -np.inf, POINTS))
    with pytest.raises(smc.SmcError, match=r"At a=30.0.*killed its worker 3 times"):
        evaluate(function, points=POINTS[30:31], workers=2)


def test_a_timeout_ends_the_call_and_the_program_it_started(tmp_path):
    def function(params):
        if params["a"] == 3:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
            (tmp_path / "pids").write_text(f"{os.getpid()} {child.pid}")
            child.wait()
        return 0.0

    with pytest.raises(smc.SmcError, match=r"At a=3.0.*within timeout=2"):
        evaluate(function, timeout=2)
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


def announcing_data(folder):
    """Data that leave a file each time that a process unpickles them."""

    def arrive():
        (folder / f"{os.getpid()}-{time.monotonic_ns()}").touch()
        return 2.0

    return type("Data", (), {"__reduce__": lambda self: (arrive, ())})()


def assert_travelled_once(folder):
    pids = [path.name.split("-")[0] for path in folder.iterdir()]
    assert 0 < len(pids) == len(set(pids))


def test_data_travel_once_to_each_worker(tmp_path):
    values = evaluate(lambda p, d: d * p["a"], data=announcing_data(tmp_path), workers=2)
    np.testing.assert_array_equal(values, 2 * POINTS)
    assert_travelled_once(tmp_path)


def test_standard_executors(tmp_path):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        values = evaluate(lambda p, d: d * p["a"], data=announcing_data(tmp_path), executor=pool)
        np.testing.assert_array_equal(values, 2 * POINTS)
        assert_travelled_once(tmp_path)
        with pytest.raises(smc.SmcError, match="can run nothing more"):
            evaluate(lambda p: os._exit(1), executor=pool)
    release = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        values = evaluate(
            lambda p: float(p["a"] == 3 and release.wait(60)), reject=True, executor=pool, timeout=1
        )
        release.set()
    np.testing.assert_array_equal(values, np.where(POINTS == 3, -np.inf, 0))


def test_a_dask_worker_lost_mid_run(tmp_path):
    from distributed import Client, LocalCluster

    arrivals, once = tmp_path / "arrivals", tmp_path / "once"
    arrivals.mkdir()

    def function(params, data):
        if params["a"] == 20 and not once.exists():
            once.touch()
            os._exit(1)
        return data * params["a"]

    addresses = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **addresses
        ) as cluster,
        Client(cluster) as client,
    ):
        values = evaluate(function, data=announcing_data(arrivals), executor=client)
        assert client.submit(abs, -1).result() == 1, "the client stays open"
    np.testing.assert_array_equal(values, 2 * POINTS)
    assert once.exists()
    assert_travelled_once(arrivals)
