"""The ARFIMA study of Bon, Lee and Drovandi (2021): its costs and its posterior densities.

With no files it simulates series of 8,001 and 10,001 values from the paper's parameters. Each run
has a process of its own, and its time is that process's, with imports and compilation.
"""

import time
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import smcdar_jax as smc
from benchmarks import problems
from benchmarks.processes import in_fresh_process
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.cli.series import read_series
from smcdar_jax.models import arfima

METHODS = {
    "mh": smc.Method.preset("mh", jump_threshold=3),
    "da+t+sfa": smc.Method.preset(
        "da+t+sfa", jump_threshold=3, surrogate_temperature=0.01, calibrate_shift=False
    ),
    "surrogate only": smc.Method.preset(
        "sfa", jump_threshold=3, surrogate_temperature=1, surrogate_only=True
    ),
    "surrogate only, λ = 0.01": smc.Method.preset(
        "sfa", jump_threshold=3, surrogate_temperature=0.01, surrogate_only=True
    ),
    "auto": smc.Method(),
}
Runs = dict[str, list[Record]]  # by method


def fit(series: np.ndarray, method: str, particles: int, seed: int) -> Record:
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with the run
    model = problems.paper_model(series)
    result = smc.sample(model, particles, seed, METHODS[method], progress=False)
    return {
        "full": result.num_full_evaluations,
        "log_evidence": result.log_evidence,
        "diagnostics": result.diagnostics,
        "stages": [asdict(stage) for stage in result.stages],
        "draws": {label: v.round(5) for label, v in problems.flatten(result.samples).items()},
    }


def timed_fit(*arguments: object) -> Record:
    began = time.perf_counter()
    return in_fresh_process(fit, *arguments) | {"seconds": time.perf_counter() - began}


def rows(series: np.ndarray, runs: Runs) -> Iterator[list[str]]:
    def median(method: str, field: str) -> float:
        return float(np.median([run[field] for run in runs[method]]))

    reference = problems.series_reference(series)
    for method, found in runs.items():
        full, seconds = median(method, "full"), median(method, "seconds")
        draws = [{label: np.array(v) for label, v in run["draws"].items()} for run in found]
        shares = [np.mean(each["ar[0]"] > 0.9) for each in draws]
        yield [
            method,
            str(len(found)),
            f"{full:,.0f}",
            f"{median('mh', 'full') / full:.1f}" if full else "–",
            f"{seconds:.0f}",
            f"{median('mh', 'seconds') / seconds:.1f}",
            "–" if reference is None else f"{problems.measured_ess(reference, draws):,.0f}",
            " to ".join(dict.fromkeys(f"{share:.1%}" for share in (min(shares), max(shares)))),
            f"{median(method, 'log_evidence'):.2f}" if full else "–",
        ]


def plot(runs: Runs, path: Path) -> None:
    """A row for each method and a line for each run. A root scale keeps small modes in view."""
    labels = list(runs["mh"][0]["draws"])
    figure = Figure(figsize=(2.2 * len(labels), 1.5 * len(runs)), layout="constrained")
    grid = figure.subplots(len(runs), len(labels), sharex="col", sharey="col")
    for column, label in enumerate(labels):
        exact = np.concatenate([runs[method][0]["draws"][label] for method in ("mh", "auto")])
        margin = 0.1 * np.ptp(exact)
        edges = np.linspace(exact.min() - margin, exact.max() + margin, 301)
        for row, (method, found) in enumerate(runs.items()):
            for run in found:
                counts = np.histogram(run["draws"][label], edges)[0] / len(run["draws"][label])
                density = ndimage.gaussian_filter1d(counts / np.diff(edges), 2.5)
                grid[row, column].plot(edges[1:], np.sqrt(density), color=f"C{row}", linewidth=0.8)
            grid[row, column].set_yticks([])
            grid[row, 0].set_ylabel(method.replace(", ", ",\n"), fontsize=9)
        grid[-1, column].set_xlabel(label)
    figure.suptitle("Square root of the posterior density")
    figure.savefig(path, dpi=100)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("files", nargs="*", type=Path, help="series to fit")
    flags.add_argument("--replicates", type=int, default=4)
    flags.add_argument("--mh-replicates", type=int, default=4)
    options = flags.parse_args()
    records, particles = Records(options, "arfima_study"), 100 if options.quick else 5000
    lengths = (201,) if options.quick else (8001, 10_001)
    all_series = [read_series(file).values for file in options.files] or [
        arfima.simulate(length, ar=[0.45, 0.1], ma=[0.4], d=0.4) for length in lengths
    ]
    header = (
        *("Method", "Runs", "Full evaluations", "Gain", "Seconds", "Speed-up", "Measured ESS"),
        *("P(φ₁ > 0.9)", "Log evidence"),
    )
    for series in all_series:
        key = {"series": problems.series_digest(series)}
        runs: Runs = {}
        for method in METHODS:
            replicates = options.mh_replicates if method == "mh" else options.replicates
            runs[method] = [
                records.get(
                    key | {"method": method, "seed": seed},
                    timed_fit,
                    *(series, method, particles, seed),
                )
                for seed in range(1 if options.quick else replicates)
            ]
        title = f"{len(series):,} values, {particles:,} particles: medians"
        print_table(title, header, rows(series, runs))
        plot(runs, records.folder / f"arfima_study_{len(series)}.png")


if __name__ == "__main__":
    main()
