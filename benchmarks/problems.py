"""The test problems with their reference answers, and the measured effective sample size."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.models import lotka_volterra, regression

Samples = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    name: str
    model: Callable[..., smc.Model]  # model(surrogate=True)
    mean: dict[str, float]  # by flat label, such as "beta[0]"
    sd: dict[str, float]
    log_evidence: float


def flatten(samples: Samples) -> dict[str, np.ndarray]:
    """Scalars and vectors of draws, by flat label."""
    columns = {}
    for name, draws in samples.items():
        if draws.ndim == 1:
            columns[name] = draws
        else:
            columns |= {f"{name}[{index}]": column for index, column in enumerate(draws.T)}
    return columns


def standard_errors(problem: Problem, samples: Samples) -> np.ndarray:
    """The errors of the estimated means, in posterior standard deviations."""
    columns = flatten(samples)
    return np.array([(columns[k].mean() - problem.mean[k]) / problem.sd[k] for k in problem.mean])


def measured_ess(problem: Problem, runs: Sequence[Samples]) -> float:
    """One over the mean squared standard error, across parameters and runs."""
    return float(1 / np.mean([standard_errors(problem, samples) ** 2 for samples in runs]))


@cache
def get(name: str) -> Problem:
    """ "normal", "student" or "lotka_volterra"."""
    if name == "lotka_volterra":
        return _lotka_volterra()
    data = regression.simulate(name)
    mean, covariance, log_evidence = (
        regression.conjugate_posterior(*data) if name == "normal" else _student_posterior(*data)
    )
    labels = [f"beta[{index}]" for index in range(len(mean))]
    moments = (dict(zip(labels, v, strict=True)) for v in (mean, np.sqrt(np.diag(covariance))))
    return Problem(name, partial(regression.model, name), *moments, log_evidence)


def _student_posterior(design: np.ndarray, response: np.ndarray) -> regression.Posterior:
    """Importance sampling from a t distribution, in NumPy; the evidence is good to 0.0005."""
    mean, covariance = np.linalg.lstsq(design, response)[0], 2 * np.linalg.inv(design.T @ design)
    for size in (20_000, 600_000):
        proposal = stats.multivariate_t(mean, covariance, df=12, seed=size)
        draws = proposal.rvs(size)
        log_weights = stats.norm.logpdf(draws, 0, 2).sum(axis=1) - proposal.logpdf(draws)
        for row, value in zip(design, response, strict=True):
            log_weights += stats.t.logpdf(0, 3) - 2 * np.log1p((value - draws @ row) ** 2 / 3)
        weights = special.softmax(log_weights)
        mean, covariance = weights @ draws, np.cov(draws.T, aweights=weights)
    return regression.Posterior(mean, covariance, special.logsumexp(log_weights) - np.log(size))


def _lotka_volterra() -> Problem:
    """Moments from posteriordb's 10,000 Stan draws; the evidence, ± 0.03, from other samplers."""
    labels = "alpha beta gamma delta initial[0] initial[1] sigma[0] sigma[1]".split()
    mean = (0.54686, 0.02775, 0.8001, 0.02409, 34.035, 5.9359, 0.24806, 0.25102)
    sd = (0.06305, 0.00415, 0.0894, 0.00353, 2.917, 0.5305, 0.04326, 0.04359)
    moments = (dict(zip(labels, values, strict=True)) for values in (mean, sd))
    return Problem("lotka_volterra", lotka_volterra.model, *moments, -146.69)
