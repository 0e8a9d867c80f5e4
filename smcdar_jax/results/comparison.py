"""Models ranked by their evidence."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from smcdar_jax.errors import InputError
from smcdar_jax.results.combination import Combined
from smcdar_jax.results.records import UNFINISHED
from smcdar_jax.results.reporting.summary import json_number
from smcdar_jax.results.reporting.text import Report, build_report, format_estimate
from smcdar_jax.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_CLEAR_GAP = 2  # standard errors


@dataclass(frozen=True)
class Row:
    """One model's place in a comparison."""

    name: Any  # its key in the dict that was compared
    rank: int  # 1 for the best
    log_evidence: float
    log_evidence_se: float
    difference: float  # from the best: the log Bayes factor, zero or less
    difference_se: float
    probability: float  # if the models were equally likely beforehand
    within_error: bool  # it is not the best, but Monte Carlo error could be the only reason
    status: str = "complete"  # or "emulated"


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        rows: One for each model, the best first.
        best: The best model's name.
        diagnostics: The warnings.
    """

    rows: tuple[Row, ...]  # best first
    diagnostics: tuple[str, ...]  # the runs' own warnings

    @property
    def best(self) -> Any:
        """The name of the model with the highest evidence."""
        return self.rows[0].name

    def summary(self) -> Report:
        """The ranking as text, which says where it is within Monte Carlo error."""
        table = [["model", "log evidence", "difference", "probability"]]
        for row in self.rows:
            gap = "best" if row.rank == 1 else format_estimate(row.difference, row.difference_se)
            probability = f"{row.probability:.3f}" if row.probability >= 0.001 else "<0.001"
            probability = "unknown" if math.isnan(row.probability) else probability
            evidence = format_estimate(row.log_evidence, row.log_evidence_se)
            name = str(row.name) + " (EMULATED)" * (row.status == "emulated")
            table.append([name, evidence, gap, probability])
        return build_report(
            "Models by evidence, best first",
            banner=None,
            table=table,
            notes=[*self._verdicts(), "Probabilities assume equal prior odds."],
            warnings=self.diagnostics,
        )

    def to_dicts(self) -> list[dict[str, Any]]:
        """The rows as strict JSON values, with names as text."""
        return [
            {key: json_number(v) if isinstance(v, float) else v for key, v in vars(row).items()}
            | {"name": str(row.name)}
            for row in self.rows
        ]

    def to_dataframe(self) -> "pd.DataFrame":
        """The rows, indexed by name."""
        import pandas as pd

        return pd.DataFrame([asdict(row) for row in self.rows]).set_index("name")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup

    def _verdicts(self) -> Iterator[str]:
        unknown = [str(row.name) for row in self.rows if row.log_evidence_se == math.inf]
        if unknown:
            yield f"The evidence of {', '.join(unknown)} is unknown, so this is no ranking."
        elif rivals := [str(row.name) for row in self.rows if row.within_error]:
            yield (
                f"The lead of {self.best} over {', '.join(rivals)} is within error, so another "
                "seed may reverse it. More particles narrow the error bars."
            )
        elif len(self.rows) > 1:
            yield f"{self.best} leads by more than {_CLEAR_GAP} standard errors."
        for upper, lower in itertools.pairwise(self.rows[1:]):
            if _within_error(upper, lower):
                yield f"The order of {upper.name} and {lower.name} is within error."


def compare(results: Mapping[Any, Result | Combined]) -> Comparison:
    """Rank models of the same data by evidence, given a dict from each one's name to its result.

    The log-likelihoods must keep their constants, or all drop the same ones. The errors of the
    runs are taken to be independent.

    Args:
        results: For each model's name, its `Result`, or what `combine` made of several.

    Returns:
        The ranking, with the probability of each model. Print it for a table.

    Raises:
        InputError: If a run is unfinished or approximate, and so has no evidence for its model.
    """
    _check(results)
    ranked = sorted(results.items(), key=lambda item: -item[1].log_evidence)
    best = ranked[0][1]
    total = math.fsum(math.exp(result.log_evidence - best.log_evidence) for _, result in ranked)
    if any(result.log_evidence_se == math.inf for _, result in ranked):
        total = math.nan
    rows = []
    for rank, (name, result) in enumerate(ranked, start=1):
        difference = float(result.log_evidence - best.log_evidence)
        rows.append(
            Row(
                name=name,
                rank=rank,
                log_evidence=float(result.log_evidence),
                log_evidence_se=float(result.log_evidence_se),
                difference=difference,
                difference_se=0.0 if rank == 1 else _gap_error(best, result),
                probability=math.exp(difference) / total,
                within_error=rank > 1 and _within_error(best, result),
                status=result.status,
            )
        )
    inherited = (f"{name}: {text}" for name, result in ranked for text in result.diagnostics)
    return Comparison(tuple(rows), tuple(inherited))


def _gap_error(upper: Result | Combined | Row, lower: Result | Combined | Row) -> float:
    return math.hypot(upper.log_evidence_se, lower.log_evidence_se)


def _within_error(upper: Result | Combined | Row, lower: Result | Combined | Row) -> bool:
    # Negated so that an unknown error counts as doubt.
    return not upper.log_evidence - lower.log_evidence > _CLEAR_GAP * _gap_error(upper, lower)


def _check(results: Mapping[Any, Result | Combined]) -> None:
    if not isinstance(results, Mapping) or not results:
        came = "an empty one" if isinstance(results, Mapping) else f"a {type(results).__name__}"
        raise InputError(
            f'compare() takes a dict such as {{"small": result, "large": other}}, but got {came}.'
        )
    for name, result in results.items():
        if not isinstance(result, Result | Combined):
            raise InputError(
                f"{name!r} is a {type(result).__name__}, not a result. Pass what sample(), load() "
                "or combine() returns."
            )
        if result.status in UNFINISHED:
            raise InputError(
                f"{name!r} is unfinished, so it has no evidence: {UNFINISHED[result.status]}, or "
                "leave it out."
            )
        if result.status == "approximate":
            raise InputError(
                f"{name!r} is approximate: its evidence is the surrogate's, not the model's. "
                "Pass it to sample() as initial= to go on to the exact posterior."
            )
        if not math.isfinite(result.log_evidence):
            raise InputError(
                f"{name!r} has a log evidence of {result.log_evidence}, which cannot be ranked. "
                "Read its diagnostics, or leave it out."
            )
