"""Forks, devices, file systems and caches that are not as a run would like."""

import errno
import os
import subprocess
import sys
import textwrap
from contextlib import suppress

import jax
import numpy as np
import pytest

import smcdar_jax as smc
from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.evaluation.workers import family
from smcdar_jax.models import regression
from smcdar_jax.run.checkpoints import lock as checkpoint_lock
from smcdar_jax.run.checkpoints.file import CheckpointFile
from tests.monte_carlo import assert_within_error


def printed(script, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(script), *arguments]
    return subprocess.check_output(command, env=os.environ | environment, text=True, timeout=500)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_fork_that_would_hang_names_the_start_method():
    script = """
        import concurrent.futures as futures, multiprocessing, jax, numpyro.distributions as dist
        import smcdar_jax as smc

        compiled = jax.jit(lambda x: -(x**2))
        compiled(1.0)

        def fit(function, executor=None):
            model = smc.Model({"x": dist.Normal()}, smc.BlackBox(function, executor=executor))
            try:
                return smc.sample(model, 100, method="mh", progress=False).status
            except smc.SmcError as error:
                return "spawn" if 'get_context("spawn")' in str(error) else str(error)

        def plain(p):
            return -p["x"] ** 2

        with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            print(pool.submit(fit, plain).result(), fit(plain, pool))
            print(fit(lambda p: jax.numpy.cos(p["x"]), pool), fit(lambda p: compiled(1.0), pool))
    """
    assert printed(script).split() == ["spawn", "complete", "spawn", "spawn"]


def test_the_chosen_device_decides_the_platform(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(smc.SmcError, match="float64, which a TPU lacks"):
        smc.sample(regression.model("normal"))
    for choice in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(choice):
            assert platform() == "cpu"


@pytest.mark.parametrize("given", [None, "true"])
def test_a_gpu_is_not_taken_whole_unless_the_user_says_so(given, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name, raising=False)
    script = f"import os, smcdar_jax; print(os.environ[{name!r}])"
    assert printed(script, **({name: given} if given else {})).strip() == (given or "false")


def test_the_watcher_kills_a_worker_where_there_is_no_shell(monkeypatch):
    monkeypatch.setattr(family, "_SHELL", [])
    command = [sys.executable, "-c", "input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as process:
        with suppress(InterruptedError), family.watched(family.new_mark()) as tell:
            tell([process.pid])
            raise InterruptedError  # which closes the line, as this process's death would
        assert process.wait(200) != 0


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOLCK])
def test_without_locks_there_is_still_one_writer_and_a_dead_one_gives_way(
    code, tmp_path, monkeypatch
):
    fcntl, path = pytest.importorskip("fcntl"), tmp_path / "run"

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(checkpoint_lock, "_LEASE_SECONDS", 1.0)
    with CheckpointFile(path) as file:
        file.write({}, {"value": np.ones(1)})
        with pytest.raises(smc.SmcError, match="Another run is using"), CheckpointFile(path):
            pass
        left_by_a_kill = (tmp_path / "run.lease").read_bytes()
    (tmp_path / "run.lease").write_bytes(left_by_a_kill)
    with CheckpointFile(path) as file:
        assert file.read().arrays["value"] == 1


def test_an_empty_cache_entry_is_replaced(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    script = """
        import sys, pathlib, jax
        from smcdar_jax.cli.cache import enable_compilation_cache
        enable_compilation_cache()
        jax.numpy.cos(1.0)
        (entry,) = pathlib.Path(sys.argv[1]).rglob("*cos*-cache")
        entry.write_bytes(b"")
        jax.config.update("jax_compilation_cache_dir", None)
        enable_compilation_cache()
        jax.clear_caches()
        jax.numpy.cos(1.0)
        print(entry.stat().st_size)
    """
    assert int(printed(script, tmp_path, XDG_CACHE_HOME=str(tmp_path))) > 20


def test_a_jax_without_its_private_names_is_still_right():
    script = """
        import sys, jax, jax.extend.linear_util, jax.interpreters.partial_eval, numpy as np
        import jax.experimental.multihost_utils  # JAX itself would import it late
        import numpyro.distributions as dist

        gone = "_src.dtypes interpreters.partial_eval extend.linear_util"
        for name in gone.split():
            sys.modules[f"jax.{name}"] = None
        del jax._src.dtypes, jax.core.eval_jaxpr, jax.core.eval_context, jax.no_tracing

        import smcdar_jax as smc
        from smcdar_jax.evaluation.forks import jax_disabled

        with jax_disabled():
            pass
        data = np.array([1e9 + 2, 1e9])  # the same number in float32

        def log_likelihood(params):
            return -(params["x"][0] - jax.numpy.diff(-jax.numpy.asarray(data))[0]) ** 2 / 2

        tried = jax.jit(log_likelihood)
        tried({"x": np.zeros(1)})
        model = smc.Model({"x": dist.Normal(np.zeros(1))}, log_likelihood)
        print(smc.sample(model, 400, method="mh", progress=False).samples["x"].mean())
    """
    assert_within_error((float(printed(script)) - 1) * 2**0.5, 100)
