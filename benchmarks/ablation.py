"""Each heuristic of "auto" taken out in turn, on a problem that should need it.

Without DIR, the folder of the field problems, or the paper's series, the cases that need them are
left out.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import smcdar_jax as smc
from benchmarks import problems, targets
from benchmarks.field.catalogue import catalogue
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.auto import confirm, learn, learner, lost_mass
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.core import circle
from smcdar_jax.emulation import ladder
from smcdar_jax.emulation.emulator import Quadratic

Change = Callable[[], AbstractContextManager[Any]]

_MAX_EVALUATIONS = 20_000
SERIES = "paper_arfima"
TARGETS = {
    "bent tail": targets.bent_tail,
    "narrow mode": targets.narrow_mode,
    "24 modes": targets.label_switching,
    "two signals": targets.two_signals,
    "wrapped angles": targets.wrapped_angles,
    "funnel": targets.funnel,
    "boundary": targets.boundary,
}


def replaced(owner: Any, name: str, value: Any) -> Change:
    return lambda: mock.patch.object(owner, name, value)


CASES = {
    "The kernel": ("bent tail", replaced(ladder, "fit_kernel", lambda *_: None)),
    "The network": ("funnel", replaced(ladder, "_NETWORK_SIZE", np.inf)),
    "The veto": (
        "boundary",
        replaced(ladder, "fit_soundness", lambda points, _: Quadratic.flat(0.0, points.shape[1])),
    ),
    "A region for each mode": (
        "24 modes",
        replaced(learner, "split_into_modes", lambda _, __, cloud: [cloud]),
    ),
    "The frontier, on the way": (
        "gp_pois_regr",
        replaced(learn, "frontier", lambda _, __, points, ___: points.position[:0]),
    ),
    "Undoing a false peak": ("1 planet, wide", replaced(learner, "_FALSE_PEAK", np.inf)),
    "Climbs": ("narrow mode", replaced(Finder, "climb", lambda *_: None)),
    "Pushes": ("gp_pois_regr", replaced(confirm, "lost_share", lambda *_: 0.0)),
    "Moving seams": ("wrapped angles", replaced(circle, "_INERTIA", np.inf)),
    "Outliers": ("gp_pois_regr", replaced(learner, "with_outliers", lambda *_: None)),
    "Chains in small modes": (SERIES, replaced(learner, "with_small_modes", lambda *a: a[-1])),
    "Relabelling": ("two signals", replaced(lost_mass, "_RELABELLED", 0)),
}


@cache
def problem(name: str, folder: Path | None, series: Path | None) -> tuple[smc.Model, float]:
    if name == SERIES:
        found = problems.get(name, series)
        return found.model(), found.log_evidence
    if name not in TARGETS:
        other = catalogue(folder)[name]
        return other.model(), other.answer(name).log_evidence
    target = TARGETS[name]()
    return target.model(), target.log_evidence


def run(case: tuple[smc.Model, float], change: Change, particles: int, seed: int) -> Record:
    model, log_evidence = case
    with change():
        result = smc.sample(
            model, particles, seed, progress=False, max_evaluations=_MAX_EVALUATIONS
        )
    return {"full": result.num_full_evaluations, "error": result.log_evidence - log_evidence}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, nargs="?", metavar="DIR")
    flags.add_argument("--series", type=Path, help="the paper's series of 8,001 values")
    flags.add_argument("--seeds", type=int, default=3)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    records, seeds = Records(options, "ablation"), range(1 if options.quick else options.seeds)

    def measure(name: str, without: str, change: Change) -> list[str]:
        key, particles = {"problem": name, "without": without}, 200 if options.quick else 2000
        case = problem(name, options.folder, options.series)
        runs = [records.get(key | {"seed": s}, run, case, change, particles, s) for s in seeds]
        full, errors = (np.array([each[field] for each in runs]) for field in ("full", "error"))
        unfinished = np.isnan(errors).sum()
        worst = f"{unfinished} unfinished" if unfinished else f"{abs(errors).max():.3f}"
        return [f"{full.mean():,.0f}", worst]

    def rows() -> Iterator[list[str]]:
        for part, (name, change) in list(CASES.items())[2:3] if options.quick else CASES.items():
            if name in TARGETS or (options.series if name == SERIES else options.folder):
                yield [part, name, *measure(name, "", nullcontext), *measure(name, part, change)]

    header = [
        "Part",
        "Problem",
        "Evaluations",
        "Worst evidence error",
        "Without it: evaluations",
        "Worst error",
    ]
    print_table("Ablation", header, rows())


if __name__ == "__main__":
    main()
