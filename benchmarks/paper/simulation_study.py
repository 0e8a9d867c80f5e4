"""The simulation study of Bon, Lee and Drovandi (2021): three tables and the efficiency figure.

Likelihood costs are accounted, not slept: a surrogate evaluation takes 0.01 s, and a full one ρ
times that.
"""

import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import smcdar_jax as smc
from benchmarks import problems
from benchmarks.processes import in_fresh_process
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.models import regression
from smcdar_jax.paper import cycle

LIKELIHOODS = ("normal", "student")
ALGORITHMS = ("da+t+sfa", "sfa", "da+t", "da", "mh fixed", "da+sfa")
RATIOS = (10, 100, 1_000, 10_000, 100_000, 1_000_000)
SURROGATE_SECONDS = 0.01

# The paper's medians: for each ratio, the first five algorithms.
PUBLISHED = {
    ("evaluations", "normal"): "1.6 1.5 1.0 1.3 .7 4.2 1.8 2.2 1.5 .7 4.9 1.8 2.5 1.5 .7 "
    "5.0 1.8 2.6 1.6 .7 5.1 1.9 2.6 1.6 .7 5.1 1.9 2.6 1.5 .7",
    ("evaluations", "student"): "2.1 1.7 1.0 2.4 .8 5.6 2.1 2.8 3.2 .8 6.9 2.2 3.1 3.0 .8 "
    "7.6 2.3 3.3 3.1 .8 7.1 2.2 3.3 3.3 .8 7.5 2.3 3.3 3.2 .8",
    ("time", "normal"): "3.0 1.5 2.4 1.3 .7 5.0 1.8 2.6 1.5 .7 5.3 1.8 2.6 1.5 .7 "
    "5.3 1.9 2.7 1.6 .7 5.4 1.9 2.6 1.6 .7 5.4 1.9 2.6 1.6 .7",
    ("time", "student"): "3.6 1.7 3.2 2.4 .8 7.2 2.2 3.5 3.3 .8 8.1 2.2 3.4 3.2 .8 "
    "8.8 2.3 3.5 3.3 .8 8.1 2.2 3.5 3.4 .8 8.7 2.4 3.5 3.3 .8",
    ("raw time", "normal"): "2.9 1.5 2.4 1.3 .7 5.0 1.8 2.6 1.5 .7 5.3 1.9 2.6 1.6 .7 "
    "5.4 1.9 2.6 1.6 .7 5.4 1.9 2.6 1.6 .7 5.5 1.9 2.6 1.6 .7",
    ("raw time", "student"): "3.5 1.7 3.2 2.5 .8 7.5 2.2 3.5 3.3 .8 8.2 2.2 3.5 3.4 .8 "
    "8.6 2.3 3.6 3.5 .8 8.1 2.2 3.5 3.4 .7 8.8 2.3 3.6 3.6 .8",
}

Loss = Callable[[Record, int], float]


def published(table: str, likelihood: str) -> np.ndarray:
    return np.array(PUBLISHED[table, likelihood].split(), float).reshape(len(RATIOS), -1)


def evaluations(run: Record, ratio: int) -> float:
    return run["full"] + run["surrogate"] / ratio


def seconds(run: Record, ratio: int) -> float:
    return run["seconds"] + SURROGATE_SECONDS * ratio * evaluations(run, ratio)


TABLES: dict[str, tuple[str, Loss]] = {
    "Squared error (true β) × evaluations": (
        "evaluations",
        lambda run, ratio: run["true_error"] * evaluations(run, ratio),
    ),
    "Squared error (true β) × time": (
        "time",
        lambda run, ratio: run["true_error"] * seconds(run, ratio),
    ),
    "Time": ("raw time", seconds),
    "Squared error (posterior mean) × evaluations": (
        "",
        lambda run, ratio: run["posterior_error"] * evaluations(run, ratio),
    ),
}


@cache
def model(likelihood: str) -> smc.Model:
    return regression.model(likelihood)


def simulate(likelihood: str, method: smc.Method, particles: int, seed: int) -> Record:
    result = smc.sample(model(likelihood), particles, seed, method, progress=False)
    mean, problem = result.samples["beta"].mean(axis=0), problems.get(likelihood)
    errors = problems.standard_errors(problem, result.samples)
    return {
        "full": result.num_full_evaluations,
        "surrogate": result.num_surrogate_evaluations,
        "seconds": result.seconds - result.function_seconds,
        "true_error": np.sum((mean - regression.TRUE_COEFFICIENTS) ** 2),
        "posterior_error": np.sum((errors * list(problem.sd.values())) ** 2),
        "standard_error": np.mean(errors**2),
        "step_size": np.mean([stage.step_size for stage in result.stages]),
        "warned": bool(result.diagnostics),
    }


def simulate_squared(particles: int, repeats: int, presets: tuple[str, ...]) -> Record:
    """Runs that weight jumps by α², for a process that has compiled nothing yet."""
    warnings.simplefilter("ignore", smc.SmcWarning)
    with mock.patch.object(cycle, "expected_jumps", lambda distance, alpha: distance * alpha**2):
        return {
            f"{likelihood} {preset}": [
                simulate(likelihood, smc.Method.preset(preset), particles, seed)
                for seed in range(repeats)
            ]
            for likelihood in LIKELIHOODS
            for preset in presets
        }


