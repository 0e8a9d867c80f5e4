"""Tracing and running likelihoods that are written in JAX."""

import os
import pickle
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import io_callback

import smcdar_jax as smc
from smcdar_jax.errors import LikelihoodError, ModelError
from smcdar_jax.evaluation.compiled import evaluator as compiled
from smcdar_jax.evaluation.compiled import threads
from smcdar_jax.evaluation.compiled.chunks import Workload, even_chunk, largest_chunk, pieces
from smcdar_jax.modelling.evaluators import Evaluators

PRIOR = {"x": dist.Normal(0, 1)}
POINTS = np.linspace(-1, 1, 11)[:, None]
Y = np.linspace(0.1, 1, 7)


def opened(function, data=None, chunk_limit=4, **options):
    model = function if isinstance(function, smc.Model) else smc.Model(PRIOR, function, data=data)
    return Evaluators(model, **options).scalar("likelihood", chunk_limit)


def squares(params, data):
    return -jnp.sum((data["y"] - params["x"]) ** 2)


def assert_squares(evaluator, y=Y):
    np.testing.assert_allclose(evaluator(POINTS)[:, 0], -((y - POINTS) ** 2).sum(1), rtol=1e-13)


def test_one_trace_and_one_compilation_serve_every_count_run_and_data_set(compilations):
    traces = []

    def function(params, data):
        traces.append(1)
        return squares(params, data)

    model = smc.Model(PRIOR, function, data={"y": Y})
    first = opened(model)
    for count in (1, 4, 5, 5000):
        assert first(np.zeros((count, 1))).shape == (count, 1)
    assert_squares(opened(model))
    other = opened(model.with_data({"y": 2 * Y}))
    assert_squares(other, 2 * Y)
    assert_squares(first)
    assert (len(traces), len(compilations)) == (1, 1)
    assert jax.tree.structure(first.traced) == jax.tree.structure(other.traced)
    assert_squares(opened(model.with_data({"y": Y[:3]})), Y[:3])


def test_cost_is_the_number_of_executions_and_padding_is_valid():
    seen, arrived = [], []

    def function(params):
        jax.debug.callback(lambda x: seen.append(float(x)), params["x"])
        return params["x"]

    evaluator = opened(function)
    assert not seen
    for count in (1, 4, 11):
        seen.clear(), arrived.clear()
        evaluator(POINTS[:count] + 5, lambda rows, *_: arrived.extend(rows))
        assert len(seen) == evaluator.cost(count) < count + 4
        assert set(seen) == set(POINTS[:count, 0] + 5)
        assert sorted(arrived) == list(range(count))


@pytest.mark.parametrize("method", [None, "sequential", "broadcast_all"])
def test_pure_callbacks_run_in_float64(method):
    def function(params):
        x = params["x"]
        return jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method=method)

    evaluator = opened(function)
    np.testing.assert_allclose(evaluator(POINTS), np.sin(POINTS), rtol=1e-14)
    assert not evaluator.differentiable
    with jax.enable_x64(True):
        np.testing.assert_allclose(evaluator.traced(POINTS), np.sin(POINTS), rtol=1e-14)


def test_callbacks_keep_float64_on_xlas_own_threads():
    grid = np.linspace(0, 1, 20_000)

    @jax.jit
    def negate(value):
        return jax.pure_callback(np.negative, jax.typeof(value), value, vmap_method="sequential")

    def function(params, negate):  # large, independent branches, which XLA runs side by side
        wave = jnp.sin(grid * params["x"])
        return negate(jnp.fft.rfft(wave)[1]).real + negate(jnp.sort(wave)[3])

    def ordered(value):
        return io_callback(np.negative, jax.typeof(value), value, ordered=True)

    expected = opened(lambda params: function(params, jnp.negative))(POINTS)
    for callback in (negate, ordered):
        values = opened(lambda params, callback=callback: function(params, callback))(POINTS)
        np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_threads_and_grouping_do_not_change_a_bit(monkeypatch):
    y = np.random.default_rng(0).normal(size=999)
    evaluator = opened(lambda params: jnp.abs(jnp.fft.rfft(jnp.sin(y * params["x"]))).sum())
    points = np.random.default_rng(1).normal(size=(203, 1))
    expected, callers = evaluator(points), set()
    for cores, thread_seconds, group_seconds in [(1, 0, 9), (2, 0, 9), (2, 0, 1e-9)]:
        monkeypatch.setattr(threads, "_cores", lambda cores=cores: cores)
        monkeypatch.setattr(compiled, "_THREAD_SECONDS", thread_seconds)
        monkeypatch.setattr(compiled, "_GROUP_SECONDS", group_seconds)
        values = evaluator(points, lambda *_: callers.add(threading.get_ident()))
        np.testing.assert_array_equal(values, expected)
    assert callers == {threading.get_ident()}


