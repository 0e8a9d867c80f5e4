"""Turning a run, finished or not, into a Result."""

from typing import Any

import numpy as np

from smcdar_jax.core.evidence import Estimate
from smcdar_jax.kernels.stage import FIT_POINTS
from smcdar_jax.modelling.evaluators import report
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.records import Status, SurrogateFit
from smcdar_jax.results.result import Result
from smcdar_jax.run import diagnostics
from smcdar_jax.run.stage_loop import Run


def build_result(
    model: Model,
    run: Run,
    seed: int,
    settings: dict[str, Any],
    seconds: float,
    batch_size: int | None,
) -> Result:
    ledger, population = run.workshop.ledger, run.place.population
    method, powers = run.workshop.method, run.place.target.powers
    messages = [*diagnostics.diagnose_evaluations(run), *run.alerts]
    status: Status
    if run.is_finished:
        status = "approximate" if method.surrogate_only else "complete"
        evidence, calibrated, search_draws, doubts = run.route.conclude(run.place, run.stages)
        messages += [*doubts, *diagnostics.diagnose_particles(run, evidence)]
    else:
        status, evidence, search_draws = "budget_exhausted", Estimate(np.nan, np.nan), 0
        messages.append(
            f"The run stopped at temperature {powers.likelihood:.3g} of 1 (the surrogate's is "
            f"{powers.surrogate:.3g}), after "
            f"{ledger.num_full:,} full evaluations, because its next batch would pass "
            f"max_evaluations={ledger.max_evaluations:,}. Its particles are not the posterior. "
            "Raise max_evaluations; with a checkpoint, the run continues where it stopped."
        )
    if status == "approximate":
        messages.append(
            "This result is approximate: it used the surrogate alone, at temperature "
            f"{powers.surrogate:.3g}. Pass it as initial= to go on to the exact "
            "posterior."
        )
    fit = _surrogate_fit(run, calibrated) if status == "complete" else None
    # An unfinished run may hold fewer particles than were asked for, or more.
    position = np.resize(
        population.position, (run.workshop.num_particles, population.position.shape[1])
    )
    return Result(
        particles=report(model, position, batch_size=batch_size),
        status=status,
        log_evidence=evidence.value,
        log_evidence_se=evidence.standard_error,
        num_full_evaluations=ledger.num_full,
        num_surrogate_evaluations=ledger.num_surrogate,
        stages=tuple(run.stages),
        method=method.name,
        seed=seed,
        settings=settings,
        log_likelihood=np.array(population.log_likelihood) if status == "complete" else None,
        surrogate_fit=fit,
        diagnostics=tuple(messages),
        num_nan_evaluations=ledger.account.num_nan,
        num_failed_evaluations=ledger.account.num_failed,
        search_draws=search_draws,
        observed_cost_ratio=ledger.observed_cost_ratio,
        seconds=seconds,
        function_seconds=ledger.account.seconds,
    )


def _surrogate_fit(run: Run, calibrated: np.ndarray | None) -> SurrogateFit | None:
    ledger, population = run.workshop.ledger, run.place.population
    rows = slice(FIT_POINTS)
    has_surrogate = ledger.surrogate_evaluator is not None
    if calibrated is None and not has_surrogate:
        return None
    return SurrogateFit(
        full=np.array(population.log_likelihood[rows]),
        raw=ledger.surrogate(population.position[rows]) if has_surrogate else None,
        calibrated=None if calibrated is None else np.array(calibrated[rows]),
    )
