"""Runs as chains for ArviZ, both 0.23 and 1.x."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smcdar_jax.errors import InputError, MissingExtraError, SmcWarning
from smcdar_jax.results.files.datasets import draws_dataset, result_attributes
from smcdar_jax.results.files.pointwise import observed_terms, partial_terms, whole_terms
from smcdar_jax.results.records import UNFINISHED, RunRecord
from smcdar_jax.results.reporting.agreement import by_kinship

_CHAINS, _LEAST_DRAWS = 4, 4  # ArviZ needs so many draws in a chain
_MOST_NUMBERS = 2**27  # of a model's pointwise log-likelihood, unless it is asked for


def result_to_arviz(result: RunRecord, log_likelihood: bool | None) -> Any:
    if result.status in UNFINISHED:
        raise InputError(
            "This run is unfinished, so its particles are not the posterior that ArviZ would take "
            f"them for: {UNFINISHED[result.status]}."
        )
    return runs_to_arviz([result], result_attributes(result), log_likelihood)


def runs_to_arviz(
    runs: Sequence[RunRecord], attributes: dict[str, Any], log_likelihood: bool | None
) -> Any:
    """Each run is a chain, cut to the shortest. A lone run is divided, so that it has an R-hat."""
    try:
        import arviz
    except ImportError as error:
        raise MissingExtraError(
            "to_arviz() needs ArviZ. Install it with `pip install arviz`, or with `pip install "
            '".[arviz]"` in the smcdar-jax checkout.'
        ) from error
    import xarray as xr

    length = min(run.num_particles for run in runs)
    parts = 1 if len(runs) > 1 else min(_CHAINS, max(length // _LEAST_DRAWS, 1))
    length -= length % parts
    rows = [by_kinship(run, length).reshape(parts, -1) for run in runs]

    def as_chains(by_run: Iterable[Any]) -> np.ndarray:
        return np.concatenate([each[order] for each, order in zip(by_run, rows, strict=True)])

    names, computed = _terms(runs, length, log_likelihood)
    chains = {name: as_chains(run.particles[name] for run in runs) for name in runs[0].particles}
    terms = {name: chains.pop(name) for name in list(chains) if name in names}
    terms |= {name: as_chains(computed.pop(name)) for name in list(computed)}
    # ArviZ stacks chain and draw into a dimension called "sample".
    groups: dict[str, Any] = {"posterior": draws_dataset(chains, ["sample"], runs[0])[0]}
    if terms:
        sites = runs[0].observations
        like = runs[0] if sites is None else replace(runs[0], dims=sites.space.dims)
        groups["log_likelihood"] = draws_dataset(terms, ["sample"], like)[0]
    stats = {"row": np.concatenate(rows)}
    if all(run.log_likelihood is not None for run in runs):
        # Not "log_likelihood": ArviZ would take it for one value an observation.
        stats["total_log_likelihood"] = as_chains(run.log_likelihood for run in runs)
    groups["sample_stats"] = draws_dataset(stats)[0]
    groups = {name: group.assign_attrs(attributes) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attributes, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def _terms(
    runs: Sequence[RunRecord], length: int, is_wanted: bool | None
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The pointwise log-likelihood: the names of derived values, or what the model computes."""
    if is_wanted is False:
        return [], {}
    names, has_model = whole_terms(runs[0]), all(run.observations is not None for run in runs)
    # Emulated draws have cost no evaluation each, so their terms may cost far more than the run.
    if has_model and not names and (is_wanted or runs[0].status == "complete"):
        terms = observed_terms(runs, length, math.inf if is_wanted else _MOST_NUMBERS)
        if terms is None:
            warnings.warn(
                "The pointwise log-likelihood would take over 1 GB, so it was left out. Pass "
                "log_likelihood=True to have it all the same, or False to be spared this warning.",
                SmcWarning,
                stacklevel=4,
            )
        return [], terms or {}
    names += partial_terms(runs[0])
    if is_wanted and not names:
        raise InputError(
            "This result has no pointwise log-likelihood. Return its terms as derived values. "
            "Those of a NumPyro or PyMC model need the model, which a saved result lacks: call "
            "to_arviz() on the result of smc.sample, which a checkpoint gives again at no cost."
        )
    return names, {}
