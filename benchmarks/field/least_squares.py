"""Multistart least squares on the PEtab problems: how soon it comes near the best fit.

DIR is the folder of the field problems.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize

from benchmarks.field import petab
from benchmarks.records import Record, Records, parser, print_table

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


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, metavar="DIR")
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument("--problems", nargs="+", choices=petab.COLLECTION, default=petab.COLLECTION)
    flags.add_argument("--most", type=int, default=30_000, help="evaluations for each seed")
    options = flags.parse_args()
    warnings.simplefilter("ignore")  # SciPy's overflows
    saved, most = Records(options, "least_squares"), 100 if options.quick else options.most

    def rows() -> Iterator[list[str]]:
        for name in options.problems:
            key = {"problem": name, "most": most}
            runs = [
                saved.get(key | {"seed": seed}, least_squares, options.folder, name, seed, most)
                for seed in range(options.seeds)
            ]
            full, best = (np.array([each[field] for each in runs]) for field in ("full", "best"))
            yield [
                *(name, f"{np.sum(full < most)} of {len(runs)}"),
                f"{np.median(full):,.0f} ({full.max():,})",
                f"{petab.COLLECTION[name][1] - np.median(best):.1f}",
            ]

    header = ["Problem", "Came within 5", "Evaluations: median (most)", "Median gap at the end"]
    print_table("Multistart least squares, which gives no posterior", header, rows())


if __name__ == "__main__":
    main()