class Study:
    def __init__(self, records: Records, particles: int, main: int, other: int) -> None:
        self.records, self.particles, self.main, self.other = records, particles, main, other

    def runs(
        self, likelihood: str, algorithm: str, ratio: int, rule: str = "median"
    ) -> list[Record]:
        repeats = self.main if (ratio, rule) == (1000, "median") else self.other
        if algorithm != "mh fixed":
            return self._repeat(likelihood, algorithm, ratio, repeats, tuning_rule=rule)
        # The better of the two grid steps around the mean step that "mh" chose.
        grid = smc.Method().step_sizes
        usual = np.mean([run["step_size"] for run in self.runs(likelihood, "mh", 1000)])
        above = int(np.clip(np.searchsorted(grid, usual), 1, len(grid) - 1))
        options = [
            self._repeat(likelihood, "mh", ratio, repeats, step_sizes=step)
            for step in grid[above - 1 : above + 1]
        ]
        return min(options, key=lambda runs: np.median([run["full"] for run in runs]))

    def _repeat(
        self, likelihood: str, preset: str, ratio: int, repeats: int, **changes: object
    ) -> list[Record]:
        if "da" in preset:  # Metropolis-Hastings makes the same run at every ratio
            changes["cost_ratio"] = ratio
        key = {"likelihood": likelihood, "preset": preset, "particles": self.particles, **changes}
        method = smc.Method.preset(preset, **changes)
        return [
            self.records.get(
                key | {"seed": seed}, simulate, likelihood, method, self.particles, seed
            )
            for seed in range(repeats)
        ]

    def gains(
        self, loss: Loss, likelihood: str, algorithm: str, ratio: int, rule: str = "median"
    ) -> np.ndarray:
        """The 10%, 50% and 90% quantiles of the gain over "mh" with the median rule."""
        pairs = zip(
            self.runs(likelihood, "mh", 1000),
            self.runs(likelihood, algorithm, ratio, rule),
            strict=False,
        )
        return np.quantile([loss(a, ratio) / loss(b, ratio) for a, b in pairs], [0.1, 0.5, 0.9])


def ess(runs: list[Record]) -> str:
    return f"{1 / np.mean([run['standard_error'] for run in runs]):,.0f}"


def print_tables(study: Study, ratios: tuple[int, ...]) -> None:
    for title, (source, loss) in TABLES.items():
        rows = []
        for likelihood in LIKELIHOODS:
            for ratio in ratios:
                paper = published(source, likelihood)[RATIOS.index(ratio)] if source else []
                cells = [
                    f"{study.gains(loss, likelihood, algorithm, ratio)[1]:.1f}"
                    + (f" [{paper[column]}]" if column < len(paper) else "")
                    + f", {ess(study.runs(likelihood, algorithm, ratio))}"
                    for column, algorithm in enumerate(ALGORITHMS)
                ]
                rows.append([likelihood, f"{ratio:,}", *cells])
        header = ["Likelihood", "ρ", *ALGORITHMS]
        print_table(f"{title}: median gain [published], measured ESS", header, rows)

    rows = []
    for likelihood in LIKELIHOODS:
        for rule in ("median", "gamma", "bootstrap"):
            cells = []
            for algorithm in ("mh", *ALGORITHMS[:4]):
                runs = study.runs(likelihood, algorithm, 1000, rule)
                gains = study.gains(lambda run, _: run["full"], likelihood, algorithm, 1000, rule)
                low, gain, high = gains
                warned = "*" if np.mean([run["warned"] for run in runs]) > 0.5 else ""
                cells.append(f"{gain:.1f} ({low:.1f} to {high:.1f}), {ess(runs)}{warned}")
            rows.append([likelihood, rule, *cells])
    title = "Full evaluations at ρ = 1,000: median gain (80% interval), measured ESS; * most warned"
    print_table(title, ["Likelihood", "Rule", "mh", *ALGORITHMS[:4]], rows)


def print_squared_rule(study: Study, presets: tuple[str, ...]) -> None:
    arguments, rows = (study.particles, study.other, presets), []
    found = study.records.get(
        {"squared": arguments}, in_fresh_process, simulate_squared, *arguments
    )
    for likelihood in LIKELIHOODS:
        for preset in presets:
            runs = found[f"{likelihood} {preset}"]
            full = np.median([run["full"] for run in runs])
            if preset == "mh":
                baseline = full
                rows.append([likelihood, f"{full:,.0f} evaluations, {ess(runs)}"])
            else:
                rows[-1].append(f"{baseline / full:.1f}, {ess(runs)}")
    title = "Jumps weighted by α²: median gain in full evaluations, measured ESS"
    print_table(title, ["Likelihood", *presets], rows)


def plot(study: Study, ratios: tuple[int, ...], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    source, loss = TABLES["Squared error (true β) × time"]
    for axes, likelihood in zip(figure.subplots(1, 2, sharey=True), LIKELIHOODS, strict=True):
        for column, algorithm in enumerate(ALGORITHMS[:5]):
            gains = np.array([study.gains(loss, likelihood, algorithm, ratio) for ratio in ratios])
            (line,) = axes.plot(ratios, gains[:, 1], "o-", label=algorithm)
            axes.plot(RATIOS, published(source, likelihood)[:, column], ":", color=line.get_color())
            if column == 0:
                axes.vlines(ratios, gains[:, 0], gains[:, 2], color=line.get_color())
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", xlabel="cost ratio ρ", title=f"{likelihood} (dotted: published)")
    figure.axes[0].set_ylabel("gain over mh in squared error × time")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--repeats", type=int, default=50, help="for the median rule at ρ = 1,000")
    flags.add_argument("--other-repeats", type=int, default=10)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    records = Records(options, "simulation_study")
    sizes = (200, 1, 1) if options.quick else (2000, options.repeats, options.other_repeats)
    study, ratios = Study(records, *sizes), RATIOS[2:3] if options.quick else RATIOS
    print_tables(study, ratios)
    print_squared_rule(study, ("mh", *ALGORITHMS[: 0 if options.quick else 4]))
    plot(study, ratios, records.folder / "simulation_study.png")


if __name__ == "__main__":
    main()
