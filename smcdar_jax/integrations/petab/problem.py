"""A PEtab problem, read and checked."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import smcdar_jax as smc
from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.design import Design
from smcdar_jax.integrations.petab.planning import Division
from smcdar_jax.integrations.petab.priors import read_parameters, to_scale
from smcdar_jax.integrations.petab.sbml import Sbml
from smcdar_jax.integrations.petab.tables import read_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Problem:
    """The problem that a YAML file of version 1 or 2 describes.

    Attributes:
        scales: For each estimated parameter, "lin", "log" or "log10". All values here are on it.
        prior: Their distributions.
        nominal: The table's values of them, where it has one, to pass as `start=`.
        inputs: Those that the simulator reads. The others cost no solve.

    Raises:
        InputError: For a broken problem, or for a feature that cannot be simulated.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        files = read_files(self.path)
        if not files.tables["measurement"]:
            raise InputError(f"{self.path} has no measurements, so there is nothing to fit.")
        parameters = read_parameters(files.tables["parameter"], files.version)
        design = Design(files)
        estimated = {name: each for name, each in parameters.items() if each.prior is not None}
        if not estimated:
            raise InputError(f"{self.path} estimates no parameter. Set estimate for at least one.")
        self.scales = {name: each.scale for name, each in estimated.items()}
        self.prior = {name: each.prior for name, each in estimated.items()}
        nominal = {
            name: float(to_scale(each.nominal, each.scale)) for name, each in estimated.items()
        }
        self.nominal = {name: value for name, value in nominal.items() if np.isfinite(value)}
        division = Division(Sbml(files.model), design, parameters)
        self.measurements = design.measurements
        self.misfit = division.misfit
        self.simulator = division.simulator()
        self.inputs = list(self.simulator.inputs)
        try:
            self.simulator.solver()
        except RuntimeError as error:
            raise InputError(f"libroadrunner cannot simulate {files.model}: {error}") from None

    def model(self, **where: Any) -> "smc.Model":
        """`where` are the `workers`, `executor` and `timeout` of a `BlackBox`."""
        if self.inputs and self.simulator.num_outputs:
            model = smc.Model.from_forward(
                self.prior, smc.BlackBox(self.simulator, **where), self.misfit, self.inputs
            )
        else:  # one solve serves for all
            model = smc.Model(
                self.prior, self.misfit, data=self.simulator(dict.fromkeys(self.inputs, 0.0))
            )
        return model.with_notes(self._scales_note())

    def log_likelihood(self, params: Mapping[str, float]) -> float:
        """At one point. It is -inf if the solver fails."""
        with np.errstate(all="ignore"):
            return float(self.misfit(params, self.simulator(params), np))

    def plot_fit(self, result: "smc.Result") -> "Figure":
        """Each observable in each experiment: the measurements, and the posterior's bands."""
        from smcdar_jax.integrations.petab.plot import plot_fit

        return plot_fit(self, result)

    def _scales_note(self) -> str:
        names = {
            scale: [n for n, own in self.scales.items() if own == scale]
            for scale in self.scales.values()
        }
        words = {"lin": "in natural units", "log": "natural logarithms", "log10": "log10 values"}
        *fewer, most = sorted(names, key=lambda scale: len(names[scale]))
        if not fewer:
            return f"Scale: all parameters are {words[most]}"
        listed = "; ".join(f"{words[scale]} for {', '.join(names[scale])}" for scale in fewer)
        return f"Scales: {listed}; the others are {words[most]}"
