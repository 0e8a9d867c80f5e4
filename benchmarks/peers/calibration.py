"""nautilus and pyPESTO's parallel tempering on ODE models of the PEtab collection.

DIR is the folder of the field problems. Our own figures come from `benchmarks.field`.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.field import petab
from benchmarks.field.catalogue import Answer, catalogue
from benchmarks.records import Record, Records, parser, print_table

HEADER = (
    *("Problem", "Sampler", "Evaluations", "Worst mean, in sds", "sd ratios"),
    *("Evidence error", "Own seconds"),
)
_LIVE_POINTS, _EFFECTIVE_SIZE = 500, 1000
_CHAINS = 4
_FLOOR = -1e100  # for a failed solve, since neither takes -inf well


class Likelihood:
    def __init__(self, simulator: Any) -> None:
        self.simulator, self.calls, self.seconds = simulator, 0, 0.0

    def __call__(self, vector: np.ndarray) -> float:
        began, value = time.perf_counter(), self.simulator.log_likelihood(vector)
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - began
        return max(float(value), _FLOOR)


def nested(likelihood: Likelihood, seed: int, most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Draws, their weights and the log evidence, from the prior alone."""
    import nautilus

    low, high = likelihood.simulator.low, likelihood.simulator.high
    sampler = nautilus.Sampler(
        lambda cube: low + cube * (high - low), likelihood, len(low), _LIVE_POINTS, seed=seed
    )
    sampler.run(n_eff=_EFFECTIVE_SIZE, n_like_max=most)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), sampler.log_z


def tempered(likelihood: Likelihood, seed: int, most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The cold chain's second half. It starts at the best fit, since its users optimise first."""
    import pypesto
    from pypesto import sample

    np.random.seed(seed)
    found = likelihood.simulator
    problem = pypesto.Problem(pypesto.Objective(lambda x: -likelihood(x)), found.low, found.high)
    sampler = sample.AdaptiveParallelTemperingSampler(
        sample.AdaptiveMetropolisSampler(), n_chains=_CHAINS, options={"show_progress": False}
    )
    start, steps = found.nominal.clip(found.low, found.high), most // _CHAINS
    result = sample.sample(problem, steps, sampler, x0=start)
    chain = result.sample_result.trace_x[0, steps // 2 :]
    return chain, np.ones(len(chain)), np.nan


SAMPLERS = {"nautilus": nested, "pyPESTO": tempered}


def measure(folder: Path, name: str, answer: Answer, sampler: str, seed: int, most: int) -> Record:
    likelihood = Likelihood(petab.simulator(folder, name))
    if likelihood.simulator.normal_priors:
        raise NotImplementedError(f"{name} has priors that are not uniform.")
    began = time.perf_counter()
    points, weights, log_evidence = SAMPLERS[sampler](likelihood, seed, most)
    mean = np.average(points, axis=0, weights=weights)
    sd = np.average((points - mean) ** 2, axis=0, weights=weights) ** 0.5
    true_mean, true_sd = np.array([answer.columns[k][:2] for k in likelihood.simulator.names]).T
    return {
        "full": likelihood.calls,
        "worst_mean": np.max(abs(mean - true_mean) / true_sd),
        "sd_ratios": sd / true_sd,
        "evidence_error": log_evidence - answer.log_evidence,
        "own_seconds": time.perf_counter() - began - likelihood.seconds,
    }


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("folder", type=Path, metavar="DIR")
    flags.add_argument(
        "--problems", nargs="+", choices=petab.COLLECTION, default=["Blasi", "Bruno"]
    )
    flags.add_argument("--seed", type=int, default=0)
    options = flags.parse_args()
    known, saved = catalogue(options.folder), Records(options, "calibration_peers")

    def rows() -> Iterator[list[str]]:
        for name in options.problems:
            most = 1000 if options.quick else known[name].max_evaluations
            for sampler in SAMPLERS:
                key = {"problem": name, "sampler": sampler, "seed": options.seed}
                given = options.folder, name, known[name].answer(name), sampler, options.seed, most
                run = saved.get(key, measure, *given)
                yield [
                    *(name, sampler, f"{run['full']:,}", f"{run['worst_mean']:.2f}"),
                    f"{min(run['sd_ratios']):.2f} to {max(run['sd_ratios']):.2f}",
                    f"{run['evidence_error']:.2f}".replace("nan", "–"),
                    f"{run['own_seconds']:.0f}",
                ]

    print_table("Other samplers on the PEtab problems", HEADER, rows())


if __name__ == "__main__":
    main()
