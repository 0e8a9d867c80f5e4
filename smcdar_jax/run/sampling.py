"""`sample`: checks its arguments, opens what a run needs, and sees it through."""

import os
import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np

from smcdar_jax.errors import SamplingError, SettingsError, SmcWarning
from smcdar_jax.evaluation.interrupts import terminate_on_sigterm
from smcdar_jax.evaluation.ledger import BudgetExhausted
from smcdar_jax.kernels.stage import Stuck
from smcdar_jax.methods import Method, is_count
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.result import Result
from smcdar_jax.run.assembly import assemble, cost_ratio, open_ledger
from smcdar_jax.run.checkpoint import Checkpoint, rescue
from smcdar_jax.run.checkpoint_file import CheckpointFile
from smcdar_jax.run.outcome import build_result
from smcdar_jax.run.progress import Progress
from smcdar_jax.run.stage_loop import Run, run_stages

_LEAST_PARTICLES = 16


def sample(
    model: Model,
    num_particles: int = 2000,
    seed: int = 0,
    method: str | Method = "auto",
    progress: bool = True,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    cost_ratio: float | Literal["measure"] | None = None,
    initial: Any = None,
    on_nan: Literal["reject", "raise"] = "reject",
    on_error: Literal["raise", "reject"] = "raise",
) -> Result:
    """Draw from the model's posterior, and estimate its evidence.

    Args:
        model: The prior, the likelihood and, if there is one, the surrogate.
        num_particles: The number of samples returned.
        seed: The same seed gives the same result on the same machine.
        method: A preset's name, or a `Method`.
        progress: Whether to report progress on standard error.
        checkpoint: A file to save to as the run goes, and to resume from if it is there.
        max_evaluations: A budget of full evaluations. A run that would pass it stops, with
            status "budget_exhausted".
        batch_size: The most points at which a JAX function runs at once. It bounds memory.
        cost_ratio: The cost of the likelihood over that of the surrogate, or "measure" to time
            them, which makes the run depend on the clock. It overrides the method's.
        initial: Distributions by name, or an earlier `Result`, to start from in place of the
            prior. It overrides the method's.
        on_nan: Whether a likelihood of NaN is rejected, with a warning, or raises.
        on_error: Whether an exception in a `BlackBox` raises, or rejects that point.

    Raises:
        SmcError: For a fault in the model, the settings or the checkpoint.
    """
    method = method if isinstance(method, Method) else Method.preset(method)
    overrides: dict[str, Any] = {"cost_ratio": cost_ratio, "initial": initial}
    method = replace(method, **{name: v for name, v in overrides.items() if v is not None})
    _check_model(model, method, num_particles)
    _check_options(seed, max_evaluations, batch_size, on_nan, on_error)
    num_particles, seed = int(num_particles), int(seed)
    settings = method.to_dict() | {"num_particles": num_particles, "seed": seed}

    began, given = time.perf_counter(), set()

    def warn(message: str) -> None:
        if message not in given:
            given.add(message)
            warnings.warn(message, SmcWarning, stacklevel=3)

    with ExitStack() as resources:
        resources.enter_context(jax.enable_x64(True))
        resources.enter_context(terminate_on_sigterm())
        file = None if checkpoint is None else resources.enter_context(CheckpointFile(checkpoint))
        ledger = open_ledger(
            model,
            method,
            num_particles,
            resources,
            batch_size=batch_size,
            max_evaluations=max_evaluations,
            raise_on_nan=on_nan == "raise",
            reject_errors=on_error == "reject",
        )
        run = assemble(model, method, ledger, num_particles, seed, batch_size, warn)
        saver = None if file is None else Checkpoint(file, model, run, settings)
        result = None if saver is None else saver.resume()
        if result is None:
            try:
                with Progress(progress) as bar, suppress(BudgetExhausted):
                    _advance(run, bar, saver)
            except Stuck as error:
                path = rescue(model, run, settings) if file is None else file.path
                raise SamplingError(f"{error} The evaluations are saved in {path}.") from None
            result = build_result(
                model, run, seed, settings, time.perf_counter() - began, batch_size
            )
            if saver is not None and result.status != "budget_exhausted":
                saver.save(result)
    for message in result.diagnostics:
        warn(message)
    return result


def _advance(run: Run, bar: Progress, saver: Checkpoint | None) -> None:
    ledger = run.workshop.ledger
    arrived = ledger.num_full

    def show(position: np.ndarray, *_: np.ndarray) -> None:
        nonlocal arrived
        arrived = max(arrived, ledger.num_full) + len(position)
        bar.update(
            temperature=run.place.target.powers.likelihood,
            surrogate_temperature=run.place.target.powers.surrogate,
            num_full_evaluations=arrived,
            acceptance=run.stages[-1].acceptance if run.stages else np.nan,
        )

    ledger.listeners.append(show)
    for stage in run_stages(run):
        bar.finish_stage(stage)
        run.workshop.cost_ratio = cost_ratio(run.workshop.method, ledger)
        # The last stage is saved with its result; until then the journal holds its evaluations.
        if saver is not None and not run.is_finished:
            saver.save()


def _check_model(model: Any, method: Method, num_particles: Any) -> None:
    if not isinstance(model, Model):
        raise SettingsError(
            f"sample needs a Model, but it got a {type(model).__name__}. Build one with "
            "Model(prior, log_likelihood), or Model.from_numpyro for a NumPyro model."
        )
    if method.needs_surrogate and model.surrogate is None:
        raise SettingsError(
            f"Method {method.name!r} needs a surrogate, and the model has none. Give "
            'Model(..., surrogate=...), or use method="auto", which learns one.'
        )
    least = max(_LEAST_PARTICLES, model.space.dimension + 2)
    if not is_count(num_particles, least):
        raise SettingsError(
            f"num_particles must be a whole number from {least} up for this model, not "
            f"{num_particles!r}. The default of 2,000 suits most."
        )


def _check_options(seed: Any, budget: Any, batch_size: Any, on_nan: Any, on_error: Any) -> None:
    if not is_count(seed, 0):
        raise SettingsError(f"seed must be a whole number from 0 up, not {seed!r}.")
    for name, value in {"max_evaluations": budget, "batch_size": batch_size}.items():
        if value is not None and not is_count(value):
            raise SettingsError(f"{name} must be None or a whole number from 1 up, not {value!r}.")
    for name, value in {"on_nan": on_nan, "on_error": on_error}.items():
        if value not in ("reject", "raise"):
            raise SettingsError(f'{name} must be "reject" or "raise", not {value!r}.')
