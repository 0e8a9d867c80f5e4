"""Runs one sampler on one problem in a fresh process, so that its time and memory are its own."""

import hashlib
import importlib
import sys
import time
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

import smcdar_jax
from benchmarks.peers.energy import Reference
from benchmarks.peers.samplers import Sampler, Settings
from benchmarks.peers.target import Outcome, Target
from benchmarks.problems import Problem, flatten
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.records import Record


def version(sampler: Sampler) -> str | None:
    """What a saved result is valid for, or None if the sampler is not installed."""
    if sampler.is_ours:
        return _source_digest()
    try:
        return metadata.version(sampler.distribution)
    except metadata.PackageNotFoundError:
        return None


@cache
def _source_digest() -> str:
    files = sorted(Path(smcdar_jax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def measure(
    sampler: Sampler, problem: Problem, reference: Reference, settings: Settings, seeds: int
) -> Record:
    print(f"Running {sampler.label} on {problem.name}, {seeds} seed(s)", file=sys.stderr)
    return in_fresh_process(_measure_here, sampler.module, problem, reference, settings, seeds)


def _measure_here(
    module: str, problem: Problem, reference: Reference, settings: Settings, seeds: int
) -> Record:
    sys.stdout = sys.stderr  # standard output is for the tables
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    run = importlib.import_module(f"{__package__}.{module}").prepare(Target(problem), **settings)
    runs = []
    for seed in range(seeds):
        start = time.perf_counter()
        outcome = run(seed)
        runs.append({"seconds": time.perf_counter() - start, **score(problem, reference, outcome)})
    return {"runs": runs, "peak_bytes": peak_bytes()}


def score(problem: Problem, reference: Reference, outcome: Outcome) -> Record:
    columns = flatten(outcome.samples)
    errors = [
        (np.average(columns[label], weights=outcome.weights) - mean) / problem.sd[label]
        for label, mean in problem.mean.items()
    ]
    evidence = outcome.log_evidence
    return {
        "evaluations": outcome.evaluations,
        "standard_errors": errors,
        "energy_distance": reference.distance(outcome.samples, outcome.weights),
        "evidence_error": None if evidence is None else evidence - problem.log_evidence,
        **outcome.extras,
    }
