"""Each heuristic of "auto" taken out in turn, on a problem that needs it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

import smcdar_jax as smc
from benchmarks import targets
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.auto import confirm, learn, learner, lost_mass
from smcdar_jax.auto.candidate_modes import CandidateModes
from smcdar_jax.core import circle
from smcdar_jax.emulation import ladder
from smcdar_jax.emulation.emulator import Quadratic

_MAX_EVALUATIONS = 20_000
TARGETS = {
    "bent tail": targets.bent_tail,
    "narrow mode": targets.narrow_mode,
    "24 modes": targets.label_switching,
    "two signals": targets.two_signals,
    "wrapped angles": targets.wrapped_angles,
    "funnel": targets.funnel,
    "boundary": targets.boundary,
}


def replaced(owner: Any, name: str, value: Any) -> Callable[[], AbstractContextManager[Any]]:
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
        "bent tail",
        replaced(learn, "frontier", lambda _, __, points, ___: points.position[:0]),
    ),
    "Taking back a mirage": ("funnel", replaced(learner, "_MIRAGE", np.inf)),
    "Climbs": ("narrow mode", replaced(CandidateModes, "follow", lambda *_: -np.inf)),
    "Pushes": ("bent tail", replaced(confirm, "lost_share", lambda *_: 0.0)),
    "Moving seams": ("wrapped angles", replaced(circle, "_INERTIA", np.inf)),
    "Strays": ("funnel", replaced(learner, "with_strays", lambda *_: None)),
    "Relabelling": ("two signals", replaced(lost_mass, "_RELABELLED", 0)),
}


@cache
def problem(name: str) -> tuple[smc.Model, float]:
    target = TARGETS[name]()
    return target.model(), target.log_evidence


def run(
    name: str, change: Callable[[], AbstractContextManager[Any]], particles: int, seed: int
) -> Record:
    model, log_evidence = problem(name)
    with change():
        result = smc.sample(
            model, particles, seed, progress=False, max_evaluations=_MAX_EVALUATIONS
        )
    return {"full": result.num_full_evaluations, "error": result.log_evidence - log_evidence}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=3)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    records, seeds = Records(options, "ablation"), range(1 if options.quick else options.seeds)

    def measure(
        name: str, without: str, change: Callable[[], AbstractContextManager[Any]]
    ) -> list[str]:
        key, particles = {"problem": name, "without": without}, 200 if options.quick else 2000
        runs = [
            records.get(key | {"seed": seed}, run, name, change, particles, seed) for seed in seeds
        ]
        full, errors = (np.array([each[field] for each in runs]) for field in ("full", "error"))
        unfinished = np.isnan(errors).sum()
        worst = f"{unfinished} unfinished" if unfinished else f"{abs(errors).max():.3f}"
        return [f"{full.mean():,.0f}", worst]

    def rows() -> Iterator[list[str]]:
        for part, (name, change) in list(CASES.items())[2:3] if options.quick else CASES.items():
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
