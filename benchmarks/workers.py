"""The parallel efficiency of worker processes, and the overhead of a black box in process."""

import time
from contextlib import closing

import numpy as np
import numpyro.distributions as dist

import smcdar_jax as smc
from benchmarks.records import parser
from smcdar_jax.evaluators import open_evaluator

PRIOR = {"x": dist.Normal(0, 2).expand([3])}


def delay(x: np.ndarray) -> np.ndarray:
    """20 to 200 ms, fixed by the point but as good as random."""
    return 0.02 + 0.18 * (1e6 * x[..., 0] % 1)


def instant(params: dict[str, np.ndarray]) -> float:
    return -50.0 * float(params["x"] @ params["x"])


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    workers, particles = (2, 16) if quick else (16, 2000)
    points = np.random.default_rng(0).normal(size=(particles, 3))

    with closing(
        open_evaluator(smc.Model(PRIOR, smc.BlackBox(instant)), "likelihood", chunk_limit=1)
    ) as box:
        box(points)
        began = time.perf_counter()
        box(points)
        wrapped = time.perf_counter() - began
    began = time.perf_counter()
    for x in points:
        instant({"x": x})
    bare = time.perf_counter() - began
    print(f"Overhead in process: {1e3 * (wrapped - bare) / particles:.4f} ms a call")

    def sleepy(params: dict[str, np.ndarray]) -> float:
        time.sleep(float(delay(params["x"])))
        return -50.0 * float(params["x"] @ params["x"])

    model = smc.Model(PRIOR, smc.BlackBox(sleepy, workers=workers))
    with closing(open_evaluator(model, "likelihood", chunk_limit=1)) as pool:
        pool(points[: 4 * workers])  # waits for the workers to start
        for size in (particles // 8, particles):
            began = time.perf_counter()
            pool(points[:size])
            efficiency = delay(points[:size]).sum() / workers / (time.perf_counter() - began)
            print(f"{workers} workers, a batch of {size}: {efficiency:.1%} efficient")
    if not quick:
        result = smc.sample(model, particles, progress=False)
        ideal = 0.11 * result.num_full_evaluations / workers
        print(
            f"A whole cold run of {result.num_full_evaluations} evaluations: "
            f"{ideal / result.function_seconds:.1%} efficient while evaluating, "
            f"{ideal / result.seconds:.1%} with start-up, compilation and the sampler's own work"
        )


if __name__ == "__main__":
    main()
