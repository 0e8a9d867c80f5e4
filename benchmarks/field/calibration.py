"""Calibrating ODE models of the PEtab collection from their own priors, beside least squares.

DIR is the folder of the field problems.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import smcdar_jax as smc
from benchmarks.field import petab
from benchmarks.field.__main__ import is_right, run
from benchmarks.field.catalogue import catalogue
from benchmarks.records import Record, Records, parser, print_table

HEADER = (
    *("Case", "Finished", "Right", "Evaluations: median (most)", "Rounds"),
    *("Best optimum, below the collection's", "Worst mean, in sds", "Log evidence", "Warned"),
    "Own seconds",
)
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    **{name: (name, {}) for name in petab.COLLECTION},
    "Blasi, budget 1,000": ("Blasi", {"budget": 1000}),
    "Bruno, budget 1,500": ("Bruno", {"budget": 1500}),
    "Crauste, from its nominal values": ("Crauste", {"start": None}),
}
_NEAR, _FAILED = 5.0, 1e6  # below the best fit, to count as reaching it; a failed run's residuals


class _Reached(Exception):
    pass


def least_squares(folder: Path, name: str, seed: int, most: int) -> Record:
    """SciPy's, from random starts in turn, until one comes near the collection's best fit.

    Noise levels are held at their nominal values for the fit, which is a help that we do not get.
    """
    found, generator = petab.simulator(folder, name), np.random.default_rng(seed)
    read = [found.names.index(each) for each in found.inputs]
    low, high, calls, best = found.low[read], found.high[read], 0, -np.inf

    def residuals(vector: np.ndarray) -> np.ndarray:
        nonlocal calls, best
        if calls == most or best > petab.COLLECTION[name][1] - _NEAR:
            raise _Reached
        params = petab.nominal(folder, name) | dict(zip(found.inputs, vector, strict=True))
        output, calls = found.forward(params), calls + 1
        best = np.fmax(best, found.profiled(output))
        scores = found.residuals(params, output)[0]
        return np.nan_to_num(scores, nan=_FAILED).clip(-_FAILED, _FAILED)

    try:
        while True:
            start = generator.uniform(low, high)
            optimize.least_squares(
                residuals, start, bounds=(low, high), diff_step=1e-4, max_nfev=200
            )
    except _Reached:
        return {"full": calls, "best": best}


def row(label: str, name: str, runs: list[Record]) -> list[str]:
    def spanned(values: Any, form: str) -> str:
        if not np.isfinite(values := np.array(values, float)).any():
            return "–"
        ends = dict.fromkeys(format(end(values), form) for end in (np.nanmin, np.nanmax))
        return " to ".join(ends)

    ended = [each for each in runs if "full" in each]
    done = [each for each in ended if each["status"] in ("complete", "emulated")]
    judged, full = [each for each in done if each["columns"]], [each["full"] for each in ended]
    return [
        label,
        f"{len(done)} of {len(runs)}",
        str(sum(is_right(each, 1000) for each in judged)) if judged else "–",
        f"{np.median(full):,.0f} ({max(full):,})" if full else "–",
        f"{np.median([each['rounds'] for each in ended]):.0f}",
        spanned([petab.COLLECTION[name][1] - each["best"] for each in ended], "z.1f"),
        spanned([np.abs(each["columns"])[:, 0].max() for each in judged], ".2f"),
        spanned([each["log_evidence"] for each in done], ".2f"),
        str(sum(bool(each["warnings"]) for each in runs)),
        f"{np.median([each['own_seconds'] for each in ended]):.0f}",
    ]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, metavar="DIR")
    flags.add_argument("--seeds", type=int, default=5)
    flags.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    flags.add_argument("--least-squares", nargs="*", choices=petab.COLLECTION, default=[])
    options = flags.parse_args()
    warnings.simplefilter("ignore")  # ours are recorded with each run, and SciPy's are overflows
    folder, saved = options.folder, Records(options, "calibration")
    known, seeds = catalogue(folder), range(1 if options.quick else options.seeds)

    def measure(label: str, seed: int) -> Record:
        name, settings = CASES[label]
        settings = settings | (
            {"start": petab.nominal(folder, name)} if "start" in settings else {}
        )
        problem = known[name]
        return run(problem, problem.model(), problem.answer(name), smc.Method(), seed, **settings)

    def ours() -> Iterator[list[str]]:
        for label in options.cases[: 1 if options.quick else None]:
            runs = [saved.get({"case": label, "seed": s}, measure, label, s) for s in seeds]
            yield row(label, CASES[label][0], runs)

    def theirs() -> Iterator[list[str]]:
        for name in options.least_squares:
            most = known[name].max_evaluations
            runs = [
                saved.get({"least squares": name, "seed": s}, least_squares, folder, name, s, most)
                for s in seeds
            ]
            full = [each["full"] for each in runs]
            reached = f"{sum(count < most for count in full)} of {len(runs)}"
            yield [name, reached, f"{np.median(full):,.0f} ({max(full):,})"]

    print_table('"auto" on forward models', HEADER, ours())
    header = ["Problem", "Came within 5", "Evaluations until then: median (most)"]
    print_table("Multistart least squares, which gives no posterior", header, theirs())


if __name__ == "__main__":
    main()
