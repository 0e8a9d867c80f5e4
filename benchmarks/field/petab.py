"""Problems of the PEtab collection as forward models, under their own wide priors.

The folder has petab_problem.py, which simulates them with libroadrunner, and its data.
"""

from functools import cache
from pathlib import Path
from typing import Any

import smcdar_jax as smc
from benchmarks.field.modules import load_module

# With the log-likelihood at the collection's best fit.
COLLECTION = {
    "Blasi": ("Blasi_CellSystems2016", 1090.6),
    "Rahman": ("Rahman_MBS2016", -21.2),
    "Crauste": ("Crauste_CellSystems2017", -191.0),
    "Bruno": ("Bruno_JExpBot2016", 46.7),
    "Sneyd": ("Sneyd_PNAS2002", 319.8),
    "Elowitz": ("Elowitz_Nature2000", 63.2),
}


@cache
def simulator(folder: Path, name: str) -> Any:
    return load_module(folder, "petab_problem").Problem(COLLECTION[name][0])


@cache
def model(folder: Path, name: str) -> smc.Model:
    found = simulator(folder, name)
    forward = smc.BlackBox(found.forward)
    return smc.Model.from_forward(found.prior, forward, found.misfit, found.inputs)


def nominal(folder: Path, name: str) -> dict[str, float]:
    found = simulator(folder, name)
    return dict(zip(found.names, found.nominal.tolist(), strict=True))
