"""One run of a case as a record, and whether it was right."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import smcdar_jax as smc
from benchmarks.field.catalogue import Answer, Problem
from benchmarks.records import Record

_LEAST_ESS_SHARE = 0.25  # an exact run's means must be as good as this share of its particles
_SD_SLACK = 0.15  # more above, since one far draw can rightly make an sd much larger
_BARS = 4.0
_NEAR_BEST = 5.0  # in log-likelihood


class Limits(NamedTuple):
    """The errors that a run may have, where Monte Carlo error is not the standard."""

    mean: float  # in sds
    sd: float
    log_evidence: float


def run(problem: Problem, model: smc.Model, answer: Answer, seed: int, **options: Any) -> Record:
    options = {"max_evaluations": problem.max_evaluations, "progress": False} | options
    try:
        result = smc.sample(model, problem.num_particles, seed, **options)
    except smc.errors.SamplingError as error:
        return {"status": "stopped", "warnings": [str(error)]}
    samples = result.particles
    if problem.exact is not None:
        samples = {"x": problem.exact.x(samples)}
    draws = problem.columns(samples)
    return {
        "status": result.status,
        "full": result.num_full_evaluations,
        "cheap": result.num_surrogate_evaluations,
        "rounds": result.num_rounds,
        "stages": [[each.temperature, each.num_full_evaluations] for each in result.stages],
        "columns": [
            [
                (draws[label].mean() - mean) / sd,
                draws[label].std() / sd,
                np.mean(draws[label] < low),
                np.mean(draws[label] > high),
            ]
            for label, (mean, sd, low, high) in answer.columns.items()
        ],
        "kurtoses": [stats.kurtosis(draws[label], fisher=False) for label in answer.columns],
        "events": [np.mean(event(samples)) for event, _ in problem.events.values()],
        "best": result.optima.log_likelihood.max(),
        "log_evidence": result.log_evidence,
        "evidence_error": result.log_evidence - answer.log_evidence,
        "evidence_se": np.hypot(result.log_evidence_se, answer.log_evidence_se),
        "warnings": list(result.diagnostics),
        "own_seconds": result.seconds - result.function_seconds,
    }


def is_finished(record: Record) -> bool:
    return record["status"] in ("complete", "emulated")


def bars(record: Record) -> float:
    return abs(record["evidence_error"]) / record["evidence_se"]


def is_right(record: Record, problem: Problem, limits: Limits | None) -> bool:
    """A problem with no known evidence is judged by its best fit alone."""
    if not is_finished(record):
        return False
    if np.isnan(record["evidence_error"]):
        return record["best"] > problem.best_log_likelihood - _NEAR_BEST
    means, sds = np.reshape(record["columns"], (-1, 4)).T[:2]
    if limits is not None:
        errors = abs(means), abs(sds - 1), abs(record["evidence_error"])
        return all(np.all(error <= limit) for error, limit in zip(errors, limits, strict=True))
    effective = _LEAST_ESS_SHARE * problem.num_particles
    bound = stats.norm.isf(5e-4 / max(len(means), 1))
    sd_errors = sds * np.sqrt((np.array(record["kurtoses"]) - 1) / (4 * problem.num_particles))
    has_sds = (sds - 1 > -_SD_SLACK) & (sds - 1 < np.maximum(_SD_SLACK, bound * sd_errors))
    has_means = abs(means) < bound / effective**0.5
    return bool(bars(record) < _BARS and has_means.all() and has_sds.all())
