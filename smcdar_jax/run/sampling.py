"""`sample`: checks its arguments, opens what a run needs, and sees it through."""

import os
import time
import warnings
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from smcdar_jax.errors import SmcWarning
from smcdar_jax.evaluation.interrupts import terminate_on_sigterm
from smcdar_jax.evaluation.ledger import BudgetExhausted
from smcdar_jax.evaluation.replay import Diverged
from smcdar_jax.methods import Method
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.records import UNFINISHED
from smcdar_jax.results.result import Result
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.checkpoints.file import CheckpointFile
from smcdar_jax.run.checkpoints.recorder import Recorder
from smcdar_jax.run.checkpoints.rescue import rescued
from smcdar_jax.run.checkpoints.saving import Checkpoint
from smcdar_jax.run.designs import Evaluations
from smcdar_jax.run.outcome import build_result
from smcdar_jax.run.progress import Doing, Progress, shown_acceptance
from smcdar_jax.run.request import checked_request
from smcdar_jax.run.reuse import adopt_evaluations, read_source
from smcdar_jax.run.stage_loop import Run, run_stages


def sample(
    model: Model,
    num_particles: int = 2000,
    seed: int = 0,
    method: str | Method = "auto",
    progress: bool = True,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    budget: int | None = None,
    reuse: Result | Evaluations | str | os.PathLike[str] | None = None,
    round_size: int | None = None,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    cost_ratio: float | Literal["measure"] | None = None,
    initial: Any = None,
    start: Any = None,
    on_nan: Literal["reject", "raise"] = "reject",
    on_error: Literal["raise", "reject"] = "raise",
) -> Result:
    """Draw from the model's posterior, and estimate its evidence.

    With no `budget`, the likelihood weights or accepts every draw, which takes a few evaluations
    for each. With a small one, the draws come from a tested emulator. Print the result to see which
    it is, and any warnings. A "full evaluation" is one call of the likelihood, or of a forward
    model.

    Args:
        model: The prior, the likelihood and, if there is one, the surrogate.
        num_particles: The number of samples returned.
        seed: The same seed gives the same result on the same machine.
        method: A preset's name, or a `Method`.
        progress: Whether to report progress on standard error.
        checkpoint: A file to save to as the run goes, and to resume from if it is there.
            With none, a run that ends early is saved in the temporary folder.
        budget: The full evaluations to plan for. If they cannot confirm the draws, those come
            from the emulator, with status "emulated" and the outcome of a test.
        reuse: Evaluations of the same function, to learn from: a result, the path of a saved one
            or of a checkpoint, or `Evaluations`.
        round_size: Evaluations come in multiples of this, to keep as many workers busy. It
            overrides the method's.
        max_evaluations: A hard stop, which the run does not plan for. One that would pass it ends
            with status "budget_exhausted", and has no posterior until it is resumed.
        batch_size: The most points at which a JAX function runs at once. It bounds memory.
        cost_ratio: The cost of the likelihood over that of the surrogate, or "measure" to time
            them, which makes the run depend on the clock. It overrides the method's.
        initial: Distributions by name, or an earlier `Result`, to start from in place of the
            prior. It overrides the method's.
        start: Points that you believe in, to climb from: a dict of values by name, a list of
            them, or a DataFrame. They are hints, so a wrong one costs only evaluations.
        on_nan: Whether a likelihood of NaN is rejected, with a warning, or raises.
        on_error: Whether an exception in a `BlackBox` raises, or rejects that point.

    Returns:
        The samples, the evidence and the record of the run. Print it for a summary.

    Raises:
        SmcError: For a fault in the model, the settings or the checkpoint.

    Example:
        >>> import numpyro.distributions as dist
        >>> import smcdar_jax as smc
        >>> prior = {"x": dist.Normal(0, 1)}
        >>> model = smc.Model(prior, lambda params: -((params["x"] - 3) ** 2))
        >>> result = smc.sample(model, num_particles=500, progress=False)
        >>> result.status, round(float(result.samples["x"].mean()))
        ('complete', 2)

        A simulator in any Python, with the log-likelihood of its output, on a budget:

        >>> simulator = smc.BlackBox(lambda params: [params["x"], 2 * params["x"]])
        >>> model = smc.Model.from_forward(
        ...     prior, simulator, lambda params, output: dist.Normal(output, 0.2).log_prob(1).sum()
        ... )
        >>> result = smc.sample(model, budget=100, progress=False)
        >>> result.status, result.num_full_evaluations, result.emulation_test.passed
        ('emulated', 100, True)
    """
    request = checked_request(
        model,
        method,
        num_particles,
        seed,
        {"cost_ratio": cost_ratio, "initial": initial, "round_size": round_size},
        on_nan=on_nan,
        on_error=on_error,
        reuse=reuse,
        start=start,
        budget=budget,
        max_evaluations=max_evaluations,
        batch_size=batch_size,
    )
    began, given, settings = time.perf_counter(), set(), request.settings

    def warn(message: str) -> None:
        if message not in given:
            given.add(message)
            warnings.warn(message, SmcWarning, stacklevel=3)

    with ExitStack() as resources:
        resources.enter_context(jax.enable_x64(True))
        resources.enter_context(terminate_on_sigterm())
        bar = resources.enter_context(Progress(progress, model.definition.has_surrogate))
        bar.begin()
        file = None if checkpoint is None else resources.enter_context(CheckpointFile(checkpoint))
        run = resources.enter_context(open_run(model, request, warn))
        run.place = run.route.begin()  # before `reuse` or a checkpoint uses the generator
        bar.describe = partial(_doing, run)
        own = None if file is None else Checkpoint(file, model, run, settings)
        result = None if own is None else own.resume()
        if result is None:
            with rescued(run, settings) if own is None else nullcontext(own) as saver:
                with suppress(BudgetExhausted):
                    if reuse is not None and not saver.is_begun:
                        adopt_evaluations(model, run.context, read_source(reuse))
                    _advance(run, bar, saver)
                result = build_result(run, request, time.perf_counter() - began)
            result = _reviewed(model, result)
            if own is not None and result.status != "budget_exhausted":
                own.save(result)
    for message in result.diagnostics:
        warn(message)
    return result


def _reviewed(model: Model, result: Result) -> Result:
    review = model.definition.review
    if review is None or result.status in UNFINISHED:
        return result
    return replace(result, diagnostics=(*result.diagnostics, *review(result)))


def _doing(run: Run) -> Doing:
    ledger = run.context.ledger
    return Doing(run.context.phase, ledger.account.best_log_likelihood, ledger.num_awaited)


def _advance(run: Run, bar: Progress, saver: Recorder) -> None:
    ledger = run.context.ledger

    def show(*_: Any) -> None:
        bar.update(
            temperature=run.place.target.powers.likelihood,
            surrogate_temperature=run.place.target.powers.surrogate,
            num_full_evaluations=ledger.num_arrived,
            acceptance=shown_acceptance(run.stages[-1]) if run.stages else np.nan,
        )

    saver.record()
    ledger.listeners.append(show)
    show()
    run.context.phase = "searching" if run.context.method.learns and not run.stages else "tempering"
    while not run.is_finished:
        try:
            stage = next(run_stages(run))
        except Diverged:
            assert isinstance(saver, Checkpoint)
            saver.resume(has_diverged=True)
            continue
        bar.finish_stage(stage, ledger.num_full)
        # The last stage is saved with its result; until then the journal holds its evaluations.
        if not run.is_finished:
            saver.save()
