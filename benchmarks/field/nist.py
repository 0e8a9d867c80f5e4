"""NIST's nonlinear regressions, most of whose posteriors are thin, curved ridges.

The folder has nist.py, with its data.
"""

from functools import cache
from pathlib import Path

import smcdar_jax as smc
from benchmarks.field.modules import load_module

ROUND = ("BoxBOD", "Misra1a", "Chwirut2", "Eckerle4", "MGH10", "Rat43", "MGH09")
THIN = ("MGH17", "Bennett5", "Thurber", "Gauss3")


@cache
def model(folder: Path, name: str, is_forward: bool = True) -> smc.Model:
    found = load_module(folder, "nist").Problem(name)
    if not is_forward:
        return smc.Model(found.prior, smc.BlackBox(found.log_likelihood))
    return smc.Model.from_forward(
        found.prior, smc.BlackBox(found.forward), found.misfit, found.inputs
    )
