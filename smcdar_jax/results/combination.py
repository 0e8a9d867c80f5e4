"""Independent runs of one model, as chains."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import InputError, SmcWarning
from smcdar_jax.results.records import UNFINISHED, Status
from smcdar_jax.results.reporting import agreement, summary
from smcdar_jax.results.reporting.columns import flatten
from smcdar_jax.results.reporting.text import Report, build_report, count
from smcdar_jax.results.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Combined:
    """What `combine` returns.

    Attributes:
        runs: The results that were pooled.
        samples: Their draws by name, one run after another.
        r_hat: For each scalar, by a label such as "ar[0]". It is near 1 if the runs agree.
        log_evidence, log_evidence_se: The log of their mean evidence, and its error bar.
        log_evidence_spread, expected_spread: The sd of the runs' log evidences, and what their own
            error bars imply.
        diagnostics: The warnings.
    """

    runs: tuple[Result, ...]
    status: Status
    samples: dict[str, np.ndarray]  # every run's draws, one run after another
    r_hat: dict[str, float]  # by label, as in "ar[0]"; NaN for a constant
    log_evidence: float
    log_evidence_se: float  # by the runs' errors or their spread, whichever is larger
    log_evidence_allowance: float = 0.0  # its part for bias, which pooling does not shrink
    log_evidence_spread: float  # standard deviation between the runs
    expected_spread: float  # the same, according to the runs' own error bars
    diagnostics: tuple[str, ...]  # disagreements, then the runs' own warnings

    def summary(self, max_rows: int | None = 40) -> Report:
        """Text with the pooled table and its R-hat, the evidence, its spread and the warnings.

        Args:
            max_rows: The most scalars in the table, or None for all.

        Returns:
            A string, which a notebook shows as a table.
        """
        table, notes = summary.parameter_table(
            self.samples, max_rows, self.runs[0].periods, self.r_hat
        )
        notes += [
            summary.evidence_line(self.status, self.log_evidence, self.log_evidence_se),
            *summary.allowance_notes(self.log_evidence_se, self.log_evidence_allowance),
            f"Its spread between runs: {self.log_evidence_spread:.2g}, where their own error bars "
            f"suggest {self.expected_spread:.2g}",
            summary.cost_line(
                sum(run.num_full_evaluations for run in self.runs),
                sum(run.num_surrogate_evaluations for run in self.runs),
                sum(run.seconds for run in self.runs),
            ),
        ]
        size = sum(run.num_particles for run in self.runs)
        return build_report(
            f"{len(self.runs)} SMC runs combined ({self.status}): {count(size, 'particle')}",
            banner=summary.BANNERS.get(self.status),
            table=table,
            notes=notes if self.diagnostics else [*notes, "Diagnostics: no warnings"],
            warnings=self.diagnostics,
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """The pooled draws, indexed by chain and draw."""
        import pandas as pd

        frames = [run.to_dataframe() for run in self.runs]
        return pd.concat(frames, keys=range(len(frames)), names=["chain"])

    def summary_dataframe(self) -> "pd.DataFrame":
        """One row a scalar, with its mean, standard deviation, quantiles and R-hat."""
        return summary.statistics_frame(self.samples, self.status, self.runs[0].periods).assign(
            r_hat=self.r_hat
        )

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """One chain a run, each cut to the length of the shortest.

        Args:
            log_likelihood: As for `Result.to_arviz`.
        """
        from smcdar_jax.results.files.arviz import runs_to_arviz
        from smcdar_jax.results.files.datasets import common_attributes

        evidence = {"log_evidence": self.log_evidence, "log_evidence_se": self.log_evidence_se}
        attributes = common_attributes(self.status, self.diagnostics) | evidence
        return runs_to_arviz(self.runs, attributes, log_likelihood)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup


def combine(results: Iterable[Result]) -> Combined:
    """Pool runs of one model that differ in their seed, and check that they agree.

    Warns with SmcWarning if their draws or their evidence disagree, or if they share a seed.

    Args:
        results: Two or more finished runs.

    Returns:
        The pooled draws and evidence, with R-hat for each scalar.

    Raises:
        InputError: If there are fewer than two, one is unfinished, or their parameters differ.
    """
    runs = _checked(results)
    sizes = [run.num_particles for run in runs]
    names = list(runs[0].particles)
    pooled = {
        name: np.concatenate([run.particles[name][: min(sizes)] for run in runs]) for name in names
    }
    r_hat = {
        column.label: agreement.r_hat(column.draws.reshape(len(runs), -1))
        for column in flatten(pooled, runs[0].periods)
    }
    values = [run.log_evidence for run in runs]
    evidence = agreement.pool_evidence(values, [run.log_evidence_se for run in runs], sizes)
    by_chance = agreement.pool_evidence(values, [run.log_evidence_mc_error for run in runs], sizes)
    allowance = float(np.mean(np.fmax([run.log_evidence_allowance for run in runs], 0)))
    doubts = list(_doubts(runs, r_hat, evidence))
    for message in doubts:
        warnings.warn(message, SmcWarning, stacklevel=2)
    inherited = [f"Run {i}: {text}" for i, run in enumerate(runs) for text in run.diagnostics]
    return Combined(
        runs=runs,
        status=runs[0].status,
        samples={name: np.concatenate([run.particles[name] for run in runs]) for name in names},
        r_hat=r_hat,
        log_evidence=evidence.value,
        log_evidence_se=math.hypot(by_chance.error, allowance),
        log_evidence_allowance=allowance,
        log_evidence_spread=evidence.spread,
        expected_spread=evidence.expected_spread,
        diagnostics=(*doubts, *inherited),
    )


def _checked(results: Iterable[Result]) -> tuple[Result, ...]:
    if isinstance(results, Mapping):
        results = results.values()
    runs = tuple(results) if isinstance(results, Iterable) else (results,)
    for index, run in enumerate(runs):
        if not isinstance(run, Result):
            raise InputError(
                f"combine() takes a list of results, but item {index} is a {type(run).__name__}. "
                "Pass what sample() or load() returns."
            )
        if run.status in UNFINISHED:
            raise InputError(
                f"Run {index} is unfinished: {UNFINISHED[run.status]}, or leave it out."
            )
        if run.status != runs[0].status:
            raise InputError(
                f"Run 0 is {runs[0].status} and run {index} is {run.status}, so they sample "
                "different distributions. Combine runs of one kind."
            )
        if _shapes(run) != _shapes(runs[0]):
            raise InputError(
                f"Run 0 has the parameters {_shapes(runs[0])} and run {index} has {_shapes(run)}. "
                "Combine runs of one model; to rank different models, use compare()."
            )
    if len(runs) < 2:
        raise InputError(
            f"combine() needs at least two runs and got {len(runs)}. Pass a list, such as "
            "[sample(model, seed=seed) for seed in range(4)]."
        )
    return runs


def _shapes(run: Result) -> dict[str, tuple[int, ...]]:
    return {name: draws.shape[1:] for name, draws in run.particles.items()}


def _doubts(
    runs: tuple[Result, ...], r_hat: dict[str, float], evidence: agreement.PooledEvidence
) -> Iterator[str]:
    seeds = [run.seed for run in runs]
    repeated = sorted({seed for seed in seeds if seeds.count(seed) > 1})
    if repeated:
        yield (
            f"Runs share a seed ({', '.join(map(str, repeated))}), so they are not independent: "
            "their agreement shows nothing and the pooled error is too small. Give each its own."
        )
    limit = agreement.r_hat_limit(len(runs), min(run.num_particles for run in runs), len(r_hat))
    high = [label for label, value in r_hat.items() if value > limit]
    if high:
        worst = max(high, key=r_hat.__getitem__)
        value = f"{r_hat[worst]:.3f}" if math.isfinite(r_hat[worst]) else "infinite"
        yield (
            f"The runs disagree about the posterior: R-hat is above {limit:.3f} for {len(high)} of "
            f"{count(len(r_hat), 'value')}, and {value} for {worst}. Some may have missed a mode. "
            "Use more particles, and check that the model and data are the same."
        )
    if evidence.disagrees:
        yield (
            f"The runs disagree about the log evidence: its spread is {evidence.spread:.2g}, where "
            f"their own error bars suggest {evidence.expected_spread:.2g}. Trust the spread, which "
            "the pooled error includes, and use more particles."
        )