def test_map_blocks_keeps_order_precision_and_errors(x64):
    def nested(block):
        return threads.map_blocks(lambda _: (block, jax.enable_x64.value), [0, 1])[1]

    assert threads.map_blocks(nested, range(500)) == [(block, True) for block in range(500)]
    with pytest.raises(ZeroDivisionError):
        threads.map_blocks(lambda block: 1 / block, [3, 2, 0, 1])


@pytest.mark.parametrize("is_jitted", [False, True])
def test_a_function_works_in_float32_before_and_after(is_jitted):
    y, later = Y.copy(), Y.copy()

    def function(params, y=y):
        return -jnp.sum((params["x"] - y) ** 2)

    tried = jax.jit(function)
    tried({"x": 1.0})
    assert_squares(opened(tried if is_jitted else function))

    untried = jax.jit(lambda params: function(params, later))
    assert_squares(evaluator := opened(untried))
    assert untried({"x": 1.0}).dtype == np.float32
    assert_squares(evaluator)


def test_tracing_does_not_drop_compiled_functions(compilations):
    function = jax.jit(lambda x: x + 1)
    function(1.0)
    opened(lambda params: squares(params, {"y": Y}))
    compilations.clear()
    function(1.0)
    assert not compilations


def test_rounded_arrays_are_warned_of_and_exact_ones_are_not():
    rounded, exact = jnp.asarray(Y.copy()), jnp.array([0.0, 0.5, 3.0, 1234567.0])
    captured = lambda params: squares(params, {"y": rounded})  # noqa: E731
    for arguments in [(captured,), (jax.jit(captured),), (squares, {"y": rounded})]:
        with pytest.warns(smc.SmcWarning, match=r"float32\[7\].*jax_enable_x64"):
            opened(*arguments)
    assert_squares(opened(squares, {"y": exact}), np.asarray(exact, float))


@pytest.mark.parametrize(
    ("data", "read"),
    [
        ({"y": pd.Series(Y), "name": "a", "size": 7}, lambda d: d["y"] * jnp.ones(d["size"])),
        (pd.DataFrame({"y": Y, "label": list("abcdefg")}), lambda d: d["y"]),
        (pd.DataFrame({"y": Y}), lambda d: d.y.to_numpy()),
        ({"y": Y.tolist(), "other": object()}, lambda d: d["y"]),
        ({"y": np.append(Y, np.nan)}, lambda d: d["y"][~np.isnan(d["y"])]),
    ],
)
def test_data_as_users_hold_them(data, read):
    assert_squares(opened(lambda params, data: squares(params, {"y": read(data)}), data))


def test_with_data_follows_values_that_the_trace_has_built_in():
    def function(params, data):
        return squares(params, {"y": np.abs(data["y"]) * data["factor"]})

    model = smc.Model(PRIOR, function, data={"y": Y, "factor": 1})
    assert_squares(opened(model))
    assert_squares(opened(model.with_data({"y": 3 * Y, "factor": 1})), 3 * Y)
    assert_squares(opened(model.with_data({"y": Y, "factor": 2})), 2 * Y)


def test_a_new_model_sees_changed_globals_and_a_used_one_pickles():
    state = {"y": Y}
    function = lambda params: squares(params, state)  # noqa: E731
    assert_squares(opened(function))
    state["y"] = 2 * Y
    assert_squares(opened(function), 2 * Y)
    assert_squares(opened(model := smc.Model(PRIOR, squares, data={"y": Y})))
    assert_squares(opened(pickle.loads(pickle.dumps(model))))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p["x"] * Y, r"shape \(7,\).*jnp.sum"),
        (lambda p: None, "return"),
        (lambda p: (p["x"], 1), "tuple"),
        (lambda p: p["x"] * 1j, "complex"),
        (lambda p: np.sin(p["x"]), "cannot trace.*smc.BlackBox"),
        (lambda p: 1.0 if p["x"] > 0 else 0.0, "cannot trace.*smc.BlackBox"),
        (lambda p, data: 0.0, "data is not given"),
        (3.0, "must be a function"),
    ],
)
def test_unusable_likelihoods(function, message):
    with pytest.raises(ModelError, match=message):
        opened(function)


