"""The SBML Test Suite, through our simulator: `python -m benchmarks.field.sbml_suite DIR`.

DIR has a folder for each case, with its model of Level 3 Version 2, its settings and its results.
Each becomes a PEtab problem that measures its time course, and is simulated twice in a row.
"""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import yaml

from benchmarks.records import print_table
from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab import Problem

_FILES = {
    "problem.yaml": "format_version: 1\nparameter_file: p.tsv\nproblems:\n- {sbml_files: [m.xml], "
    "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [d.tsv]}\n",
    "p.tsv": "parameterId\tparameterScale\tlowerBound\tupperBound\tnominalValue\testimate\n"
    "suite_noise\tlin\t0.5\t2\t1\t1\n",
    "c.tsv": "conditionId\nsuite\n",
}


def formula(model: libsbml.Model, name: str, is_amount: bool) -> str:
    species = model.getSpecies(name)
    if species is None or species.getHasOnlySubstanceUnits() == is_amount:
        return name
    return f"{name} {'*' if is_amount else '/'} {species.getCompartment()}"


def outcome(source: Path, folder: Path) -> str:
    stem = str(source).removesuffix("sbml-l3v2.xml")
    settings = yaml.safe_load(Path(f"{stem}settings.txt").read_text())
    course = pd.read_csv(f"{stem}results.csv", skipinitialspace=True)
    times, expected = course.iloc[:, 0], course.iloc[:, 1:].to_numpy(float).T.ravel()
    document, amounts = libsbml.readSBML(str(source)), (settings["amount"] or "").split(",")
    formulas = [
        formula(document.getModel(), name.strip(), name.strip() in map(str.strip, amounts))
        for name in course.columns[1:]
    ]
    tables = {
        "o.tsv": "observableId\tobservableFormula\tnoiseFormula\n"
        + "".join(f"suite_{n}\t{text}\tsuite_noise\n" for n, text in enumerate(formulas)),
        "d.tsv": "observableId\tsimulationConditionId\ttime\tmeasurement\n"
        + "".join(f"suite_{n}\tsuite\t{t!r}\t0\n" for n in range(len(formulas)) for t in times),
    }
    for name, text in (_FILES | tables).items():
        (folder / name).write_text(text)
    shutil.copy(source, folder / "m.xml")
    try:
        problem = Problem(folder / "problem.yaml")
    except InputError as error:
        return "refused: " + str(error).replace(f"{folder}/", "")
    point = problem.nominal
    with np.errstate(all="ignore"):
        first, second = (
            problem.misfit.predictions(point, problem.simulator(point), np)[0] for _ in "12"
        )
    allowed = float(settings["absolute"]) + float(settings["relative"]) * abs(expected)
    is_right = (abs(first - expected) <= allowed).all() and np.array_equal(first, second)
    return "right" if is_right else "WRONG"


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("folder", type=Path, metavar="DIR")
    sources = sorted(flags.parse_args().folder.rglob("*-sbml-l3v2.xml"))
    with tempfile.TemporaryDirectory() as folder:
        rows = [[each.name[:5], outcome(each, Path(folder))] for each in sources]
    print_table(
        "Cases that are not right", ("Case", "Outcome"), [r for r in rows if r[1] != "right"]
    )
    counts = Counter(row[1].partition(":")[0] for row in rows)
    print(f"\nOf {len(rows)}: {', '.join(f'{n} {kind}' for kind, n in counts.most_common())}.")
    return int(not rows or "WRONG" in counts)


if __name__ == "__main__":
    sys.exit(main())
