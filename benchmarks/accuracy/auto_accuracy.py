"""The cost and accuracy of "auto" at its default settings, against the reference answers."""

import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

import smcdar_jax as smc
from benchmarks import problems
from benchmarks.records import Record, Records, parser, print_table

# (problem, whether it has its surrogate)
CASES = [
    *((name, True) for name in problems.NAMES),
    *((name, False) for name in ("normal", "student")),
]
ARFIMA = ("tree_rings", "paper_arfima")
HEADER = (
    *("Problem", "Seeds", "Full evaluations: mean (most)", "Measured ESS", "Evidence RMS error"),
    *("Mean error bar", "Truth within 2 error bars", "Runs that warned"),
)


@cache
def model(name: str, surrogate: bool, series: Path | None) -> smc.Model:
    return problems.get(name, series).model(surrogate=surrogate)


def run(name: str, surrogate: bool, series: Path | None, particles: int, seed: int) -> Record:
    problem = problems.get(name, series)
    result = smc.sample(model(name, surrogate, series), particles, seed, progress=False)
    return {
        "full": result.num_full_evaluations,
        "error": np.mean(problems.standard_errors(problem, result.samples) ** 2),
        "evidence_error": result.log_evidence - problem.log_evidence,
        "evidence_se": result.log_evidence_se,
        "warned": bool(result.diagnostics),
        "near_unit_root": np.mean(result.samples["ar"][:, 0] > 0.9) if name in ARFIMA else 0,
        "seconds": result.seconds,
    }


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=20)
    flags.add_argument("--arfima-seeds", type=int, default=10)
    flags.add_argument("--series", type=Path, help="the paper's series of 8,001 values")
    flags.add_argument("--problems", nargs="+", choices=problems.NAMES, default=problems.NAMES)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    records, particles = Records(options, "auto_accuracy"), 200 if options.quick else 2000
    notes = []

    def rows() -> Iterator[list[str]]:
        for name, surrogate in CASES[:1] if options.quick else CASES:
            if name not in options.problems or (name == "paper_arfima" and not options.series):
                continue
            seeds = (
                2 if options.quick else options.arfima_seeds if name in ARFIMA else options.seeds
            )
            key, case = {"problem": name, "surrogate": surrogate}, (name, surrogate, options.series)
            found = [
                records.get(key | {"seed": seed}, run, *case, particles, seed)
                for seed in range(seeds)
            ]
            runs = {field: np.array([each[field] for each in found]) for field in found[0]}
            if name in ARFIMA:
                low, high = np.quantile(runs["near_unit_root"], [0, 1])
                notes.append(f"{name}: P(ar[0] > 0.9) runs from {low:.1%} to {high:.1%}.")
            yield [
                name + ("" if surrogate else ", no surrogate"),
                str(seeds),
                f"{runs['full'].mean():,.0f} ({runs['full'].max():,})",
                f"{1 / runs['error'].mean():,.0f}",
                f"{np.sqrt(np.mean(runs['evidence_error'] ** 2)):.4f}",
                f"{runs['evidence_se'].mean():.4f}",
                f"{np.mean(np.abs(runs['evidence_error']) < 2 * runs['evidence_se']):.0%}",
                str(runs["warned"].sum()),
            ]

    print_table(f'"auto" with {particles:,} particles', HEADER, rows())
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
