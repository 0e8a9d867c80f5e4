"""Error against evaluations on Lotka-Volterra, for each sampler at several efforts.

A peer that is not installed is skipped, unless its runs are saved already.
"""

import importlib
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks import problems
from benchmarks.peers.energy import Reference, reference_for
from benchmarks.peers.runner import score
from benchmarks.peers.samplers import Settings
from benchmarks.peers.target import Run, Target
from benchmarks.records import Record, Records, parser, print_table

_FAILED = 1.0  # the RMS error of the means, in posterior sds, from which a run has failed


class Curve(NamedTuple):
    label: str
    module: str
    efforts: list[Settings]
    seeds: int


def _budgets(sizes: list[int], **more: Any) -> list[Settings]:
    return [{"budget": size, **more} for size in sizes]


CURVES = {
    "forward": Curve(
        "This one, as a forward model",
        "run_smcdar",
        [
            *_budgets([100, 150, 300, 600], forward=True),
            *({"forward": True, "particles": size} for size in (2000, 10_000, 90_000)),
        ],
        3,
    ),
    "scalar": Curve(
        "This one, given only the likelihood",
        "run_smcdar",
        [
            *_budgets([300, 1000, 3000], surrogate=False),
            *({"surrogate": False, "particles": size} for size in (2000, 20_000)),
        ],
        3,
    ),
    "mh": Curve(
        "Plain SMC",
        "run_smcdar",
        [{"method": "mh", "particles": size} for size in (50, 200, 700)],
        3,
    ),
    "pyvbmc": Curve("PyVBMC", "run_pyvbmc", [{"most": 100}, {"most": 500}], 3),
    "gpry": Curve("GPry", "run_gpry", [{"most": 150}, {"most": 400}], 3),
    "nautilus": Curve("nautilus", "run_nautilus", [{"live": 200, "ess": 1000}], 3),
}


def measure(
    run: Run, problem: problems.Problem, reference: Reference, seed: int, seconds: int
) -> Record:
    def overrun(*_: object) -> None:
        raise KeyboardInterrupt("overran")  # a peer may swallow an ordinary exception

    signal.signal(signal.SIGALRM, overrun)
    signal.alarm(seconds)
    start = time.perf_counter()
    try:
        with redirect_stdout(sys.stderr):
            outcome = run(seed)
    except KeyboardInterrupt as error:
        if not error.args:
            raise
        return {"failure": f"over {seconds} s"}
    except Exception as error:  # a failure is a result
        return {"failure": repr(error)[:200]}
    finally:
        signal.alarm(0)
    return {"seconds": time.perf_counter() - start, **score(problem, reference, outcome)}


def errors_of(runs: list[Record]) -> np.ndarray:
    """Evaluations and the RMS error of the means, for each run that ended."""
    ended = [run for run in runs if "failure" not in run]
    pairs = [(r["evaluations"], np.sqrt(np.mean(np.square(r["standard_errors"])))) for r in ended]
    return np.reshape(pairs, (-1, 2))


def rows(found: dict[str, list[list[Record]]]) -> Iterator[list[str]]:
    for name, efforts in found.items():
        for settings, runs in zip(CURVES[name].efforts, efforts, strict=False):
            ended, pairs = [run for run in runs if "failure" not in run], errors_of(runs)
            effort = ", ".join(f"{k}={v}" for k, v in settings.items() if not isinstance(v, bool))
            cells = [CURVES[name].label, effort, *["–"] * 5]
            if ended:
                gaps = abs(np.array([run["evidence_error"] for run in ended], float))
                cells[2:] = [
                    f"{np.median(pairs[:, 0]):,.0f}",
                    ", ".join(f"{error:.2f}" for error in np.sort(pairs[:, 1])),
                    f"{1 / np.median([run['energy_distance'] for run in ended]):,.0f}",
                    "–" if np.isnan(gaps).any() else f"{np.median(gaps):.3f}",
                    f"{np.median([run['seconds'] for run in ended]):.0f}",
                ]
            warned = sum(bool(run.get("warned")) for run in ended)
            yield [*cells, str(warned), str(len(runs) - len(ended))]


def save_plot(found: dict[str, list[list[Record]]], path: Path) -> None:
    figure = Figure(figsize=(9.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for index, (name, efforts) in enumerate(found.items()):
        colour, medians = f"C{index}", []
        for settings, runs in zip(CURVES[name].efforts, efforts, strict=False):
            pairs = errors_of(runs)
            is_bad = pairs[:, 1] > _FAILED
            axes.plot(*pairs[~is_bad].T, ".", color=colour, alpha=0.45)
            axes.plot(*pairs[is_bad].T, "x", color=colour)
            medians += [np.median(pairs, axis=0)] if len(pairs) else []
            if unended := len(runs) - len(pairs):
                at = settings.get("most") or settings.get("budget") or 100_000
                place = {"xycoords": ("data", "axes fraction"), "ha": "center", "size": 8}
                axes.annotate(
                    f"{unended} no result", (at, 0.96 - index / 150), color=colour, **place
                )
        axes.plot(*np.reshape(medians, (-1, 2)).T, "o-", color=colour, label=CURVES[name].label)
    axes.plot([], [], "x", color="grey", label="A run that was over 1 sd off")
    axes.set(
        xscale="log",
        yscale="log",
        xlim=(80, 130_000),
        ylim=(0.0005, 100),
        xlabel="Solves of the ODE",
    )
    axes.set(ylabel="RMS error of the means, in posterior sds", title="Lotka-Volterra")
    axes.grid(which="both", alpha=0.2)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=150)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--samplers", nargs="+", choices=CURVES, help="default: all")
    flags.add_argument("--limit", type=int, default=600, help="seconds for one run")
    options = flags.parse_args()
    jax.config.update("jax_enable_x64", True)
    records, problem, found = Records(options, "curves"), problems.get("lotka_volterra"), {}
    target, prepared = Target(problem), {}
    reference = reference_for(problem, records, options.quick)

    def one(curve: Curve, settings: Settings, seed: int) -> Record:
        if (key := repr((curve.module, settings))) not in prepared:
            module = importlib.import_module(f"{__package__}.{curve.module}")
            prepared[key] = module.prepare(target, **settings)
        return measure(prepared[key], problem, reference, seed, options.limit)

    for name in options.samplers or (["mh"] if options.quick else CURVES):
        curve = CURVES[name]
        try:
            found[name] = [
                [
                    records.get({"sampler": name, "seed": seed} | effort, one, curve, effort, seed)
                    for seed in range(1 if options.quick else curve.seeds)
                ]
                for effort in curve.efforts[: 1 if options.quick else None]
            ]
        except ModuleNotFoundError as error:
            print(f"Skipped {curve.label}: {error}.")
    header = ("Sampler", "Effort", "Evaluations", "Errors of the means", "Energy ESS")
    print_table(
        "Curves", (*header, "Evidence error", "Seconds", "Warned", "No result"), rows(found)
    )
    save_plot(found, records.folder / "curves.png")
    print(f"\nPlot: {records.folder / 'curves.png'}")


if __name__ == "__main__":
    main()
