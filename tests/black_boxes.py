"""Running a black box without a sampler, and watching its processes and its data."""

import os
import time
from contextlib import closing

import numpy as np
import psutil

import smcdar_jax as smc
from smcdar_jax.evaluation.workers.evaluator import BlackBoxEvaluator

POINTS = np.arange(40.0)[:, None]


def opened(function, reject=False, role="likelihood", data=None, **options):
    box = smc.BlackBox(function, **options)
    return closing(
        BlackBoxEvaluator(
            box, lambda x: {"a": x[:, 0], "v": x}, data, role=role, reject_errors=reject
        )
    )


def evaluate(function, points=POINTS, on_values=None, **options):
    with opened(function, **options) as evaluator:
        return evaluator(points, on_values)


def eventually(condition, patience=200):
    end = time.monotonic() + patience
    while not condition() and time.monotonic() < end:
        time.sleep(0.02)
    return condition()


def is_gone(pid):
    def has_ended():
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return eventually(has_ended)


def announcing_data(folder):
    """Data that leave a file each time that a process unpickles them."""

    def arrive():
        (folder / f"{os.getpid()}-{time.monotonic_ns()}").touch()
        return 2.0

    return type("Data", (), {"__reduce__": lambda self: (arrive, ())})()


def assert_travelled_once(folder):
    pids = [path.name.split("-")[0] for path in folder.iterdir()]
    assert 0 < len(pids) == len(set(pids))
