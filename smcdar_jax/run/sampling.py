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
from smcdar_jax.modelling.evaluators import Evaluators
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.result import Result
from smcdar_jax.run.assembly import assemble, cost_ratio, open_ledger
from smcdar_jax.run.checkpoint import Checkpoint, rescue
from smcdar_jax.run.checkpoint_file import CheckpointFile
from smcdar_jax.run.environment import check_environment
from smcdar_jax.run.outcome import build_result
from smcdar_jax.run.progress import Progress
from smcdar_jax.run.reuse import adopt_evaluations, read_source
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
    budget: int | None = None,
    reuse: Result | str | os.PathLike[str] | None = None,
    round_size: int | None = None,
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
        budget: The full evaluations to plan for. If they cannot confirm the draws, those come
            from the emulator, with status "emulated" and the outcome of a test.
        reuse: A result, or the path of a saved one or of a checkpoint, whose evaluations of the
            same function are learnt from.
        round_size: Evaluations come in multiples of this, to keep as many workers busy. It
            overrides the method's.
        max_evaluations: A hard stop. A run that would pass it ends with status
            "budget_exhausted".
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
    overrides: dict[str, Any] = {
        "cost_ratio": cost_ratio,
        "initial": initial,
        "round_size": round_size,
    }
    method = replace(method, **{name: v for name, v in overrides.items() if v is not None})
    check_environment()
    _check_model(model, method, num_particles)
    _check_options(
        seed,
        on_nan,
        on_error,
        budget=budget,
        max_evaluations=max_evaluations,
        batch_size=batch_size,
    )
    _check_learning(method, budget, reuse)
    budget = None if budget is None else int(budget)
    num_particles, seed = int(num_particles), int(seed)
    settings = method.to_dict() | {"num_particles": num_particles, "seed": seed, "budget": budget}

    began, given = time.perf_counter(), set()

    def warn(message: str) -> None:
        if message not in given:
            given.add(message)
            warnings.warn(message, SmcWarning, stacklevel=3)

    with ExitStack() as resources:
        resources.enter_context(jax.enable_x64(True))
        resources.enter_context(terminate_on_sigterm())
        file = None if checkpoint is None else resources.enter_context(CheckpointFile(checkpoint))
        evaluators = Evaluators(model, batch_size=batch_size, reject_errors=on_error == "reject")
        resources.callback(evaluators.close)
        ledger = open_ledger(
            evaluators,
            method,
            num_particles,
            batch_size=batch_size,
            budget=budget,
            max_evaluations=max_evaluations,
            raise_on_nan=on_nan == "raise",
        )
        run = assemble(evaluators, method, ledger, num_particles, seed, batch_size, budget, warn)
        saver = None if file is None else Checkpoint(file, model, run, settings)
        result = None if saver is None else saver.resume()
        if result is None:
            try:
                with Progress(progress) as bar, suppress(BudgetExhausted):
                    if reuse is not None and not (saver and saver.is_begun):
                        adopt_evaluations(model, run.workshop, read_source(reuse))
                    _advance(run, bar, saver)
            except Stuck as error:
                path = rescue(model, run, settings) if file is None else file.path
                raise SamplingError(f"{error} The evaluations are saved in {path}.") from None
            seconds = time.perf_counter() - began
            result = build_result(evaluators.parameters, run, settings, seconds, batch_size)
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

    if saver is not None:
        saver.record()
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
            "Model(prior, log_likelihood), Model.from_numpyro or Model.from_pymc."
        )
    if method.needs_surrogate and not model.definition.has_surrogate:
        remedy = (
            ".from_forward(..., coarse=...)" if model.definition.forward else "(..., surrogate=...)"
        )
        raise SettingsError(
            f"Method {method.name!r} needs a surrogate, and the model has none. Give "
            f'Model{remedy}, or use method="auto", which learns one.'
        )
    least = max(_LEAST_PARTICLES, model.space.dimension + 2)
    if not is_count(num_particles, least):
        raise SettingsError(
            f"num_particles must be a whole number from {least} up for this model, not "
            f"{num_particles!r}. The default of 2,000 suits most."
        )


def _check_learning(method: Method, budget: Any, reuse: Any) -> None:
    for name, value in {"budget": budget, "reuse": reuse}.items():
        if value is not None and not method.learns:
            raise SettingsError(
                f'{name} needs the emulator of method="auto", and {method.name!r} has none. Leave '
                "one of them out; max_evaluations stops any method."
            )


def _check_options(seed: Any, on_nan: Any, on_error: Any, **counts: Any) -> None:
    if not is_count(seed, 0):
        raise SettingsError(f"seed must be a whole number from 0 up, not {seed!r}.")
    for name, value in counts.items():
        if value is not None and not is_count(value):
            raise SettingsError(f"{name} must be None or a whole number from 1 up, not {value!r}.")
    for name, value in {"on_nan": on_nan, "on_error": on_error}.items():
        if value not in ("reject", "raise"):
            raise SettingsError(f'{name} must be "reject" or "raise", not {value!r}.')
