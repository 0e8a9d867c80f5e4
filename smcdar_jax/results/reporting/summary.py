"""A result as a table, as JSON values and as data frames."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import SettingsError
from smcdar_jax.results.records import (
    FAR_COST_RATIO,
    OPTIMA_COLUMNS,
    UNFINISHED,
    Climbs,
    EmulationTest,
    RunRecord,
    Stage,
    Status,
)
from smcdar_jax.results.reporting.agreement import effective_size
from smcdar_jax.results.reporting.columns import (
    QUANTILES,
    STATISTICS,
    Periods,
    describe,
    flatten,
    shorten,
)
from smcdar_jax.results.reporting.text import (
    Report,
    build_report,
    count,
    format_estimate,
    format_seconds,
    format_to_scale,
    printable,
)

if TYPE_CHECKING:
    import pandas as pd

_NOTABLE_NOISE = 0.2  # it shifts a log evidence by half its square
_NOTABLE_ALLOWANCE = 0.3  # of an error bar, which it then widens by a twentieth

# Shown wherever such draws go: in tables, files and plots.
BANNERS: dict[Status, str] = {
    "emulated": "EMULATED: from the emulator, and not confirmed by the likelihood.",
    "approximate": "APPROXIMATE: from the surrogate alone, not the exact posterior.",
    "budget_exhausted": "UNFINISHED: the budget ran out, so this is not the posterior.",
    "failed": "FAILED: the run raised an error, so there are no samples.",
}


def summarise(result: RunRecord, max_rows: int | None) -> Report:
    table, notes = parameter_table(result.particles, max_rows, result.periods)
    notes += map(printable, result.notes)
    if result.emulation_test is not None:
        notes.append(emulation_line(result.emulation_test))
    notes.append(evidence_line(result.status, result.log_evidence, result.log_evidence_se))
    notes += allowance_notes(result.log_evidence_se, result.log_evidence_allowance)
    cost = cost_line(result.num_full_evaluations, result.num_surrogate_evaluations, result.seconds)
    if math.isfinite(result.function_seconds) and result.seconds > 0:
        cost += f" ({min(result.function_seconds / result.seconds, 1):.0%} in the model)"
    notes += [cost, *_cost_notes(result)]
    clauses = list(_search_clauses(result))
    if clauses:
        notes.append(f"Search: {'; '.join(clauses)}")
    return build_report(
        f"SMC result ({result.status}): {count(result.num_particles, 'particle')}, "
        f'{count(len(result.stages), "stage")}, method "{result.method}", seed {result.seed}',
        banner=BANNERS.get(result.status),
        table=table,
        notes=notes if result.diagnostics else [*notes, "Diagnostics: no warnings"],
        warnings=result.diagnostics,
    )


def _search_clauses(result: RunRecord) -> Iterator[str]:
    if result.search_draws:
        yield (
            f"{count(result.search_draws, 'draw')} of the prior would probably hit a mode "
            f"whose basin is {100 * result.search_share:.2g}% of it"
        )
    if result.climbs is not None:
        yield climbs_clause(result.climbs)


def climbs_clause(climbs: Climbs) -> str:
    total = count(int(climbs.num_climbs.sum()), "climb")
    return f"the best optimum was reached by {climbs.num_at_best:,} of {total}"


def emulation_line(test: EmulationTest) -> str:
    return (
        f"Test of the emulator: {'passed' if test.passed else 'FAILED'}, with an error of "
        f"{test.error:.2g} in log-likelihood at {test.size} fresh evaluations ({test.limit} passes)"
    ) + f". It could miss a fault in {test.unseen_share:.0%} of the draws" * test.passed


def allowance_notes(error: float, allowance: float) -> Iterator[str]:
    """For an error bar that owes a visible part to an allowance for bias."""
    if _NOTABLE_ALLOWANCE * error < allowance <= error < math.inf:
        yield (
            f"That error bar joins a Monte Carlo error of {(error**2 - allowance**2) ** 0.5:.2g} "
            f"and an allowance of {allowance:.2g} for bias, which more particles would not shrink"
        )


def _cost_notes(result: RunRecord) -> Iterator[str]:
    if result.gradient_fault:
        yield f"The gradient was not used: {result.gradient_fault}"
    elif result.num_gradient_evaluations:
        yield f"Full evaluations with a gradient: {result.num_gradient_evaluations:,}"
    if result.num_rounds:
        reused = count(result.num_reused_evaluations, "earlier evaluation")
        yield f"Rounds of evaluations: {result.num_rounds:,}" + f"; reused {reused}" * bool(
            result.num_reused_evaluations
        )
    if result.num_given_up:
        yield (
            f"Runs given up: {result.num_given_up:,}; {result.given_up_share:.1%} of the samples "
            "rest on the emulator in their place"
        )
    causes = {"failed": result.num_failed_evaluations, "gave NaN": result.num_nan_evaluations}
    listed = [f"{number:,} {cause}" for cause, number in causes.items() if number]
    if listed:
        yield f"Evaluations taken for impossible points: {', '.join(listed)}"
    if result.likelihood_noise > _NOTABLE_NOISE:
        yield (
            f"The log-likelihood is random, with an sd of {result.likelihood_noise:.2g}; its "
            "exponential was taken for an unbiased estimate"
        )
    gap = result.observed_cost_ratio / result.assumed_cost_ratio
    if gap > FAR_COST_RATIO or gap < 1 / FAR_COST_RATIO:
        yield (
            f"Cost ratio: {result.observed_cost_ratio:.3g} observed, far from the "
            f"{result.assumed_cost_ratio:,.0f} assumed; pass cost_ratio if the model's time matters"
        )


def parameter_table(
    particles: Mapping[str, np.ndarray],
    max_rows: int | None,
    periods: Periods,
    r_hat: Mapping[str, float] | None = None,
) -> tuple[list[list[str]], list[str]]:
    """The table's cells, and a note if rows were left out."""
    if max_rows is not None and not (isinstance(max_rows, int | np.integer) and max_rows > 0):
        raise SettingsError(f"max_rows={max_rows!r}: give a positive integer, or None for all.")
    columns = flatten(particles, periods)
    shown = columns if max_rows is None else shorten(columns, max_rows)
    table = [["parameter", "mean", "sd", *(f"{100 * q:g}%" for q in QUANTILES.values())]]
    table += [[column.label, *_format_row(describe(column.draws))] for column in shown]
    if r_hat is not None:
        cells = ["R-hat", *(f"{r_hat[column.label]:.3f}" for column in shown)]
        table = [[*row, cell] for row, cell in zip(table, cells, strict=True)]
    notes = []
    if len(shown) < len(columns):
        notes.append(
            f"Showing {len(shown):,} of {len(columns):,} rows; summary(max_rows=None) shows all."
        )
    angles = [column.label for column in shown if column.label in periods]
    if angles:
        notes.append(f"Periodic, and described about the circular mean: {', '.join(angles)}")
    return table, notes


