"""The PEtab test suite, through our reader: `python -m benchmarks.field.petab_suite DIR`.

DIR has a folder for each case, at any depth, with its YAML file and the solution beside that.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import yaml

from benchmarks.records import print_table
from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab import Problem
from smcdar_jax.integrations.petab.priors import LOG_BASES


def errors(path: Path, solution: dict) -> Iterator[float]:
    """In the log-likelihood, and in each log prior that the solution gives, in natural units."""
    problem = Problem(path)
    yield problem.log_likelihood(problem.nominal) - solution["llh"]
    for name, expected in solution.get("log_prior", {}).items():
        value, base = problem.nominal[name], LOG_BASES[problem.scales[name]]
        with jax.enable_x64(True):
            found = float(problem.prior[name].log_prob(value))
        yield found - (base and np.log(base) + base * value) - expected


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("folder", type=Path, metavar="DIR")
    folder, rows = flags.parse_args().folder, []
    for path in sorted(folder.rglob("*_solution.yaml")):
        solution = yaml.safe_load(path.read_text())
        try:
            worst = np.abs(
                [*errors(path.with_name(path.name.replace("_solution", "")), solution)]
            ).max()
            outcome = "right" if worst <= solution["tol_llh"] else "WRONG"
        except InputError as error:
            worst, outcome = np.nan, f"refused: {error}"
        rows.append([path.parent.relative_to(folder), f"{worst:.1e}", outcome])
    print_table("The PEtab test suite", ("Case", "Largest error", "Outcome"), rows)
    print(f"\n{sum(row[2] == 'right' for row in rows)} of {len(rows)} are right.")
    return int(not rows or any(row[2] != "right" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
