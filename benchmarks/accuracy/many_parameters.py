"""The emulator beside Hamiltonian steps: 100 parameters with a surrogate, and 30 with none."""

import warnings

import numpy as np

import smcdar_jax as smc
from benchmarks import targets
from benchmarks.accuracy.robustness import biased_gaussian
from benchmarks.records import Record, Records, parser, print_table

_MAX_EVALUATIONS = 60_000
_WAYS = {"emulator": False, "Hamiltonian": True}
CASES = {
    "100 correlated normals, with a surrogate": lambda: biased_gaussian(100),
    "100 Poisson rates, with a surrogate": lambda: targets.rates(100),
    "30 correlated normals": lambda: targets.gaussian(30),
    "30 Poisson rates": lambda: targets.rates(30).with_surrogate(None),
}


def run(target: targets.Target, particles: int, way: str) -> Record:
    method = smc.Method(gradients=_WAYS[way])
    result = smc.sample(
        target.model(), particles, 0, method, False, max_evaluations=_MAX_EVALUATIONS
    )
    errors, last = target.errors(result.particles["x"]), result.stages[-1]
    return {
        "full": result.num_full_evaluations,
        "temperature": max(last.temperature, last.surrogate_temperature),
        "ess": 1 / np.mean(errors[: len(errors) // 2] ** 2),
        "evidence_error": result.log_evidence - target.log_evidence,
        "evidence_se": result.log_evidence_se,
        "own_seconds": result.seconds - result.function_seconds,
    }


def cells(found: Record) -> list[str]:
    outcome = [f"Unfinished, at temperature {found['temperature']:.2g}", "–"]
    if np.isfinite(found["evidence_error"]):
        outcome = [
            f"{found['ess']:,.0f}",
            f"{found['evidence_error']:.3f} ± {found['evidence_se']:.3f}",
        ]
    return [f"{found['full']:,}", *outcome, f"{found['own_seconds']:.0f}"]


def main() -> None:
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    records, size = Records(options, "many_parameters"), 200 if options.quick else 2000
    cases = {"2 Poisson rates": lambda: targets.rates(2)} if options.quick else CASES
    print_table(
        "Many parameters",
        ["Target", "By", "Full evaluations", "ESS of means", "Evidence error", "Own seconds"],
        (
            [name, way, *cells(records.get({"target": name, "way": way}, run, made(), size, way))]
            for name, made in cases.items()
            for way in _WAYS
        ),
    )


if __name__ == "__main__":
    main()
