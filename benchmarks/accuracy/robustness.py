"""Where "auto" wins and where it stops: hard shapes, bad surrogates, dimension and cost ratio."""

import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np

import smcdar_jax as smc
from benchmarks import targets
from benchmarks.records import Record, Records, parser, print_table

HEADER = ["Full evaluations", "ESS of means", "Evidence RMS error", "Mean error bar", "Warned"]


def biased_gaussian(dimension: int) -> targets.Target:
    plain = targets.gaussian(dimension, sd=0.3)
    return plain.with_surrogate(lambda x: 0.8 * plain.function(x + 0.1))


@cache
def catalogue() -> dict[str, targets.Target]:
    funnel = targets.funnel()
    return {
        **targets.shapes(),
        "funnel, with a surrogate": funnel.with_surrogate(lambda x: 0.9 * funnel.function(x)),
        "modes, 10 dimensions": targets.modes(10).with_surrogate(None),
        "skewed, good surrogate": targets.skewed(),
        **{f"surrogate: {name}": target for name, target in targets.bad_surrogates().items()},
        **{f"gaussian {size}": biased_gaussian(size) for size in (1, 2, 5, 10, 20, 50)},
    }


@cache
def model(name: str) -> smc.Model:
    return catalogue()[name].model()


def run(name: str, method: str, ratio: float | None, particles: int, seed: int) -> Record:
    result = smc.sample(model(name), particles, seed, method, progress=False, cost_ratio=ratio)
    target = catalogue()[name]
    errors = target.errors(result.samples["x"])
    return {
        "full": result.num_full_evaluations,
        "surrogate": result.num_surrogate_evaluations,
        "error": np.mean(errors[: len(errors) // 2] ** 2),
        "evidence_error": result.log_evidence - target.log_evidence,
        "evidence_se": result.log_evidence_se,
        "warned": bool(result.diagnostics),
        "seconds": result.seconds,
    }


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=4, help="2 are used from 20 dimensions up")
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)  # recorded with each run
    records, particles = Records(options, "robustness"), 200 if options.quick else 2000

    def measure(
        name: str, method: str = "auto", ratio: float | None = None
    ) -> dict[str, np.ndarray]:
        seeds = (
            1 if options.quick else 2 if name in ("gaussian 20", "gaussian 50") else options.seeds
        )
        key = {"target": name, "method": method, "ratio": ratio}
        runs = [
            records.get(key | {"seed": seed}, run, name, method, ratio, particles, seed)
            for seed in range(seeds)
        ]
        return {field: np.array([each[field] for each in runs]) for field in runs[0]}

    def accuracy(names: list[str]) -> Iterator[list[str]]:
        for name in names:
            runs = measure(name)
            yield [
                name,
                f"{runs['full'].mean():,.0f}",
                f"{1 / runs['error'].mean():,.0f}",
                f"{np.sqrt(np.mean(runs['evidence_error'] ** 2)):.3f}",
                f"{runs['evidence_se'].mean():.3f}",
                f"{runs['warned'].sum()} of {len(runs['warned'])}",
            ]

    def cost(runs: dict[str, np.ndarray], ratio: float = np.inf) -> str:
        """Full evaluations, or their equivalent, for each effective sample."""
        return f"{(runs['full'] + runs['surrogate'] / ratio).mean() * runs['error'].mean():,.1f}"

    names = ["gaussian 2"] if options.quick else list(catalogue())
    gaussians = [name for name in names if name.startswith("gaussian")]
    others = [name for name in names if name not in gaussians]
    print_table("Hard posteriors and bad surrogates", ["Target", *HEADER], accuracy(others))
    print_table(
        "Dimension",
        ["Target", *HEADER, "Seconds", "auto: per effective sample", "mh: the same"],
        (
            [*row, f"{measure(row[0])['seconds'].min():.1f}"]
            + [cost(measure(row[0], method)) for method in ("auto", "mh")]
            for row in accuracy(gaussians)
        ),
    )
    if not options.quick:
        aided = "skewed, good surrogate"
        print_table(
            "Cost ratio: cost for each effective sample, in full evaluations",
            ["ρ", "auto", "auto without the surrogate", "mh"],
            (
                [f"{ratio:,}", cost(measure(aided, ratio=ratio), ratio)]
                + [cost(measure("skewed", method)) for method in ("auto", "mh")]
                for ratio in (3, 10, 30, 100, 1000)
            ),
        )


if __name__ == "__main__":
    main()
