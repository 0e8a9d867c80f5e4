import os
import signal
import warnings
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec

import jax
import pytest
from hypothesis import settings

from tests.commands import Case

# Compiling is half of the tests' time. XLA aborts on a flag that it does not know.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1",
    )
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def no_warning_by_the_clock():
    """On a busy machine, any cheap model may seem to have wasted ten seconds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("smcdar_jax.run.diagnostics._WASTED_SECONDS", float("inf"))
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def module_x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the processes that tests send it to.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # ArviZ's first import of the day writes a file, for which the workers would race.
    if not hasattr(config, "workerinput") and find_spec("arviz"):
        with warnings.catch_warnings(action="ignore"):
            import_module("arviz")


@pytest.fixture
def command(tmp_path):
    return Case(tmp_path)


@pytest.fixture
def resources():
    with ExitStack() as stack:
        yield stack
