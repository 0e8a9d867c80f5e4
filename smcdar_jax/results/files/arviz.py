"""Runs as chains for ArviZ, both 0.23 and 1.x."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smcdar_jax.errors import InputError, MissingExtraError
from smcdar_jax.results.files.datasets import draws_dataset, result_attributes
from smcdar_jax.results.records import UNFINISHED, RunRecord


def result_to_arviz(result: RunRecord) -> Any:
    if result.status in UNFINISHED:
        raise InputError(
            "This run is unfinished, so its particles are not the posterior that ArviZ would take "
            f"them for: {UNFINISHED[result.status]}."
        )
    return runs_to_arviz([result], result_attributes(result))


def runs_to_arviz(runs: Sequence[RunRecord], attributes: dict[str, Any]) -> Any:
    """One chain a run. Longer runs are cut to the shortest, which is fair as draws are shuffled."""
    try:
        import arviz
    except ImportError as error:
        raise MissingExtraError(
            "to_arviz() needs ArviZ. Install it with `pip install arviz`, or with `pip install "
            '".[arviz]"` in the smcdar-jax checkout.'
        ) from error
    import xarray as xr

    length = min(run.num_particles for run in runs)
    chains = {
        name: np.stack([run.particles[name][:length] for run in runs]) for name in runs[0].particles
    }
    terms = {name: chains.pop(name) for name in list(chains) if _is_pointwise(name, runs[0])}
    # ArviZ stacks chain and draw into a dimension called "sample".
    groups: dict[str, Any] = {"posterior": draws_dataset(chains, ["sample"], runs[0])[0]}
    if terms:
        groups["log_likelihood"] = draws_dataset(terms, reserved=["sample"])[0]
    totals = [run.log_likelihood[:length] for run in runs if run.log_likelihood is not None]
    if len(totals) == len(runs):
        # Not "log_likelihood": ArviZ would take it for one value an observation.
        groups["sample_stats"] = draws_dataset({"total_log_likelihood": np.stack(totals)})[0]
    groups = {name: group.assign_attrs(attributes) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attributes, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def _is_pointwise(name: str, run: RunRecord) -> bool:
    """Whether a derived value has a term of the log-likelihood for each observation."""
    values = run.particles[name]
    if values.ndim < 2 or values.dtype.kind != "f" or values[0].size < 2:
        return False
    if name.removesuffix(" (derived)") in ("log_likelihood", "log_lik"):
        return True
    total = values.reshape(len(values), -1).sum(axis=1)
    return run.log_likelihood is not None and np.allclose(total, run.log_likelihood, 1e-9, 1e-9)
