"""Rewrite references.json by long importance sampling: `python -m benchmarks.field.references DIR`.

Published references give no 1% and 99% points, and few give an evidence. Where one is published,
it is printed beside ours. The sloppy PEtab problems are sampled by Markov chains instead.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from scipy import special

import smcdar_jax as smc
from benchmarks.field import chains, petab
from benchmarks.field.catalogue import REFERENCES, Answer, Problem, catalogue, describe
from benchmarks.references import importance_sample
from smcdar_jax.modelling.parameters import report

_SLOPPY = ("Sneyd", "Crauste")


def answer(problem: Problem, count: int) -> Answer:
    model = problem.model()
    positions, log_weights = importance_sample(model, count, refits=4)
    weights = special.softmax(log_weights)
    columns = problem.columns(report(model, positions[weights > 0]))
    return Answer(
        describe(columns, weights[weights > 0]),
        float(special.logsumexp(log_weights) - np.log(count)),
        float(np.sqrt(weights @ weights - 1 / count)),
    )


def answer_by_chains(folder: Path, name: str, count: int) -> Answer:
    start = petab.nominal(folder, name)
    pilot = smc.sample(petab.model(folder, name), 1000, 1000, progress=False, start=start)
    found = chains.reference(petab.simulator(folder, name), pilot.samples, count)
    print(f"Worth {found.effective_size:,.0f} draws; its halves differ by {found.drift:.2f} sd")
    return found.answer


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("folder", type=Path)
    flags.add_argument("--problems", nargs="+", required=True)
    flags.add_argument("--draws", type=int, default=1_000_000)
    options = flags.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    for name in options.problems:
        problem = catalogue(options.folder)[name]
        if name in _SLOPPY:
            found = answer_by_chains(options.folder, name, options.draws)
        else:
            found = answer(problem, options.draws)
        print(name, *found[1:], "published:", problem.published_log_evidence, flush=True)
        saved = json.loads(REFERENCES.read_text()) | {name: found._asdict()}
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in saved.items()]
        REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
