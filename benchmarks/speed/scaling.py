"""Time and memory with ten times the particles, series, outputs or evaluations; and the demo."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcdar_jax as smc
from benchmarks import problems
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.records import Record, parser, print_table
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.models import arfima


def measure(problem: str | int, method: str, particles: int) -> Record:
    """A cold run and a warm one. A number as the problem is the length of an ARFIMA series."""
    warnings.simplefilter("ignore", smc.SmcWarning)
    if isinstance(problem, int):
        model = arfima.model(arfima.simulate(problem, ar=[0.45, 0.1], ma=[0.4], d=0.4))
    else:
        model = problems.model_factory(problem)()
    cold = smc.sample(model, particles, 0, method, progress=False)
    with mock.patch.object(Ledger, "_pay", autospec=True, side_effect=Ledger._pay) as spy:
        warm = smc.sample(model, particles, 0, method, progress=False)
    batches = [
        (call.args[0].likelihood_evaluator, len(call.args[1])) for call in spy.call_args_list
    ]
    padding = sum(evaluator.cost(count) - count for evaluator, count in batches)
    return {
        "cold": cold.seconds,
        "warm": warm.seconds,
        "full": warm.num_full_evaluations,
        "padding": padding / warm.num_full_evaluations,
        "peak_bytes": peak_bytes(),
    }


def scaling_rows(shrink: int, quick: bool) -> Iterator[list[str]]:
    many, long = np.array([20_000, 200_000]) // shrink, np.array([8000, 80_000]) // shrink
    groups = [
        [("student", "mh", int(particles)) for particles in many],
        [("student", "auto", int(particles)) for particles in many],
        [(int(length), "auto", 2000) for length in long],
        [("lotka_volterra", "auto", 2000)],
    ]
    for group in groups[:1] if quick else groups:
        first = None
        for problem, method, particles in group:
            found = in_fresh_process(measure, problem, method, particles)
            yield [
                f"ARFIMA, {problem:,} values" if isinstance(problem, int) else problem,
                *(method, f"{particles:,}", f"{found['full']:,}", f"{found['padding']:.1%}"),
                *(f"{found['cold']:.1f}", f"{found['warm']:.2f}"),
                f"{found['warm'] / first['warm']:.1f}" if first else "",
                f"{found['peak_bytes'] / 1e6:,.0f}",
            ]
            first = found


def measure_forward(outputs: int, stored: int) -> Record:
    """A warm run of a forward model with so many outputs, that reuses so many evaluations."""
    warnings.simplefilter("ignore", smc.SmcWarning)
    times = np.linspace(0, 3, outputs)

    def forward(params: dict[str, Any]) -> Any:
        return params["level"] * jnp.exp(-params["rate"] * times)

    def misfit(_: Any, output: Any) -> Any:
        return -500 * jnp.mean((output - 2 * np.exp(-times)) ** 2)

    prior = dict.fromkeys(("level", "rate"), dist.LogNormal(0.0, 1.0))
    model = smc.Model.from_forward(prior, forward, misfit)
    earlier = smc.sample(model, stored or 500, progress=False)
    smc.sample(model, 500, 2, progress=False, reuse=earlier if stored else None)  # to compile
    warm = smc.sample(model, 500, 1, progress=False, reuse=earlier if stored else None)
    return {"warm": warm.seconds, "reused": warm.num_reused_evaluations, "peak": peak_bytes()}


def forward_rows() -> Iterator[list[str]]:
    for group in ([(5000, 0), (50_000, 0)], [(20, 5000), (20, 50_000)]):
        first = None
        for outputs, stored in group:
            found = in_fresh_process(measure_forward, outputs, stored)
            ratio = f"{found['warm'] / first['warm']:.1f}" if first else ""
            sizes = f"{outputs:,}", f"{found['reused']:,}"
            yield [*sizes, f"{found['warm']:.2f}", ratio, f"{found['peak'] / 1e6:,.0f}"]
            first = found


def demo_rows(flags: list[str]) -> Iterator[list[str]]:
    command = [sys.executable, "-m", "smcdar_jax", "demo", "--quiet", *flags]
    with tempfile.TemporaryDirectory() as cache:
        for name in ("First", "Second, with the compilation cache"):
            began, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
            with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit("smcdar demo failed.")
            megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
            yield [name, f"{time.perf_counter() - began:.1f}", f"{megabytes:,.0f}"]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    flags = ["--particles", "100", "--order", "0", "0"] if quick else []
    print_table("smcdar demo", ["Run", "Seconds", "Peak memory, MB"], demo_rows(flags))
    header = (
        *("Problem", "Method", "Particles", "Full evaluations", "Padding", "Cold, s", "Warm, s"),
        *("Warm time over the row above", "Peak memory, MB"),
    )
    print_table("Scaling", header, scaling_rows(100 if quick else 1, quick))
    if not quick:
        columns = "Outputs", "Reused evaluations", "Warm, s", *header[-2:]
        print_table("A forward model", columns, forward_rows())


if __name__ == "__main__":
    main()
