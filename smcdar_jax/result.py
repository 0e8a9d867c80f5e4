"""The outcome of a run."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import SmcWarning
from smcdar_jax.records import Stage, Status, SurrogateFit
from smcdar_jax.reporting import summary
from smcdar_jax.reporting.text import Report

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Samples, evidence and the record of a run."""

    particles: dict[str, np.ndarray]
    status: Status
    log_evidence: float  # NaN if the budget ran out; the surrogate's if approximate
    log_evidence_se: float
    num_full_evaluations: int
    num_surrogate_evaluations: int
    stages: tuple[Stage, ...]
    method: str  # the preset's name, or "custom"
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)  # plain JSON values
    log_likelihood: np.ndarray | None = None  # at each particle; None if never evaluated
    surrogate_fit: SurrogateFit | None = None
    diagnostics: tuple[str, ...] = ()  # the run's warnings; empty for a healthy run
    num_nan_evaluations: int = 0
    num_failed_evaluations: int = 0
    observed_cost_ratio: float = float("nan")  # seconds a full evaluation / a surrogate one
    seconds: float = float("nan")  # wall time
    function_seconds: float = float("nan")  # the part spent evaluating the user's functions

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Equally weighted draws in natural units, with the particles on the leading axis."""
        self._warn_if_unfinished()
        return self.particles

    @property
    def num_particles(self) -> int:
        """The number of draws."""
        return next((len(draws) for draws in self.particles.values()), 0)

    def summary(self, max_rows: int | None = 40) -> Report:
        """Text with the status, a table of the parameters, the evidence, cost and warnings."""
        return summary.summarise(self, max_rows)

    def to_dict(self) -> dict[str, Any]:
        """The summary as strict JSON values, with None for a number that is not finite."""
        return summary.to_dict(self)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row a draw and one column a scalar, labelled as in "ar[0]"."""
        self._warn_if_unfinished()
        return summary.draws_frame(self.particles, self.status)

    def summary_dataframe(self) -> "pd.DataFrame":
        """One row a scalar, with its mean, standard deviation and quantiles."""
        self._warn_if_unfinished()
        return summary.statistics_frame(self.particles, self.status)

    def stages_dataframe(self) -> "pd.DataFrame":
        """One row a stage, numbered from 1."""
        return summary.stages_frame(self.stages, self.status)

    def to_arviz(self) -> Any:
        """One chain, as a DataTree for ArviZ 1.x or as InferenceData for ArviZ 0.23."""
        from smcdar_jax.io.arviz import result_to_arviz

        return result_to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `load` or xarray. An older file is replaced only on success."""
        from smcdar_jax.io.netcdf import save

        save(self, path)

    def plot_marginals(self, names: str | Iterable[str] | None = None) -> "Figure":
        """A histogram of each scalar. `names` picks parameters ("ar") or elements ("ar[0]")."""
        from smcdar_jax.plots import plot_marginals

        return plot_marginals(self, names)

    def plot_pairs(self, names: str | Iterable[str] | None = None) -> "Figure":
        """A scatter plot of each pair of scalars, with their histograms on the diagonal."""
        from smcdar_jax.plots import plot_pairs

        return plot_pairs(self, names)

    def plot_run(self) -> "Figure":
        """Temperatures, acceptance, the particles' health and the cost, stage by stage."""
        from smcdar_jax.plots import plot_run

        return plot_run(self)

    def plot_surrogate(self) -> "Figure":
        """The surrogate against the full log-likelihood, before and after calibration."""
        from smcdar_jax.plots import plot_surrogate

        return plot_surrogate(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup

    def _warn_if_unfinished(self) -> None:
        if self.status == "budget_exhausted":
            warnings.warn(
                "These particles are not the posterior: the run stopped at max_evaluations. "
                "Run it again with a larger budget.",
                SmcWarning,
                stacklevel=3,
            )
