"""Lotka-Volterra through ask and tell: what a Latin hypercube saves, and what reopening costs."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import smcdar_jax as smc
from benchmarks.field.catalogue import made_up
from benchmarks.field.verdicts import run
from benchmarks.records import Record, Records, parser, print_table
from smcdar_jax.evaluation.labelled import as_arrays
from smcdar_jax.models import lotka_volterra

_DESIGN, _ROUND, _NAME = 256, 64, "Lotka-Volterra"


def simulate(model: smc.Model, params: dict[str, Any]) -> np.ndarray:
    function, data = model.definition.expensive, model.definition.data
    with jax.enable_x64(True):
        return np.asarray(jax.vmap(lambda point: function(point, data))(params))


def hypercube(model: smc.Model, seed: int) -> smc.Evaluations:
    """Over the prior's quantiles of each input."""
    generator, params = np.random.default_rng(seed), {}
    for index, name in enumerate(model.definition.forward.inputs):
        with jax.enable_x64(True):
            draws = np.asarray(model.prior[name].sample(jax.random.key(index), (20_000,)))
        columns = draws.reshape(len(draws), -1).T
        levels = stats.qmc.LatinHypercube(len(columns), rng=generator).random(_DESIGN).T
        found = np.transpose([*map(np.quantile, columns, levels)])
        params[name] = found.reshape(_DESIGN, *draws.shape[1:])
    return smc.Evaluations(params, outputs=simulate(model, params))


def study_in(folder: str) -> smc.Study:
    return smc.Study(
        lotka_volterra.forward_model(), Path(folder, "run"), budget=512, round_size=_ROUND
    )


def reopenings() -> Record:
    """Each ask is a new process, which imports and compiles all that it needs."""
    seconds = []
    code = "import sys; from benchmarks.speed.studies import study_in; study_in(sys.argv[1]).ask()"
    with tempfile.TemporaryDirectory() as folder:
        study = study_in(folder)
        while True:
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", code, folder], check=True)
            seconds.append(time.perf_counter() - began)
            if (points := study.ask()) is None:
                return {"seconds": seconds}
            study.tell(points.index, simulate(study.model, as_arrays(points, "points")))


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=5)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    saved = Records(options, "studies")
    model = lotka_volterra.forward_model()
    problem = made_up()[_NAME]
    budgets, seeds = (
        ((192,), range(1)) if options.quick else ((192, 256, 320, 448), range(options.seeds))
    )

    def measure(budget: int, has_design: bool, seed: int) -> Record:
        reuse = hypercube(model, seed) if has_design else None
        return run(
            problem,
            model,
            problem.answer(_NAME),
            seed,
            budget=budget,
            round_size=_ROUND,
            reuse=reuse,
        )

    def rows() -> Iterator[list[str]]:
        for budget in budgets:
            for has_design in (False, True):
                key = {"budget": budget, "design": has_design}
                runs = [saved.get(key | {"seed": s}, measure, budget, has_design, s) for s in seeds]
                errors = np.array([abs(np.array(each["columns"])[:, 0]).max() for each in runs])
                yield [
                    *(str(budget), "yes" if has_design else "no"),
                    f"{np.median([each['rounds'] for each in runs]):.0f}",
                    *(f"{np.sum(errors < 0.2)} of {len(runs)}", f"{np.median(errors):.2f}"),
                ]

    header = ("New runs", "Hypercube", "Rounds", "Means within 0.2 sd", "Worst mean: median")
    print_table(f"{_NAME}, in rounds of {_ROUND}", header, rows())
    if not options.quick:
        seconds = saved.get({"reopening": 512}, reopenings)["seconds"]
        print(
            f"\nAsking, in {len(seconds)} new processes: median {np.median(seconds):.0f} s, most "
            f"{max(seconds):.0f} s."
        )


if __name__ == "__main__":
    main()
