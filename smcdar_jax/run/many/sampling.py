"""`sample_many`: one model, fitted to each of many data sets."""

import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np

from smcdar_jax.core.host_threads import one_blas_thread
from smcdar_jax.errors import SettingsError, SmcWarning
from smcdar_jax.evaluation.compiled.devices import available_devices, platform
from smcdar_jax.evaluation.compiled.program import is_safe_on_threads
from smcdar_jax.evaluation.compiled.threads import num_threads, stream_blocks
from smcdar_jax.evaluation.interrupts import terminate_on_sigterm
from smcdar_jax.evaluation.ledger import BudgetExhausted
from smcdar_jax.methods import Method
from smcdar_jax.modelling.definition import is_black_box
from smcdar_jax.modelling.model import Model
from smcdar_jax.paper.random_walk import inline_functions
from smcdar_jax.paper.walks import Functions
from smcdar_jax.results.result import Result
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.checkpoints.rescue import rescued
from smcdar_jax.run.many.together import advance_together
from smcdar_jax.run.outcome import build_result, failed_result
from smcdar_jax.run.prior_check import check_prior_once
from smcdar_jax.run.progress import Progress
from smcdar_jax.run.request import Request, checked_request
from smcdar_jax.run.stage_loop import Run, run_stages

Outcomes = dict[int, Result | Exception]  # by data set

_CPU_BATCH, _ACCELERATOR_BATCH = 32, 256  # runs in a launch
_LEAST_SHARE = 8  # runs for which a thread is worth its launches
_NAMED = 8  # data sets in a warning


def sample_many(
    model: Model,
    datasets: Iterable[Any],
    num_particles: int = 2000,
    seed: int = 0,
    method: str | Method = "auto",
    progress: bool = True,
    *,
    budget: int | None = None,
    round_size: int | None = None,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    cost_ratio: float | Literal["measure"] | None = None,
    initial: Any = None,
    start: Any = None,
    on_nan: Literal["reject", "raise"] = "reject",
    on_error: Literal["raise", "reject"] = "raise",
) -> list[Result]:
    """A result for each data set, as from `sample(model.with_data(data), seed=seed + index)`.

    Data sets of one shape share their compilation, unless they differ in a plain integer. A run
    that raises has status "failed", with NaN for its samples and the error in its diagnostics.
    Failures and doubts each give one warning in all.

    Args:
        model: One whose functions take `data`.
        datasets: The `data` of each run.
        seed: That of the first run. Each later one has the next number.
        num_particles, method, progress, budget, round_size, max_evaluations: As for `sample`.
        batch_size, cost_ratio, initial, start, on_nan, on_error: Likewise, and for each run.

    Returns:
        The results, in the order of the data sets.

    Raises:
        SmcError: For a fault in the settings, or if every run fails.
    """
    request = checked_request(
        model,
        method,
        num_particles,
        seed,
        {"cost_ratio": cost_ratio, "initial": initial, "round_size": round_size},
        on_nan=on_nan,
        on_error=on_error,
        start=start,
        budget=budget,
        max_evaluations=max_evaluations,
        batch_size=batch_size,
    )
    fits, outcomes = _Fits(model, _listed(datasets), request), Outcomes()
    # Runs on other threads change the filters, and must not leave them changed.
    filters, bar = warnings.catch_warnings(), Progress(progress)
    with jax.enable_x64(True), terminate_on_sigterm(), filters, bar:
        try:
            for finished in fits.batches():
                outcomes |= finished
                bar.count_data_sets(len(outcomes), len(fits.datasets))
        finally:
            fits.is_over = True
    found = [outcomes[index] for index in range(len(outcomes))]
    if found and isinstance(found[0], Exception) and all(isinstance(f, Exception) for f in found):
        raise found[0]
    results = [
        each
        if isinstance(each, Result)
        else failed_result(model, fits.request_for(index), each, *fits.spent[index])
        for index, each in enumerate(found)
    ]
    if fits.batch_error is not None:
        warnings.warn(
            "A batch of data sets could not run together, so they were fitted again one by one. "
            f"This cost time, not accuracy. The cause was {fits.batch_error}",
            SmcWarning,
            stacklevel=2,
        )
    _warn(results, "failed, and hold NaN", lambda result: result.status == "failed")
    _warn(results, "warned", lambda result: result.status != "failed" and bool(result.diagnostics))
    return results


class _Abandoned(BaseException):
    """Ends a thread's runs after Ctrl-C, which only the main thread hears."""


