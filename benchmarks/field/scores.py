"""A table's row for each case, and the few numbers by which the whole suite is judged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.field.catalogue import Problem
from benchmarks.field.verdicts import Limits, bars, is_finished, is_right
from benchmarks.records import Record

HEADER = (
    *("Case", "Right", "Silently wrong", "Warned", "Evaluations: median (most)", "Rounds"),
    *("Worst mean, in sds", "sd ratios", "Beyond the 1% and 99% points", "Evidence RMS error"),
    *("Median error bar", "Own seconds"),
)
_COSTS = {"full": "evaluations", "rounds": "rounds", "own_seconds": "own time"}


class Runs(NamedTuple):
    """Those of one case, by seed."""

    problem: Problem
    limits: Limits | None
    records: dict[int, Record]

    @property
    def num_right(self) -> int:
        return sum(is_right(each, self.problem, self.limits) for each in self.records.values())

    @property
    def num_silently_wrong(self) -> int:
        return sum(
            not (is_right(each, self.problem, self.limits) or each["warnings"])
            for each in self.records.values()
        )

    @property
    def finished(self) -> list[Record]:
        return [each for each in self.records.values() if is_finished(each)]

    def column(self, field: str) -> np.ndarray:
        return np.array([each[field] for each in self.records.values() if field in each])

    def of_seeds(self, seeds: set[int]) -> "Runs":
        return self._replace(records={seed: self.records[seed] for seed in sorted(seeds)})


def row(name: str, runs: Runs) -> list[str]:
    warned = sum(bool(each["warnings"]) for each in runs.records.values())
    counts = [f"{runs.num_right} of {len(runs.records)}", str(runs.num_silently_wrong), str(warned)]
    if not len(full := runs.column("full")):
        return [name, *counts, *["–"] * 8]
    return [
        *(name, *counts, f"{np.median(full):,.0f} ({full.max():,})"),
        f"{np.median(runs.column('rounds')):.0f}",
        *_errors(runs.finished),
        f"{np.median(runs.column('own_seconds')):.0f}",
    ]


def _errors(finished: list[Record]) -> list[str]:
    cells = ["–"] * 5
    if (columns := np.array([each["columns"] for each in finished])).size:
        means, ratios, *tails = columns.transpose(2, 0, 1)
        ratios, tails = np.sqrt(np.mean(ratios**2, axis=0)), np.mean(tails, axis=1)
        cells[0] = f"{np.abs(means).max():.2f}"
        cells[1] = f"{ratios.min():.2f} to {ratios.max():.2f}"
        cells[2] = f"{tails.min():.1%} to {tails.max():.1%}"
    if finished and np.isfinite(errors := [each["evidence_error"] for each in finished]).all():
        cells[3] = f"{np.sqrt(np.mean(np.square(errors))):.3f}"
        cells[4] = f"{np.median([each['evidence_se'] for each in finished]):.3f}"
    return cells


def notes(suite: dict[str, Runs]) -> Iterator[str]:
    for name, runs in suite.items():
        for index, (label, (_, truth)) in enumerate(runs.problem.events.items()):
            if shares := [each["events"][index] for each in runs.finished]:
                yield f"{name}: P({label}) is {np.mean(shares):.2%} pooled, and truly {truth:.1%}."
        if np.isfinite(best := runs.problem.best_log_likelihood):
            gaps = ", ".join(f"{best - each:z.1f}" for each in runs.column("best"))
            found = ", ".join(f"{each['log_evidence']:.2f}" for each in runs.finished)
            yield f"{name}: best optima {gaps} below the collection's; log evidences {found}."
    judged = [bars(each) for runs in suite.values() for each in runs.finished]
    yield f"Within two error bars: {np.sum(np.less(judged, 2))} of {np.isfinite(judged).sum()}."


def score(suite: dict[str, Runs]) -> str:
    total = sum(len(runs.records) for runs in suite.values())
    right = sum(runs.num_right for runs in suite.values())
    silent = sum(runs.num_silently_wrong for runs in suite.values())
    means = (f"{label} {_geometric_mean(suite, field):,.1f}" for field, label in _COSTS.items())
    return (
        f"Of {total} runs, {right} ({right / total:.1%}) were right and {silent} "
        f"({silent / total:.1%}) silently wrong. Geometric means: {', '.join(means)}."
    )


def comparison(suite: dict[str, Runs], other: dict[str, Runs]) -> Iterator[str]:
    """On the cases and seeds that both have."""
    shared = {name: suite[name].records.keys() & other[name].records.keys() for name in suite}
    ours, theirs = (
        {name: each[name].of_seeds(seeds) for name, seeds in shared.items() if seeds}
        for each in (suite, other)
    )
    if not ours:
        yield "The other results share no run with these."
        return
    yield f"These: {score(ours)}"
    yield f"Those: {score(theirs)}"
    for field, label in _COSTS.items():
        ratio = _geometric_mean(ours, field) / _geometric_mean(theirs, field)
        yield f"The ratio of {label} is {ratio:.3f}."
    ratios = {
        name: _geometric_mean({name: ours[name]}, "full") / _geometric_mean({name: runs}, "full")
        for name, runs in theirs.items()
    }
    yield "Evaluations, by case: " + "; ".join(f"{k} {v:.2f}" for k, v in ratios.items())


def _geometric_mean(suite: dict[str, Runs], field: str) -> float:
    """Each case counts once, however many seeds it has."""
    columns = (runs.column(field) for runs in suite.values())
    return float(stats.gmean([stats.gmean(column) for column in columns if len(column)]))
