"""This package, at its defaults."""

import warnings

# A run imports these where it needs them. No sampler's cold time includes imports.
import optax  # noqa: F401
import sklearn.cluster
import sklearn.linear_model
import sklearn.mixture  # noqa: F401

import smcdar_jax as smc
import smcdar_jax.run.sampling
from benchmarks.peers.target import Outcome, Run, Target
from smcdar_jax.models import lotka_volterra


def prepare(
    target: Target,
    method: str = "auto",
    particles: int = 2000,
    surrogate: bool = True,
    forward: bool = False,
    budget: int | None = None,
) -> Run:
    model = target.model if surrogate else target.problem.model(surrogate=False)
    model = lotka_volterra.forward_model() if forward else model
    warnings.simplefilter("ignore", smc.SmcWarning)  # the table counts them

    def run(seed: int) -> Outcome:
        result = smc.sample(model, particles, seed, method, progress=False, budget=budget)
        extras = {
            "own_seconds": result.seconds - result.function_seconds,
            "warned": bool(result.diagnostics),
        }
        return Outcome(
            result.samples,
            result.num_full_evaluations,
            log_evidence=result.log_evidence,
            extras=extras,
        )

    return run