def _format_row(statistics: dict[str, float]) -> list[str]:
    mean, sd, *quantiles = statistics.values()
    # Heavy tails inflate the sd, which would then round the quantiles to nothing.
    width = quantiles[-1] - quantiles[0]
    scale = width if width > 0 and not sd < width else sd
    cells = [format_to_scale(mean, sd), format_to_scale(sd, sd)]
    for value in quantiles:
        # A positive parameter never shows as zero.
        cells.append(format_to_scale(value, min(scale, 10 * value) if quantiles[0] > 0 else scale))
    return cells


def evidence_line(status: Status, value: float, error: float) -> str:
    if status in UNFINISHED:
        return "Log evidence: not available"
    if error == math.inf:
        return "Log evidence: unknown, since the emulator was too far off for its test to measure"
    whose = " of the surrogate, not of the model" if status == "approximate" else ""
    return f"Log evidence{whose}: {format_estimate(value, error)}"


def cost_line(num_full: int, num_surrogate: int, seconds: float) -> str:
    parts = [count(num_full, "full evaluation")]
    if num_surrogate:
        parts.append(count(num_surrogate, "surrogate evaluation"))
    if math.isfinite(seconds):
        parts.append(format_seconds(seconds))
    return "Cost: " + ", ".join(parts)


def json_number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def to_dict(result: RunRecord) -> dict[str, Any]:
    test, is_known = result.emulation_test, result.log_evidence_se != math.inf
    return {
        "status": result.status,
        "method": result.method,
        "seed": int(result.seed),
        "num_particles": result.num_particles,
        "log_evidence": json_number(result.log_evidence) if is_known else None,
        "log_evidence_se": json_number(result.log_evidence_se),
        "log_evidence_mc_error": json_number(result.log_evidence_mc_error),
        "log_evidence_allowance": json_number(result.log_evidence_allowance),
        "num_full_evaluations": int(result.num_full_evaluations),
        "num_gradient_evaluations": int(result.num_gradient_evaluations),
        "num_surrogate_evaluations": int(result.num_surrogate_evaluations),
        "num_failed_evaluations": int(result.num_failed_evaluations),
        "num_nan_evaluations": int(result.num_nan_evaluations),
        "num_rounds": int(result.num_rounds),
        "effective_sample_size": json_number(effective_size(result)),
        "pareto_k": json_number(result.pareto_k),
        "emulation_test": test
        and {"size": test.size, "error": json_number(test.error), "passed": test.passed},
        "seconds": json_number(result.seconds),
        "search_share": json_number(result.search_share),
        "climbs": result.climbs
        and {"total": int(result.climbs.num_climbs.sum()), "at_best": result.climbs.num_at_best},
        "notes": list(result.notes),
        "diagnostics": list(result.diagnostics),
        "parameters": {
            label: {name: json_number(value) for name, value in describe(draws).items()}
            for _, label, draws in flatten(result.particles, result.periods)
        },
    }


