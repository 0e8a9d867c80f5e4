"""The cost and accuracy of "auto" with no surrogate, on the problems in DIR and on made-up ones."""

import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import smcdar_jax as smc
from benchmarks.field import petab
from benchmarks.field.catalogue import Answer, Problem, catalogue
from benchmarks.records import Record, Records, parser, print_table

HEADER = (
    *("Problem", "Right", "Evaluations: median (most)", "Worst mean, in sds", "sd ratios"),
    *("Beyond the 1% and 99% points", "Evidence RMS error", "Median error bar"),
    *("Within 2 bars", "Warned", "Own seconds: most"),
)
_LEAST_ESS_SHARE = 0.25  # a run is right if its errors are those of this share of its particles


def run(
    problem: Problem,
    model: smc.Model,
    answer: Answer,
    method: smc.Method,
    seed: int,
    **options: Any,
) -> Record:
    try:
        result = smc.sample(
            model,
            problem.num_particles,
            seed,
            method,
            False,
            max_evaluations=problem.max_evaluations,
            **options,
        )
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
        "columns": [
            [
                (draws[label].mean() - mean) / sd,
                draws[label].std() / sd,
                np.mean(draws[label] < low),
                np.mean(draws[label] > high),
            ]
            for label, (mean, sd, low, high) in answer.columns.items()
        ],
        "events": [np.mean(event(samples)) for event, _ in problem.events.values()],
        "best": result.optima.log_likelihood.max(),
        "log_evidence": result.log_evidence,
        "evidence_error": result.log_evidence - answer.log_evidence,
        "evidence_se": np.hypot(result.log_evidence_se, answer.log_evidence_se),
        "warnings": list(result.diagnostics),
        "own_seconds": result.seconds - result.function_seconds,
    }


def bars(record: Record) -> float:
    return abs(record["evidence_error"]) / record["evidence_se"]


def is_right(record: Record, num_particles: int) -> bool:
    """The evidence is within four error bars, and no mean is beyond Monte Carlo error."""
    errors = np.abs([column[0] for column in record["columns"]])
    bound = stats.norm.isf(5e-4 / max(len(errors), 1)) / (_LEAST_ESS_SHARE * num_particles) ** 0.5
    return bars(record) < 4 and bool((errors < bound).all())


def row(name: str, problem: Problem, records: list[Record]) -> list[str]:
    done = [record for record in records if record["status"] == "complete"]
    right = f"{sum(is_right(record, problem.num_particles) for record in done)} of {len(records)}"
    warned = str(sum(bool(record["warnings"]) for record in records))
    if not done:
        return [name, right, *["–"] * 7, warned, "–"]
    runs = {key: np.array([each[key] for each in done]) for key in done[0] if key != "warnings"}
    moments = ["–"] * 3
    if runs["columns"].size:
        means, ratios, *tails = runs["columns"].transpose(2, 0, 1)
        ratios, tails = np.sqrt(np.mean(ratios**2, axis=0)), np.mean(tails, axis=1)
        moments = [
            f"{np.abs(means).max():.2f}",
            f"{ratios.min():.2f} to {ratios.max():.2f}",
            f"{tails.min():.1%} to {tails.max():.1%}",
        ]
    return [
        *(name, right, f"{np.median(runs['full']):,.0f} ({runs['full'].max():,})", *moments),
        f"{np.sqrt(np.mean(runs['evidence_error'] ** 2)):.3f}",
        f"{np.median(runs['evidence_se']):.3f}",
        *(str(sum(bars(record) < 2 for record in done)), warned),
        f"{runs['own_seconds'].max():.0f}",
    ]


def notes(chosen: dict[str, Problem], records: dict[str, list[Record]]) -> Iterator[str]:
    done = {name: [r for r in runs if r["status"] == "complete"] for name, runs in records.items()}
    for name, problem in chosen.items():
        for index, (label, (_, truth)) in enumerate(problem.events.items() if done[name] else ()):
            shares = [record["events"][index] for record in done[name]]
            yield f"{name}: P({label}) is {np.mean(shares):.2%} pooled, and truly {truth:.1%}."
    runs = [record for each in done.values() for record in each]
    right = [r for name in done for r in done[name] if is_right(r, chosen[name].num_particles)]
    silent = [name for name in done for r in done[name] if bars(r) > 4 and not r["warnings"]]
    yield f"Within two error bars: {sum(bars(run) < 2 for run in runs)} of {len(runs)} runs."
    yield f"Beyond four with no warning: {', '.join(silent) or 'none'}."
    yield f"Right, and warned: {sum(bool(run['warnings']) for run in right)} of {len(right)}."


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, nargs="?", metavar="DIR")
    flags.add_argument("--seeds", type=int, default=10)
    flags.add_argument("--problems", nargs="+", help="by their names in the table")
    flags.add_argument("--search-draws", type=int, help="the method's setting of that name")
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    known = catalogue(options.folder)
    usual = [name for name in known if name not in petab.COLLECTION]  # they have their own table
    names = options.problems or (["narrow mode"] if options.quick else usual)
    if unknown := set(names) - set(known):
        flags.error(f"there is no problem {min(unknown)!r}; choose from {list(known)}")
    settings = {"search_draws": options.search_draws} if options.search_draws else {}
    saved, method, records = Records(options, "field"), smc.Method(**settings), {}

    @cache
    def prepared(name: str) -> tuple[Problem, smc.Model, Answer]:
        return known[name], known[name].model(), known[name].answer(name)

    def measure(name: str, seed: int) -> Record:
        key = {"problem": name, "seed": seed} | settings
        return saved.get(key, lambda: run(*prepared(name), method, seed))

    def rows() -> Iterator[list[str]]:
        for name in names:
            records[name] = [
                measure(name, seed) for seed in range(1 if options.quick else options.seeds)
            ]
            yield row(name, known[name], records[name])

    print_table('"auto" with no surrogate', HEADER, rows())
    print("", *notes({name: known[name] for name in names}, records), sep="\n")


if __name__ == "__main__":
    main()