def test_a_misspelt_key_keeps_its_traceback():
    with pytest.raises(ModelError, match=r"KeyError: 'z'.*'x'") as caught:
        opened(lambda params, data: data["y"] - params["z"], {"y": pd.Series(Y)})
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_failure_at_run_time_names_the_parameters():
    def check(x):
        if x == 1:
            raise ArithmeticError("the solver gave up")

    def function(params):
        jax.debug.callback(check, params["x"])
        return params["x"]

    evaluator = opened(function)
    with pytest.raises(LikelihoodError, match=r"(?s)at x=1\..*the solver gave up"):
        evaluator(POINTS)
    np.testing.assert_array_equal(evaluator(POINTS[:5]), POINTS[:5])
    jax.effects_barrier()


def test_surrogate_components_loops_and_custom_derivatives(x64):
    @jax.custom_vjp
    def halve(x):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x)

    halve.defvjp(lambda x: (halve(x), None), lambda _, cotangent: (7 * cotangent,))
    model = smc.Model(PRIOR, lambda p: halve.fun(p["x"]), lambda p: halve(p["x"]) * np.ones((2, 3)))
    surrogate = Evaluators(model).scalar("surrogate", 8)
    np.testing.assert_array_equal(surrogate(np.array([[3.0], [0.5]])), [[0.75] * 6, [0.5] * 6])
    assert surrogate.num_components == 6
    assert surrogate.differentiable and not opened(model).differentiable
    gradient = jax.jit(lambda traced, at: jax.grad(lambda at: traced(at).sum())(at))
    assert gradient(surrogate.traced, np.array([[3.0]])) == 42


def test_a_diffrax_solve():
    diffrax = pytest.importorskip("diffrax")

    def function(params):
        term = diffrax.ODETerm(lambda t, y, rate: rate * y)
        control = diffrax.PIDController(rtol=1e-9, atol=1e-9)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, None, 1.0, params["x"], stepsize_controller=control
        ).ys[0]

    evaluator = opened(function)
    np.testing.assert_allclose(evaluator(POINTS), np.exp(POINTS), rtol=1e-7)
    assert evaluator.differentiable
    with pytest.raises(LikelihoodError, match="throw=False"):
        evaluator(np.array([[0.0], [-1e7]]))


@given(st.integers(1, 10**9), st.integers(1, 5000), st.none() | st.integers(1, 300))
def test_chunks_respect_every_bound(point_bytes, limit, batch_size):
    workload = Workload(point_bytes, 0, point_bytes, False, False, False)
    on_cpu = even_chunk(limit, largest_chunk(workload, batch_size, "cpu"))
    assert 1 <= on_cpu <= min(limit, batch_size or limit)
    assert on_cpu == 1 or on_cpu * point_bytes <= 2**22
    assert 1 <= largest_chunk(workload, batch_size, "gpu") <= (batch_size or 2**29)


@given(st.integers(1, 10**5), st.integers(1, 10**5), st.integers(1, 3000), st.integers(1, 4))
def test_an_accelerator_takes_a_large_batch_whole_with_little_padding(count, most, limit, devices):
    found = pieces(count, most, limit, devices)
    assert sum(points for points, _ in found) == count
    assert max(size for _, size in found) <= most
    padding = sum(-points % size for points, size in found)
    assert padding <= (0 if limit == 1 else max(3, 0.051 * count))
    if 1024 <= count <= most and limit > 1:
        assert len(found) == 1 and found[0][1] * devices >= count


def test_chunks_follow_the_working_set_and_divide_the_particles():
    sizes = [
        opened(squares, {"y": np.zeros(size)}, chunk_limit=2000).chunk_size for size in (9, 30_000)
    ]
    assert sizes[0] >= 100 and sizes[1] <= 16
    assert [2000 % size for size in sizes] == [0, 0]


SEVERAL_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist
import smcdar_jax as smc
from smcdar_jax.modelling.evaluators import Evaluators

seen = []
def function(params, y):
    jax.debug.callback(seen.append, params["x"])
    return jnp.sum(jnp.sin(y * params["x"]))

model = smc.Model({"x": dist.Normal()}, function, data=np.linspace(0, 1, 50))
points = np.random.default_rng(0).normal(size=(45, 1))
with jax.default_device(jax.devices()[1]):
    expected = Evaluators(model).scalar("likelihood", 4)(points)
evaluator = Evaluators(model).scalar("likelihood", 4)
for count in (45, 1, 8, 13, 45):
    seen.clear()
    assert (evaluator(points[:count]) == expected[:count]).all()
    assert len(seen) == evaluator.cost(count) < count + 4
print(len(evaluator._placed[0].devices()))
"""


def test_several_devices_give_the_same_values_at_the_same_cost():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    command = [sys.executable, "-c", SEVERAL_DEVICES]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.stdout.strip() == "3", done.stderr
