"""Black boxes on the user's executors, and on a real Dask cluster on loopback."""

import asyncio
import itertools
import os
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from multiprocessing.pool import Pool
from types import SimpleNamespace

import dask
import numpy as np
import numpyro.distributions as dist
import psutil
import pytest
from distributed import Client, LocalCluster

import smcdar_jax as smc
from smcdar_jax.evaluation.workers import map_pool, process_pool
from smcdar_jax.evaluation.workers.dask_pool import DaskPool
from smcdar_jax.evaluation.workers.job import Job
from tests.black_boxes import (
    POINTS,
    announcing_data,
    assert_travelled_once,
    evaluate,
    eventually,
    opened,
)


def test_standard_executors(tmp_path):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        values = evaluate(lambda p, d: d * p["a"], data=announcing_data(tmp_path), executor=pool)
        np.testing.assert_array_equal(values, 2 * POINTS)
        assert_travelled_once(tmp_path)
        with pytest.raises(smc.SmcError, match="can run nothing more"):
            evaluate(lambda p: os._exit(1), executor=pool)
    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        options = {"reject": True, "executor": pool}
        hung = evaluate(lambda p: float(release.wait()), POINTS[:1], timeout=0.1, **options)
        later = evaluate(lambda p: p["a"], timeout=500, **options)  # on the same thread
        release.set()
    np.testing.assert_array_equal([*hung, *later], [[-np.inf], *POINTS])


