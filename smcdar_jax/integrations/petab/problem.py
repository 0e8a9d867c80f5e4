"""A PEtab problem, read and checked."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import smcdar_jax as smc
from smcdar_jax.errors import InputError, SettingsError, SmcWarning
from smcdar_jax.integrations.petab.checks import NUM_DRAWS, Checker, Point
from smcdar_jax.integrations.petab.design import Design
from smcdar_jax.integrations.petab.headings import left_out
from smcdar_jax.integrations.petab.planning import Division
from smcdar_jax.integrations.petab.priors import Parameter, read_parameters, to_scale
from smcdar_jax.integrations.petab.sbml import Sbml
from smcdar_jax.integrations.petab.solver import USUAL_RTOL, Accuracy
from smcdar_jax.integrations.petab.tables import Files, read_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Problem:
    """The problem that a YAML file of version 1 or 2 describes.

    Args:
        path: The YAML file. The paths in it are taken from its folder.
        rtol: The solver's relative tolerance. The default is 1e-8.
        atol: Its absolute tolerance, in each quantity's own unit. The default follows the size
            that each has in the model. Both are tightened if a finer simulation disagrees.

    Attributes:
        scales: For each estimated parameter, "lin", "log" or "log10". All values here are on it.
        prior: Their distributions.
        nominal: The table's values of them, where it has one, to pass as `start=`.
        inputs: Those that the simulator reads. The others cost no solve.

    Raises:
        InputError: For a broken problem, or for a feature that cannot be simulated.
    """

    def __init__(
        self, path: str | os.PathLike[str], rtol: float | None = None, atol: float | None = None
    ) -> None:
        asked = _accuracy(rtol, atol)
        self.path = Path(path).expanduser()
        files = read_files(self.path)
        if not files.tables["measurement"]:
            raise InputError(f"{self.path} has no measurements, so there is nothing to fit.")
        parameters = read_parameters(files.tables["parameter"], files.version)
        self._left_out = sorted(
            heading
            for kind, rows in files.tables.items()
            for heading in left_out({h for row in rows for h in row.cells}, kind, files.version)
        )
        sbml = Sbml(files.model)
        design = _design(files, sbml)
        estimated = {name: each for name, each in parameters.items() if each.prior is not None}
        if not estimated:
            raise InputError(f"{self.path} estimates no parameter. Set estimate for at least one.")
        self.scales = {name: each.scale for name, each in estimated.items()}
        self.prior = {name: each.prior for name, each in estimated.items()}
        nominal = {
            name: float(to_scale(each.nominal, each.scale)) for name, each in estimated.items()
        }
        self.nominal = {name: value for name, value in nominal.items() if np.isfinite(value)}
        division = Division(sbml, design, parameters)
        self.measurements = design.measurements
        self.misfit, self._unread = division.misfit, division.unread
        self.simulator = division.simulator()
        self.inputs = list(self.simulator.inputs)
        try:
            self.simulator.solver()
        except RuntimeError as error:
            raise InputError(f"libroadrunner cannot simulate {files.model}: {error}") from None
        self.simulator.accuracy = asked
        self._checker = Checker(self.simulator, self.misfit)
        self._checker.prepare(*_trial_points(estimated, self.nominal))
        if self.simulator.accuracy != asked and (rtol or atol):
            warnings.warn(
                "The tolerances that were given are too loose for this model, since a finer "
                f"simulation gave another log-likelihood. {self._tolerance_note()}.",
                SmcWarning,
                stacklevel=2,
            )

    def model(self, **where: Any) -> "smc.Model":
        """The problem as a forward model.

        Args:
            **where: The `workers`, `executor` and `timeout` of a `BlackBox`.

        Returns:
            A model for `sample`.
        """
        if self.inputs and self.simulator.num_outputs:
            model = smc.Model.from_forward(
                self.prior, smc.BlackBox(self.simulator, **where), self.misfit, self.inputs
            )
        else:  # one solve serves for all
            model = smc.Model(
                self.prior, self.misfit, data=self.simulator(dict.fromkeys(self.inputs, 0.0))
            )
        notes = [self._scales_note()]
        if self._left_out:
            notes.append(f"Columns that were not read: {', '.join(self._left_out)}")
        if self._unread:
            notes.append(
                f"Nothing reads {', '.join(self._unread)}, so the prior is all that is known"
            )
        if self.simulator.accuracy != Accuracy():
            notes.append(self._tolerance_note())
        return model.redefined(
            replace(model.definition, notes=tuple(notes), review=self._checker.review)
        )

    def log_likelihood(self, params: Mapping[str, float]) -> float:
        """The log-likelihood at one point.

        Args:
            params: A value for each estimated parameter, on its scale.

        Returns:
            -inf if the solver fails under each of its settings, or finds no steady state.
        """
        missing = [name for name in self.scales if name not in params]
        if missing:
            raise InputError(
                f"There is no value for {', '.join(missing)}. If the point is problem.nominal, "
                "fill in nominalValue in the parameter table, with a number above 0 on a log "
                f"scale, or pass problem.nominal | {{{missing[0]!r}: value}}."
            )
        with np.errstate(all="ignore"):
            return float(self.misfit(params, self.simulator(params), np))

    def plot_fit(self, result: "smc.Result") -> "Figure":
        """Each observable in each experiment: the measurements, and the posterior's bands.

        Args:
            result: A run on this problem's model.

        Returns:
            A Matplotlib figure.
        """
        from smcdar_jax.integrations.petab.plot import plot_fit

        return plot_fit(self, result)

    def _tolerance_note(self) -> str:
        rtol, atol, _ = self.simulator.accuracy
        return f"The solver has rtol={rtol:.3g}" + (f" and atol={atol:.3g}" if atol else "")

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


def _accuracy(rtol: Any, atol: Any) -> Accuracy:
    if rtol is not None and not (isinstance(rtol, Real) and 1e-14 <= float(rtol) < 1):
        raise SettingsError(f"rtol must be None or a number from 1e-14 to below 1, not {rtol!r}.")
    if atol is not None and not (isinstance(atol, Real) and 0 < float(atol) < np.inf):
        raise SettingsError(f"atol must be None or a number above 0, not {atol!r}.")
    return Accuracy(float(rtol or USUAL_RTOL), None if atol is None else float(atol))


def _design(files: Files, sbml: Sbml) -> Design:
    """A table may name a reaction's own parameter plainly, if nothing else has that name."""
    design = Design(files)
    taken = sbml.selections.keys() | design.mentioned
    local = {name: own[0] for name, own in sbml.local.items() if not own[1:] and name not in taken}
    return Design(files, local) if local else design


def _trial_points(
    estimated: dict[str, Parameter], nominal: dict[str, float]
) -> tuple[list[Point], list[Point]]:
    """The nominal values, filled with the prior's medians; and draws of the prior."""
    levels = np.random.default_rng(0).random((len(estimated), NUM_DRAWS + 1))
    levels[:, 0] = 0.5
    columns = [
        p.quantile(row) for p, row in zip(estimated.values(), levels, strict=True) if p.quantile
    ]
    middle, *draws = (
        dict(zip(estimated, row, strict=True)) for row in np.transpose(columns).tolist()
    )
    return [middle | nominal], [*draws]
