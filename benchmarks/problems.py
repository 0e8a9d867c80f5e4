"""The test problems with their reference answers, and the measured effective sample size."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.cli.series import read_series
from smcdar_jax.errors import SettingsError
from smcdar_jax.models import arfima, lotka_volterra, regression

Samples = Mapping[str, np.ndarray]

NAMES = ("normal", "student", "lotka_volterra", "tree_rings", "paper_arfima")
# Written in full precision by `python -m benchmarks.references`: a mean rounded to a twentieth of
# its sd would cap the measured effective sample size at a few thousand.
REFERENCES = Path(__file__).with_name("references.json")
_SAVED = ("mean", "sd", "log_evidence")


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


def model_factory(name: str, series: str | Path | None = None) -> Callable[..., smc.Model]:
    """A problem's `model(surrogate=True)`."""
    if name in ("normal", "student"):
        return partial(regression.model, name)
    if name == "lotka_volterra":
        return lotka_volterra.model
    if name == "tree_rings":
        return lambda surrogate=True: arfima.model(arfima.tree_rings(), surrogate=surrogate)
    if name != "paper_arfima":
        raise SettingsError(f"There is no problem named {name!r}. Use one of {NAMES}.")
    if series is None:
        raise SettingsError("paper_arfima needs a series. Pass the path of a file of it.")
    return partial(paper_model, read_series(series).values)


def paper_model(series: np.ndarray, surrogate: bool = True) -> smc.Model:
    return arfima.model(series, priors={"sigma2": dist.LogNormal(0.0, 1.0)}, surrogate=surrogate)


def series_digest(series: np.ndarray) -> str:
    return hashlib.sha256(np.asarray(series, "<f8").tobytes()).hexdigest()[:12]


def series_reference(series: np.ndarray) -> Problem | None:
    """The ARFIMA problem of this series under the paper's prior, if it has a saved reference."""
    saved = json.loads(REFERENCES.read_text()).get(f"arfima {series_digest(series)}")
    if saved is None:
        return None
    return Problem("arfima", partial(paper_model, series), *(saved[key] for key in _SAVED))


@cache
def get(name: str, series: str | Path | None = None) -> Problem:
    """One of NAMES. `series` is the file that "paper_arfima" needs."""
    factory = model_factory(name, series)
    if name == "paper_arfima":
        if problem := series_reference(read_series(series).values):
            return problem
        raise SettingsError(
            f"There is no reference answer for {series}. Make one with "
            f"python -m benchmarks.references paper_arfima --series {series}"
        )
    if name not in ("normal", "student"):
        saved = json.loads(REFERENCES.read_text())[name]
        return Problem(name, factory, *(saved[key] for key in _SAVED))
    data = regression.simulate(name)
    mean, covariance, log_evidence = (
        regression.conjugate_posterior(*data) if name == "normal" else _student_posterior(*data)
    )
    labels = [f"beta[{index}]" for index in range(len(mean))]
    moments = (dict(zip(labels, v, strict=True)) for v in (mean, np.sqrt(np.diag(covariance))))
    return Problem(name, factory, *moments, log_evidence)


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
