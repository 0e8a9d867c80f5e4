"""Progress on standard error: a bar for terminals and notebooks, plain lines for log files."""

import math
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, Self

from smcdar_jax.results.records import Stage

_REDRAW_SECONDS = 0.1
_HEARTBEAT_SECONDS = 30.0
_PULSE_SECONDS = 1.0  # between looks at a run that has reported nothing


class Doing(NamedTuple):
    phase: str
    best_log_likelihood: float = -math.inf
    num_awaited: int = 0  # evaluations that have been asked for and have not arrived


def shown_acceptance(stage: Stage) -> float:
    """NaN for a stage that gave no draw a weight, as when a budget leaves out its test."""
    return stage.acceptance if stage.ess else math.nan


class Progress:
    """Shows a run's temperature, evaluations and acceptance. It never makes the run fail."""

    def __init__(self, enabled: bool, has_surrogate: bool = True) -> None:
        self._enabled = enabled
        self._stand_in = "surrogate" if has_surrogate else "emulator"
        self._display: _Bar | _Log | None = None
        self._shown_at = 0.0
        self._temperature = 0.0
        self._surrogate_temperature = 0.0
        self._num_full_evaluations = 0
        self._acceptance = math.nan
        self._phase, self._lowest = "", 1.0
        self.describe: Callable[[], Doing] | None = None
        self._has_ended, self._drawing = threading.Event(), threading.Lock()
        self._pulse: threading.Thread | None = None

    def __enter__(self) -> Self:
        if self._enabled and sys.stderr is not None:
            with suppress(OSError, ValueError):
                self._display = _Bar() if _in_notebook() or sys.stderr.isatty() else _Log()
            self._shown_at = time.monotonic()
        return self

    def __exit__(self, *exception: object) -> None:
        self._has_ended.set()
        if self._pulse is not None:
            self._pulse.join()
        display, self._display = self._display, None
        if display is not None:
            with suppress(OSError, ValueError):
                display.close()

    def begin(self) -> None:
        """Show a line at once, and more while a compilation or a batch holds the run."""
        if self._display is not None:
            self.describe = lambda: Doing("starting")
            self._show("running")
            self._pulse = threading.Thread(target=self._beat, name="smcdar-progress", daemon=True)
            self._pulse.start()

    def update(
        self,
        *,
        temperature: float,
        surrogate_temperature: float,
        num_full_evaluations: int,
        acceptance: float,
    ) -> None:
        """Note where the run is; the count is its total so far. Cheap enough for every call."""
        self._temperature = temperature
        self._surrogate_temperature = surrogate_temperature
        self._num_full_evaluations = num_full_evaluations
        self._acceptance = acceptance
        self._show_if_due()

    def finish_stage(self, stage: Stage, num_full_evaluations: int) -> None:
        """Report a stage that has ended."""
        self._temperature = stage.temperature
        self._surrogate_temperature = stage.surrogate_temperature
        self._acceptance = shown_acceptance(stage)
        self._num_full_evaluations = num_full_evaluations
        self._show("stage done")

    def count_data_sets(self, done: int, total: int) -> None:
        """Report on many runs, in place of one."""
        display = self._display
        if display and (done == total or time.monotonic() - self._shown_at >= display.interval):
            self._draw("running", f"{done:,} of {total:,} data sets", done / total)

    def _beat(self) -> None:
        while not self._has_ended.wait(_PULSE_SECONDS):
            self._show_if_due()

    def _show_if_due(self) -> None:
        display = self._display
        if display and time.monotonic() - self._shown_at >= display.interval:
            self._show("running")

    def _show(self, event: str) -> None:
        if self._display is None:
            return
        on_surrogate = self._temperature == 0 and self._surrogate_temperature > 0
        name = f"{self._stand_in} temperature" if on_surrogate else "temperature"
        temperature = float(self._surrogate_temperature if on_surrogate else self._temperature)
        text = f"{name} {_below_one(temperature)}, {self._num_full_evaluations:,} evaluations"
        if self.describe is not None:
            text = _with_doing(text, self.describe(), event == "running")
        if math.isfinite(self._acceptance):
            text += f", acceptance {self._acceptance:.0%}"
        # The bar fills once for the surrogate and once for the likelihood.
        if name != self._phase:
            self._phase, self._lowest = name, 1.0
        share = 0.0
        if temperature > 0:
            self._lowest = min(self._lowest, temperature)
            # Temperatures rise geometrically; the extra 1 credits the first step.
            share = 1 - math.log(temperature) / (math.log(self._lowest) - 1)
        self._draw(event, text, share)

    def _draw(self, event: str, text: str, share: float) -> None:
        self._shown_at = time.monotonic()
        try:
            with self._drawing:
                display = self._display
                if display is not None:
                    display.show(event, text, share)
        except (OSError, ValueError):  # a closed pipe or a full disk must not cost the run
            self._display = None


class _Bar:
    interval = _REDRAW_SECONDS

    def __init__(self) -> None:
        self._bar = _bar_class()(
            total=100,
            desc="starting",
            bar_format="{desc} |{bar}| {elapsed}",
            dynamic_ncols=not _in_notebook(),
            file=sys.stderr,
        )

    def show(self, event: str, text: str, share: float) -> None:
        self._bar.n = int(100 * share)
        self._bar.set_description_str(text)

    def close(self) -> None:
        self._bar.close()


class _Log:
    """Whole lines with a timestamp, for a batch job's log."""

    interval = _HEARTBEAT_SECONDS

    def show(self, event: str, text: str, share: float) -> None:
        sys.stderr.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {event}: {text}\n")
        sys.stderr.flush()

    def close(self) -> None:
        pass


def _with_doing(text: str, doing: Doing, is_running: bool) -> str:
    parts = [doing.phase, text]
    if math.isfinite(doing.best_log_likelihood):
        parts.append(f"best log-likelihood {doing.best_log_likelihood:.6g}")
    if is_running:
        parts.append(f"waiting for {doing.num_awaited:,}" if doing.num_awaited else "computing")
    return ", ".join(parts)


def _below_one(temperature: float) -> str:
    """Three digits, but never "1" before the end."""
    return f"{temperature if temperature >= 1 else min(temperature, 0.999):.3g}"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _bar_class() -> Any:
    # tqdm.auto would warn in a notebook that lacks ipywidgets.
    widgets = _in_notebook() and find_spec("ipywidgets") is not None
    base = import_module("tqdm.notebook" if widgets else "tqdm.std").tqdm
    # Every redraw is explicit, so tqdm's monitoring thread would only outlive the run.
    return type("Bar", (base,), {"monitor_interval": 0})