def draws_frame(particles: Mapping[str, np.ndarray], status: Status) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame({label: draws for _, label, draws in flatten(particles)})
    return _marked(frame.rename_axis("draw"), status)


def optima_frame(result: RunRecord) -> "pd.DataFrame":
    """With no rows, if there were no climbs. A parameter with a column's name gains a prime."""
    import pandas as pd

    none = {name: draws[:0] for name, draws in result.particles.items()}
    climbs = result.climbs or Climbs(none, np.empty(0), np.empty(0, int), 0)
    columns = {
        label + "'" * (label in OPTIMA_COLUMNS): values
        for _, label, values in flatten(climbs.parameters)
    }
    own = zip(OPTIMA_COLUMNS, (climbs.log_likelihood, climbs.num_climbs), strict=True)
    return pd.DataFrame(columns | dict(own)).rename_axis("optimum")


def statistics_frame(
    particles: Mapping[str, np.ndarray], status: Status, periods: Periods
) -> "pd.DataFrame":
    import pandas as pd

    rows = {label: describe(draws) for _, label, draws in flatten(particles, periods)}
    frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(STATISTICS))
    return _marked(frame.rename_axis("parameter"), status)


def stages_frame(stages: tuple[Stage, ...], status: Status) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(
        [astuple(stage) for stage in stages],
        index=pd.RangeIndex(1, len(stages) + 1, name="stage"),
        columns=[field.name for field in fields(Stage)],
    )
    return _marked(frame.astype({field.name: field.type for field in fields(Stage)}), status)


def _marked(frame: "pd.DataFrame", status: Status) -> "pd.DataFrame":
    frame.attrs["status"] = status
    # Pandas does not print attrs, but it prints the name of the columns.
    frame.columns.name = None if status == "complete" else status.upper()
    return frame
