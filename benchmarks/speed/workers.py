"""The parallel efficiency of worker processes, and what a black box adds to each call."""

import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

import smcdar_jax as smc
from benchmarks.records import parser, print_table
from smcdar_jax.modelling.evaluators import Evaluators

PRIOR = {"x": dist.Normal(0, 2).expand([3])}
MEAN_DELAY = 0.11


def delay(x: np.ndarray) -> np.ndarray:
    """20 to 200 ms, fixed by the point but as good as random."""
    return 0.02 + 0.18 * (1e6 * x[..., 0] % 1)


def instant(params: dict[str, np.ndarray]) -> float:
    return -50.0 * float(params["x"] @ params["x"])


def sleepy(params: dict[str, np.ndarray]) -> float:
    time.sleep(float(delay(params["x"])))
    return instant(params)


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def overheads(points: np.ndarray, particles: int) -> list[tuple[str, str]]:
    bare = min(seconds(lambda: [instant({"x": x}) for x in points]) for _ in range(3)) / len(points)
    costs = {}
    for role in ("surrogate", "likelihood"):
        for workers, place in ((1, "in process"), (2, "on 2 workers")):
            box = smc.BlackBox(instant, workers=workers)
            with closing(Evaluators(smc.Model(PRIOR, box, box)).scalar(role, 1)) as run:
                costs[f"{role}, {place}"] = min(seconds(run, points) for _ in range(3)) / len(
                    points
                )
    model = smc.Model(PRIOR, smc.BlackBox(instant))
    smc.sample(model, particles, method="mh", progress=False)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        for name, path in (("", None), (", with a checkpoint", Path(folder) / "run")):
            result = smc.sample(model, particles, method="mh", progress=False, checkpoint=path)
            cost = result.seconds / result.num_full_evaluations
            costs[f"likelihood, a whole run in process{name}"] = cost
    return [(name, f"{1e6 * (cost - bare):.1f}") for name, cost in costs.items()]


def efficiencies(model: smc.Model, workers: int, sizes: dict[int, int]) -> list[tuple[Any, ...]]:
    generator, rows = np.random.default_rng(1), []
    with closing(Evaluators(model).scalar("likelihood", 1)) as pool:
        pool(generator.normal(size=(24 * workers, 3)))  # until every worker has started
        for size, repeats in sizes.items():
            batches = generator.normal(size=(repeats, size, 3))
            taken = sum(seconds(pool, batch) for batch in batches)
            rows.append((size, repeats, f"{delay(batches).sum() / workers / taken:.1%}"))
    return rows


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    workers, particles = (2, 100) if quick else (16, 2000)
    points = np.random.default_rng(0).normal(size=(10 * particles, 3))
    print_table("Overhead", ["Black box", "µs a call"], overheads(points, particles))

    model = smc.Model(PRIOR, smc.BlackBox(sleepy, workers=workers))
    print_table(
        f"Parallel efficiency of {workers} workers on calls that sleep 20 to 200 ms",
        ["Points in a batch", "Batches", "Efficiency"],
        efficiencies(model, workers, {12: 1} if quick else {96: 10, 250: 4, 2000: 1}),
    )
    if not quick:
        result = smc.sample(model, particles, progress=False)
        ideal = MEAN_DELAY * result.num_full_evaluations / workers
        print(
            f"\nA whole run of {result.num_full_evaluations:,} evaluations: "
            f"{ideal / result.function_seconds:.1%} while evaluating, the workers' start included; "
            f"{ideal / result.seconds:.1%} with compilation and the sampler's own work."
        )


if __name__ == "__main__":
    main()
