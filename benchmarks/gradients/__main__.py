"""Accuracy and cost on many parameters, alone or beside the samplers that take gradients.

DIR is the folder of the field problems. --peers needs blackjax.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np

import smcdar_jax as smc
from benchmarks.gradients.peers import PEERS
from benchmarks.gradients.problems import Problem, catalogue
from benchmarks.records import Record, Records, parser, print_table

OURS, _PARTICLES, _BUDGET = "smcdar", 1000, 3000
_LIMITS, _BARS = (0.2, 0.1, 0.25), 3.0  # on the means in sds, the sds and the log evidence
_ACCURACY = (
    *(
        "Problem",
        "Right",
        "Warned",
        "Evaluations: median (most)",
        "Worst mean, in sds",
        "sd ratios",
    ),
    *("Worst evidence error", "Median error bar", "Warm seconds", "Peak MB so far"),
)
_EFFICIENCY = (
    *("Problem", "Sampler", "Seeds", "Gradients", "Warm seconds", "Worst ESS: mean", "Variance"),
    *("Gradients an effective sample", "Over ours", "Time, over ours"),
)


def scored(samples: dict[str, np.ndarray], answer: Record) -> Record:
    names = [name for name in answer["mean"] if name in samples]
    scores = [
        (samples[name] - np.array(answer["mean"][name])) / answer["sd"][name] for name in names
    ]
    columns = np.column_stack([each.reshape(len(each), -1) for each in scores])
    return {"means": columns.mean(axis=0), "sds": columns.std(axis=0)}


def ours(problem: Problem, answer: Record) -> Callable[[int], Record]:
    model = problem.model()
    budget = _BUDGET if model.definition.forward else None

    def run(seed: int) -> Record:
        count = max(_PARTICLES, model.space.dimension + 2)
        result = smc.sample(model, count, seed, progress=False, budget=budget)
        return scored(result.samples, answer) | {
            "gradients": result.num_full_evaluations,
            "evidence": [result.log_evidence - answer["log_evidence"][0], result.log_evidence_se],
            "warnings": result.diagnostics,
            "seconds": result.seconds,
            "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        }

    return run


def theirs(name: str, problem: Problem, answer: Record) -> Callable[[int], Record]:
    model = smc.Model.from_numpyro(problem.for_peers)
    sampler = jax.jit(partial(PEERS[name], model))
    natural = jax.jit(jax.vmap(model.space.constrain))

    @cache
    def compiled() -> Callable[[jax.Array], tuple[jax.Array, ...]]:
        return sampler.lower(jax.random.key(0)).compile()

    def run(seed: int) -> Record:
        program, began = compiled(), time.perf_counter()
        positions, gradients, _ = jax.block_until_ready(program(jax.random.key(seed)))
        seconds, samples = time.perf_counter() - began, jax.device_get(natural(positions))
        return scored(samples, answer) | {"gradients": int(gradients), "seconds": seconds}

    return run


def accuracy(runs: list[Record], answer: Record) -> list[str]:
    means, sds, evidence, counts = (
        np.array([r[k] for r in runs]) for k in ("means", "sds", "evidence", "gradients")
    )
    gaps, bars = abs(evidence[:, 0]), np.hypot(evidence[:, 1], answer["log_evidence"][1])
    is_off = np.isfinite(bars) & (gaps > np.minimum(_LIMITS[2], _BARS * bars))
    is_right = (
        (abs(means) < _LIMITS[0]).all(axis=1) & (abs(sds - 1) < _LIMITS[1]).all(axis=1) & ~is_off
    )
    return [
        *(f"{is_right.sum()} of {len(runs)}", str(sum(bool(r["warnings"]) for r in runs))),
        *(f"{np.median(counts):,.0f} ({counts.max():,})", f"{abs(means).max():.2f}"),
        *(
            f"{sds.min():.2f} to {sds.max():.2f}",
            f"{gaps.max():.2f}",
            f"{np.median(evidence[:, 1]):.2f}",
        ),
        *(f"{warm_seconds(runs):.1f}", f"{max(r['megabytes'] for r in runs):,.0f}"),
    ]


def warm_seconds(runs: list[Record]) -> float:
    return float(np.median([each["seconds"] for each in runs[len(runs) > 1 :]]))


def efficiency(runs: list[Record]) -> tuple[float, ...]:
    """Gradients, seconds and two effective sizes, which count a variance's error as a normal's."""
    means, sds = (np.array([each[key] for each in runs]) for key in ("means", "sds"))
    sizes = 1 / np.mean(means**2, axis=0).max(), 2 / np.mean((sds**2 - 1) ** 2, axis=0).max()
    return float(np.mean([each["gradients"] for each in runs])), warm_seconds(runs), *sizes


def _options() -> argparse.Namespace:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, nargs="?", metavar="DIR")
    flags.add_argument("--problems", nargs="+")
    flags.add_argument("--seeds", type=int, default=5)
    flags.add_argument("--first-seed", type=int, default=0)
    flags.add_argument("--peers", nargs="*", choices=PEERS, help="with no names, all of them")
    options = flags.parse_args()
    if options.quick:
        options.seeds, options.problems = 1, options.problems or ["field of 100"]
    return options


def main() -> None:
    options = _options()
    jax.config.update("jax_enable_x64", True)  # a peer's callback runs on a thread of its own
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    saved, problems = Records(options, "gradients"), catalogue(options.folder)
    names = options.problems or list(problems)
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    def answer(name: str) -> Record:
        return saved.get({"answer": name}, problems[name].reference)

    def runs(name: str, sampler: str) -> list[Record]:
        run = (ours if sampler == OURS else partial(theirs, sampler))(problems[name], answer(name))
        return [saved.get({"problem": name, "sampler": sampler, "seed": s}, run, s) for s in seeds]

    def compared() -> Iterator[list[str]]:
        for name in (name for name in names if problems[name].for_peers):
            own = efficiency(runs(name, OURS))
            for sampler in (OURS, *(options.peers or PEERS)):
                gradients, seconds, *sizes = efficiency(runs(name, sampler))
                worth = min(sizes) / min(own[2:])
                yield [
                    *(name, sampler, str(len(seeds)), f"{gradients:,.0f}", f"{seconds:.1f}"),
                    *(f"{each:,.0f}" for each in (*sizes, gradients / min(sizes))),
                    *(f"{ratio / worth:,.1f}" for ratio in (gradients / own[0], seconds / own[1])),
                ]

    rows = ([name, *accuracy(runs(name, OURS), answer(name))] for name in names)
    print_table("Many parameters", _ACCURACY, rows)
    if options.peers is not None:
        print_table("For each effective sample of the worst parameter", _EFFICIENCY, compared())


if __name__ == "__main__":
    main()
