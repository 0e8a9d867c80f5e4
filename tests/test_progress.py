import dataclasses
import io
import math
import queue
import re
import sys
import threading
import types

import pytest

from smcdar_jax.run import progress
from smcdar_jax.run.progress import Progress
from tests.made_up_results import make_stage


class Terminal(io.StringIO):
    def isatty(self):
        return True


def update(bar, temperature=0.0, count=0):
    bar.update(
        temperature=temperature,
        surrogate_temperature=1e-12,
        num_full_evaluations=count,
        acceptance=math.nan,
    )


def test_a_log_gets_a_line_a_stage_and_a_rare_heartbeat(capsys, monkeypatch):
    second = 0
    monkeypatch.setattr(progress.time, "monotonic", lambda: second)
    with Progress(True) as bar:
        for second in range(1, 71):
            update(bar, count=100 * second)
        bar.finish_stage(make_stage(0.99999), 7000)
        bar.finish_stage(make_stage(1.0), 7000)
    output = capsys.readouterr()
    assert output.out == ""
    assert re.sub(r"(?m)^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ", "", output.err).split("\n") == [
        "running: surrogate temperature 1e-12, 3,000 evaluations",
        "running: surrogate temperature 1e-12, 6,000 evaluations",
        "stage done: temperature 0.999, 7,000 evaluations, acceptance 30%",
        "stage done: temperature 1, 7,000 evaluations, acceptance 30%",
        "",
    ]


def test_a_stage_with_no_test_shows_no_acceptance_but_stuck_particles_do(capsys):
    stuck = dataclasses.replace(make_stage(0.5), acceptance=0.0)
    with Progress(True) as bar:
        bar.finish_stage(dataclasses.replace(stuck, ess=0.0), 64)
        bar.finish_stage(stuck, 128)
    untested, tested = capsys.readouterr().err.splitlines()
    assert untested.endswith("64 evaluations")
    assert tested.endswith("128 evaluations, acceptance 0%")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", ["terminal", "notebook without widgets"])
def test_the_bar_fills_with_the_logarithm_of_the_temperature(place, monkeypatch):
    stream = Terminal() if place == "terminal" else io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    if place != "terminal":
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
        monkeypatch.setattr(progress, "find_spec", lambda name: None)
    filled = []
    with Progress(True) as bar:
        update(bar, count=1234)
        for temperature in (1e-12, 1e-6, 1.0):
            bar.finish_stage(make_stage(temperature), 1234)
            filled.append(bar._display._bar.n)
    assert filled == [3, 51, 100]
    assert "\rtemperature 1, 1,234 evaluations, acceptance 30%" in stream.getvalue()


def test_a_run_that_reports_nothing_still_shows_what_it_waits_for(monkeypatch):
    shown = queue.Queue()
    monkeypatch.setattr(progress._Log, "show", lambda _, event, text, share: shown.put(text))
    monkeypatch.setattr(progress._Log, "interval", 0)
    monkeypatch.setattr(progress, "_PULSE_SECONDS", 0.01)
    with Progress(True) as bar:
        bar.begin()
        assert shown.get_nowait() == "starting, temperature 0, 0 evaluations, computing"
        bar.describe = lambda: progress.Doing("climbing", -12.5, 1400)
        while not (text := shown.get(timeout=120)).startswith("climbing"):
            pass
    assert text.endswith("0 evaluations, best log-likelihood -12.5, waiting for 1,400")
    assert not [thread for thread in threading.enumerate() if thread.name == "smcdar-progress"]


def test_disabled_progress_is_silent(capsys):
    with Progress(False) as bar:
        update(bar)
        bar.finish_stage(make_stage(1.0), 0)
    assert capsys.readouterr() == ("", "")


def test_a_lost_log_does_not_stop_the_run(monkeypatch):
    attempts = []

    class FullDisk(io.StringIO):
        def write(self, text):
            attempts.append(text)
            raise OSError("no space left")

    monkeypatch.setattr(sys, "stderr", FullDisk())
    with Progress(True) as bar:
        bar.finish_stage(make_stage(0.5), 0)
        bar.finish_stage(make_stage(1.0), 0)
    assert len(attempts) == 1