class _Fits:
    def __init__(self, model: Model, datasets: list[Any], request: Request) -> None:
        self.model, self.datasets, self.request = model, datasets, request
        # Two threads that are both in Python only slow each other, so they take turns at it.
        self._turn = threading.Lock()
        self.spent = [(0, 0)] * len(datasets)  # full and surrogate evaluations
        self.batch_error: str | None = None
        self.is_over = False

    def request_for(self, index: int) -> Request:
        return replace(self.request, seed=self.request.seed + index)

    def batches(self) -> Iterator[Outcomes]:
        """A dear function fills the cores or the workers itself, so its runs go one by one."""
        count, devices = len(self.datasets), available_devices()
        check_prior_once(self.model, self.request.num_particles)
        functions = self._inline_functions()
        if functions is None:
            yield from (self._fit([index], 1) for index in range(count))
            return
        size, threads = self._batch_size(functions), max(num_threads(), len(devices))
        if size > 1 and platform() == "cpu":
            threads *= 2  # a core then has a launch to run while another batch is in Python
        if not is_safe_on_threads(functions.base, np.inf):
            threads = 1
        # A run that is alone in its batch would compile another launch.
        lanes = max(min(threads, count // _LEAST_SHARE), min(len(devices), count // 2))
        number = max(-(-count // size), lanes)
        batches = np.array_split(np.arange(count), number)

        def fit(batch: int) -> Outcomes:
            with jax.default_device(devices[batch % len(devices)] if devices[1:] else chosen):
                return self._fit(batches[batch].tolist(), size)

        chosen, numbers = jax.default_device.value, range(len(batches))
        if threads == 1 or self.request.batch_size is not None:
            yield from map(fit, numbers)
        else:
            with one_blas_thread():
                yield from (found for _, found in stream_blocks(fit, numbers, threads))

    def _inline_functions(self) -> Functions | None:
        """Those of the first data set that opens. It traces what the others will share."""
        if self.model.definition.forward is not None:
            return None
        if not any(map(is_black_box, (self.model.log_likelihood, self.model.surrogate))):
            for index in range(len(self.datasets)):
                with suppress(Exception), self._open(index) as run:
                    return inline_functions(run.context)
        return None

    def _batch_size(self, functions: Functions) -> int:
        method, likelihood = self.request.method, functions.likelihood
        if (
            method.kernel != "mh"
            or method.surrogate_temperature
            or functions.base.seams is not None
        ):
            return 1
        if platform() == "cpu":
            return _CPU_BATCH
        share = -(-len(self.datasets) // len(available_devices()))
        return min(_ACCELERATOR_BATCH, likelihood.most // likelihood.chunk_size, share)

    def _open(self, index: int) -> Any:
        model = self.model.with_data(self.datasets[index])
        return open_run(model, self.request_for(index), lambda _: None)

    def _stop_if_over(self) -> None:
        if self.is_over:
            raise _Abandoned

    def _fetch(self, tree: Any) -> Any:
        self._stop_if_over()
        self._turn.release()
        try:
            return jax.device_get(tree)
        finally:
            self._turn.acquire()

    def _fit(self, indices: list[int], size: int) -> Outcomes:
        if size > 1:
            try:
                return self._fit_batch(indices, size)
            except Exception as error:  # of a launch, so no run is to blame, and none can go on
                self.batch_error = f"{type(error).__name__}: {error}"
        return {index: self._fit_batch([index], 1)[index] for index in indices}

    def _fit_batch(self, indices: list[int], size: int) -> Outcomes:
        began, runs, outcomes = time.perf_counter(), dict[int, Run](), Outcomes()
        with ExitStack() as resources:
            with self._turn:
                for index in indices:
                    with _recording(outcomes, index):
                        runs[index] = resources.enter_context(self._open(index))
                errors = advance_together(runs if size > 1 else {}, size, self._fetch)
            for index, run in runs.items():
                with _recording(outcomes, index), suppress(BudgetExhausted):
                    if index in errors:
                        raise errors[index]
                    if not run.is_finished:
                        self._finish(run, index)
                self.spent[index] = run.context.ledger.num_full, run.context.ledger.num_surrogate
            seconds = (time.perf_counter() - began) / len(indices)
            with self._turn:
                for index in runs.keys() - outcomes.keys():
                    with _recording(outcomes, index):
                        outcomes[index] = build_result(
                            runs[index], self.request_for(index), seconds
                        )
        return outcomes

    def _finish(self, run: Run, index: int) -> None:
        with rescued(run, self.request_for(index).settings) as saver, suppress(BudgetExhausted):
            saver.record()
            for _ in run_stages(run):
                self._stop_if_over()
                if not run.is_finished:
                    saver.save()


@contextmanager
def _recording(outcomes: Outcomes, index: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they hold the whole run
        outcomes[index] = error


def _listed(datasets: Any) -> list[Any]:
    is_table = hasattr(datasets, "columns")
    if (
        is_table
        or isinstance(datasets, Mapping | str | bytes)
        or not isinstance(datasets, Iterable)
    ):
        raise SettingsError(
            f"datasets must be a list with the `data` of each run, but it is a "
            f"{type(datasets).__name__}. For a dict of data sets, pass list(datasets.values())."
        )
    return list(datasets)


def _warn(results: list[Result], verb: str, applies: Callable[[Result], bool]) -> None:
    indices = [index for index, result in enumerate(results) if applies(result)]
    if indices:
        named = ", ".join(map(str, indices[:_NAMED])) + (", ..." if indices[_NAMED:] else "")
        warnings.warn(
            f"{len(indices)} of {len(results)} data sets {verb} (at {named}); see each result's "
            f"diagnostics. The first: {results[indices[0]].diagnostics[0]}",
            SmcWarning,
            stacklevel=3,
        )
