"""Many small regressions: `sample_many` beside a loop, and the memory that a new model costs."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import psutil

import smcdar_jax as smc
from benchmarks.processes import in_fresh_process
from benchmarks.records import parser, print_table

PARTICLES, OBSERVATIONS, COEFFICIENTS = 500, 30, 3
PRIOR = {"beta": dist.Normal(0.0, 2.0).expand([COEFFICIENTS])}
_REPEATS = 3


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(seed)
    design = generator.normal(size=(OBSERVATIONS, COEFFICIENTS))
    return design, generator.normal(design @ generator.normal(size=COEFFICIENTS))


def log_likelihood(params: dict[str, Any], data: Any, xp: Any = jnp) -> Any:
    design, response = data
    return -0.5 * xp.sum((response - params["beta"] @ design.T) ** 2, axis=-1)


def speed_row(method: str, count: int, repeats: int) -> list[str]:
    datasets = [simulate(seed) for seed in range(count)]
    model = smc.Model(PRIOR, log_likelihood, data=datasets[0])

    def loop(some: list[Any]) -> None:
        for seed, data in enumerate(some):
            smc.sample(model.with_data(data), PARTICLES, seed, method, progress=False)

    def many(some: list[Any]) -> None:
        smc.sample_many(model, some, PARTICLES, 0, method, progress=False)

    def seconds(fit: Callable[[list[Any]], None], some: list[Any]) -> float:
        began = time.perf_counter()
        fit(some)
        return time.perf_counter() - began

    for fit in (loop, many):
        fit(datasets[:3])  # to compile
    times = [[seconds(fit, datasets) for fit in (loop, many)] for _ in range(repeats)]
    looped, batched = np.median(times, axis=0)
    return [method, str(count), f"{looped:.2f}", f"{batched:.2f}", f"{looped / batched:.1f}"]


def build(kind: str, seed: int) -> smc.Model:
    data = simulate(seed)
    if kind == "black box":
        box = smc.BlackBox(lambda params, data: log_likelihood(params, data, np), vectorized=True)
        return smc.Model(PRIOR, box, data=data)
    # A Python number becomes part of the code, so each of these models has to be compiled.
    power = 1 + seed / 1000 if kind == "JAX, new code each time" else 1.0
    return smc.Model(PRIOR, lambda params: power * log_likelihood(params, data))


def memory_row(kind: str, method: str, count: int) -> list[str]:
    """The growth is that over the second half of the models."""
    warnings.simplefilter("ignore", smc.SmcWarning)
    process, began, readings = psutil.Process(), time.perf_counter(), []
    for seed in range(count):
        smc.sample(build(kind, seed), 100, seed, method, progress=False)
        if seed + 1 in (count // 2, count):
            gc.collect()
            readings.append([process.memory_info().rss / 1e6, len(process.memory_maps(False))])
    megabytes, maps = np.subtract(*readings[::-1]) / (count - count // 2)
    each = (time.perf_counter() - began) / count
    return [kind, method, f"{count:,}", f"{each:.2f}", f"{megabytes:.3f}", f"{maps:.2f}"]


def memory_rows(quick: bool) -> Iterator[list[str]]:
    cases = [
        ("JAX", "mh", 1000),
        ("JAX", "auto", 200),
        ("black box", "auto", 1000),
        ("JAX, new code each time", "mh", 60),
    ]
    for kind, method, count in [("JAX", "mh", 4)] if quick else cases:
        yield in_fresh_process(memory_row, kind, method, count)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", choices=["speed", "memory"])
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    if options.only != "memory":
        cases = [("mh", 4, 1)] if options.quick else [("mh", 200, _REPEATS), ("auto", 200, 1)]
        header = "Method", "Data sets", "A loop, s", "sample_many, s", "Gain"
        print_table("Warm time", header, (speed_row(*case) for case in cases))
    if options.only != "speed":
        header = "Likelihood", "Method", "Models", "Seconds each", "MB each", "Memory maps each"
        print_table("A new model for each data set", header, memory_rows(options.quick))


if __name__ == "__main__":
    main()