@pytest.fixture(scope="module")
def cluster():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),  # so that we hear of each
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [socket for member in family for socket in member.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        yield cluster


def test_dask_gets_the_job_once_and_is_left_as_it_was(cluster, tmp_path):
    with Client(cluster) as client:
        plugins = set(cluster.scheduler.worker_plugins)
        values = evaluate(lambda p, d: d * p["a"], data=announcing_data(tmp_path), executor=client)
        with pytest.raises(smc.SmcError, match=r"(?s)At a=7.0.*ZeroDivisionError"):
            evaluate(lambda p: 1 / int(p["a"] - 7), executor=client)
        assert set(cluster.scheduler.worker_plugins) == plugins
        assert eventually(lambda: not cluster.scheduler.tasks)
        assert client.submit(abs, -1).result() == 1
    np.testing.assert_array_equal(values, 2 * POINTS)
    assert_travelled_once(tmp_path)


def test_a_task_cancelled_as_its_value_is_fetched_leaves_the_client_working(cluster):
    with Client(cluster) as client:
        turn = client._gather_semaphore = asyncio.Semaphore(0)  # holds the fetch back
        task = DaskPool(Job(abs, None, False), client)._send(abs, -2)
        assert eventually(lambda: client._gather_future is not None)
        assert task.cancel()
        client.sync(asyncio.sleep, 0)
        client.loop.add_callback(turn.release)
        assert client.submit(abs, -1).result() == 1
        assert eventually(lambda: not cluster.scheduler.tasks)


def test_dask_workers_lost_mid_run_cost_only_the_deadly_point(cluster, tmp_path):
    def function(params):
        if params["a"] == 30 or (params["a"] == 5 and not (tmp_path / "once").exists()):
            (tmp_path / "once").touch()
            os._exit(1)
        return params["a"]

    with Client(cluster) as client:
        values = evaluate(function, reject=True, executor=client)
    np.testing.assert_array_equal(values, np.where(POINTS == 30, -np.inf, POINTS))


def test_a_dask_client_closed_mid_run_is_an_error_even_when_rejecting(cluster):
    # Closed twice, a default client would leave Dask's global settings pointing at it.
    client = Client(cluster, set_as_default=False)
    with client, pytest.raises(smc.SmcError, match="can run nothing more"):
        evaluate(
            lambda p: time.sleep(0.1) or 0.0,
            on_values=lambda *_: client.close(),
            reject=True,
            executor=client,
        )


def test_dask_is_shown_the_whole_batch_so_that_an_adaptive_cluster_grows(cluster, tmp_path):
    def function(params):
        time.sleep(0.06)  # long enough to be a task of its own
        if (tmp_path / "first").exists():
            eventually((tmp_path / "go").exists, 300)
        (tmp_path / "first").touch()
        return 0.0

    with Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        run = thread.submit(evaluate, function, executor=client)
        is_shown = eventually(lambda: len(cluster.scheduler.tasks) > len(POINTS) / 2)
        (tmp_path / "go").touch()
        run.result()
    assert is_shown


@pytest.mark.parametrize("code", [0, 9])
def test_a_multiprocessing_pool_that_loses_workers_loses_only_the_deadly_point(code, tmp_path):
    def function(params):
        if params["a"] == 30 or (params["a"] == 5 and not (tmp_path / "once").exists()):
            (tmp_path / "once").touch()
            os._exit(code)
        return params["a"]

    with get_context("spawn").Pool(2, maxtasksperchild=code or None) as pool:
        values = evaluate(function, reject=True, executor=pool)
        pool.close()
        pool.join()
    np.testing.assert_array_equal(values, np.where(POINTS == 30, -np.inf, POINTS))


def test_a_multiprocessing_pool_that_is_ended_mid_run_is_an_error():
    with get_context("spawn").Pool(2) as pool, pytest.raises(smc.SmcError, match="nothing more"):
        evaluate(
            lambda p: time.sleep(1000 * (p["a"] > 0)) or 0.0,
            POINTS[:2],
            lambda *_: pool.terminate(),
            executor=pool,
            timeout=1000,
        )


def test_a_multiprocessing_pool_that_is_ended_before_a_task_begins_is_an_error():
    with get_context("spawn").Pool(1) as pool, opened(abs, executor=pool) as evaluator:
        submit = pool.apply_async
        submit(time.sleep, (1000,))
        pool.apply_async = lambda *call: (submit(*call), pool.terminate())[0]
        with pytest.raises(smc.SmcError, match=r"nothing more.*not running"):
            evaluator(POINTS[:1])


def test_a_pool_that_stalls_is_an_error_only_if_a_worker_has_died(monkeypatch):
    monkeypatch.setattr(process_pool, "_STALL_SECONDS", 0.0)
    with (
        get_context("spawn").Pool(1, maxtasksperchild=4) as pool,
        opened(lambda p: os.getpid(), executor=pool) as evaluator,
    ):
        first = evaluator(POINTS[:1]).item()  # two tasks, of which one asks for the function
        for _ in range(2):
            pool.apply_async(time.sleep, (0.2,))
        second = evaluator(POINTS[:1]).item()
        assert second != first
        pool.apply_async(os._exit, (1,))
        pool.apply_async(time.sleep, (1000,))
        with pytest.raises(smc.SmcError, match="a worker died"):
            evaluator(POINTS[:1])


def test_the_values_need_no_private_name_of_a_pool(tmp_path):
    class Hiding(Pool):
        def apply_async(self, *call):
            super().apply_async(*call)  # the receipt is not handed on

    def function(params):
        if not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            os._exit(1)
        return params["a"]

    with Hiding(1, context=get_context("spawn")) as pool:
        np.testing.assert_array_equal(evaluate(function, executor=pool), POINTS)
    with ThreadPoolExecutor(1) as threads:
        for sizeless in (SimpleNamespace(submit=threads.submit), SimpleNamespace(map=threads.map)):
            values = evaluate(function, role="surrogate", executor=sizeless)
            np.testing.assert_array_equal(values, POINTS)


def test_a_map_that_never_returns_is_an_error_if_there_is_a_timeout(monkeypatch):
    monkeypatch.setattr(map_pool, "_START_SECONDS", 0.0)
    release = threading.Event()
    pool = SimpleNamespace(map=lambda *_: release.wait() and [], size=1)
    with pytest.raises(smc.SmcError, match="its map gave no answer"):
        evaluate(abs, executor=pool, timeout=0.01)
    release.set()


def test_an_executor_whose_submit_returns_nothing_usable_is_refused():
    with pytest.raises(smc.SmcError, match="submit returned a NoneType"):
        evaluate(abs, executor=SimpleNamespace(submit=lambda *_: None))


@pytest.mark.filterwarnings("ignore:The run stopped")
@pytest.mark.parametrize("kind", ["shared file", "plateau", "random"])
def test_calls_that_disturb_each_other_are_told_from_harmless_ones(kind):
    shared, partner = {}, threading.Barrier(2)
    generator, calls = np.random.default_rng(0), itertools.count()

    def function(params):
        shared["input"] = params["x"]
        if next(calls) < 16:  # the first batch, in which every call has a neighbour
            partner.wait()
            seen = shared["input"]
            partner.wait()
        else:
            seen = params["x"]
        by_kind = {"plateau": np.round(params["x"]), "random": generator.normal()}
        return -(by_kind.get(kind, seen) ** 2)

    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(record=True) as heard:
        warnings.filterwarnings("always", "Calls that run")
        model = smc.Model({"x": dist.Normal()}, smc.BlackBox(function, executor=pool))
        smc.sample(model, 16, method="mh", max_evaluations=16, progress=False)
    assert len([w for w in heard if "workers probably share" in str(w.message)]) == (
        kind == "shared file"
    )


@pytest.mark.parametrize("kind", ["executor", "pool"])
def test_a_function_that_imports_jax_has_float64_from_its_first_call(kind):
    def third(params):
        import jax.numpy as jnp

        return float(jnp.asarray(1.0) / 3)

    context = get_context("spawn")
    with ProcessPoolExecutor(1, context) if kind == "executor" else context.Pool(1) as pool:
        assert evaluate(third, POINTS[:1], executor=pool).item() == 1 / 3
    assert "JAX_ENABLE_X64" not in os.environ
