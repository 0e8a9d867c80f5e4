"""The outcome of a run."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from smcdar_jax.errors import SmcWarning
from smcdar_jax.results.records import UNFINISHED, RunRecord
from smcdar_jax.results.reporting import summary
from smcdar_jax.results.reporting.agreement import effective_size
from smcdar_jax.results.reporting.text import Report

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(RunRecord):
    """Samples, evidence and the record of a run. Print it for a summary.

    Attributes:
        samples: Equally weighted draws by name, with a row for each.
        status: "complete" is the exact posterior, and "emulated" a tested approximation of it.
            "approximate" is a surrogate's posterior. "budget_exhausted" was stopped by
            `max_evaluations`, and "failed" raised within `sample_many`; those have no posterior.
        emulation_test: For emulated draws, whether the emulator `passed`, and its `error` in
            log-likelihood at evaluations that it had not seen.
        diagnostics: The run's warnings. Each says what to change.
        log_evidence, log_evidence_se: For comparing models, with its error bar.
        num_full_evaluations, num_rounds: What it cost, in runs and in batches of them.
        outputs: A forward model's predictions at the samples.
        optima: Where the search's climbs ended.

    `plot_pairs`, `plot_marginals` and `plot_outputs` return Matplotlib figures. `save` writes a
    file that `smc.load` reads, and `to_dataframe` and `to_arviz` convert the draws.

    Example:
        >>> import numpyro.distributions as dist
        >>> import smcdar_jax as smc
        >>> model = smc.Model({"x": dist.Normal(0, 1)}, lambda params: -((params["x"] - 3) ** 2))
        >>> result = smc.sample(model, num_particles=500, progress=False)
        >>> result.samples["x"].shape, result.diagnostics
        ((500,), ())
        >>> round(result.log_evidence, 1)
        -3.5
    """

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Equally weighted draws in natural units, with the particles on the leading axis."""
        self._warn_if_unfinished()
        return self.particles

    @property
    def outputs(self) -> Any:
        """A forward model's outputs at the samples, as an array or a dict of them; else None."""
        return None if self.evaluations is None else self.evaluations.decoded(self.output_codes)

    @property
    def optima(self) -> "pd.DataFrame":
        """Where the climbs ended, the best first: the parameters, log_likelihood and num_climbs."""
        return summary.optima_frame(self)

    @property
    def effective_sample_size(self) -> float:
        """How many independent draws the samples are worth, as far as the run can tell."""
        return effective_size(self)

    def summary(self, max_rows: int | None = 40) -> Report:
        """Text with the status, a table of the parameters, the evidence, cost and warnings.

        Args:
            max_rows: The most scalars in the table, or None for all.

        Returns:
            A string, which a notebook shows as a table.
        """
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
        return summary.statistics_frame(self.particles, self.status, self.periods)

    def stages_dataframe(self) -> "pd.DataFrame":
        """One row a stage, numbered from 1."""
        return summary.stages_frame(self.stages, self.status)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """A DataTree for ArviZ 1.x, or InferenceData for ArviZ 0.23.

        The draws make four chains, with relatives side by side, so that ArviZ's R-hat and
        effective sizes measure their dependence. `sample_stats.row` gives their rows in `samples`.

        Args:
            log_likelihood: Whether to give the group of pointwise terms that `az.loo` needs. A
                NumPyro or PyMC model computes them now, at one evaluation a draw. By default it
                does so for a complete run, if they fit in 1 GB.
        """
        from smcdar_jax.results.files.arviz import result_to_arviz

        return result_to_arviz(self, log_likelihood)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `load` or xarray. An older file is replaced only on success.

        Args:
            path: The file, such as "result.nc".
        """
        from smcdar_jax.results.files.netcdf import save

        save(self, path)

    def plot_marginals(self, names: str | Iterable[str] | None = None) -> "Figure":
        """A histogram of each scalar.

        Args:
            names: Parameters ("ar") or elements ("ar[0]") to show. The default is the first few.

        Returns:
            A Matplotlib figure.
        """
        from smcdar_jax.results.plots import plot_marginals

        return plot_marginals(self, names)

    def plot_pairs(self, names: str | Iterable[str] | None = None) -> "Figure":
        """A scatter plot of each pair of scalars, with their histograms on the diagonal.

        Args:
            names: Parameters ("ar") or elements ("ar[0]") to show. The default is the first few.

        Returns:
            A Matplotlib figure.
        """
        from smcdar_jax.results.plots import plot_pairs

        return plot_pairs(self, names)

    def plot_outputs(self, observed: Any = None, x: Any = None) -> "Figure":
        """Bands of a forward model's outputs, without the noise of the data.

        Args:
            observed: The data to draw with them, shaped like the outputs.
            x: The values along their axis, such as times.

        Returns:
            A Matplotlib figure.
        """
        from smcdar_jax.results.plots import plot_outputs

        return plot_outputs(self, observed, x)

    def plot_run(self) -> "Figure":
        """Temperatures, acceptance, the particles' health and the cost, stage by stage."""
        from smcdar_jax.results.plots import plot_run

        return plot_run(self)

    def plot_search(self) -> "Figure":
        """How far below the best each climb ended. A long first step is a settled search."""
        from smcdar_jax.results.plots import plot_search

        return plot_search(self)

    def plot_surrogate(self) -> "Figure":
        """The surrogate against the full log-likelihood, before and after calibration."""
        from smcdar_jax.results.plots import plot_surrogate

        return plot_surrogate(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup

    def _warn_if_unfinished(self) -> None:
        if self.status in UNFINISHED:
            warnings.warn(
                f"These particles are not the posterior: {UNFINISHED[self.status]}.",
                SmcWarning,
                stacklevel=3,
            )


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` wrote. Nothing in it is run as code.

    Args:
        path: The file.

    Returns:
        The result, from this release or an earlier one.

    Raises:
        InputError: If it is missing, damaged, of another kind or from a newer release.
    """
    from smcdar_jax.results.files.netcdf import read

    return Result(**vars(read(path)))
