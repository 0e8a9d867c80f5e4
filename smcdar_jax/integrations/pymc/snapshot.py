"""A copy of the user's model, with its data as they are now, and the refusal of unusable ones."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm
from pymc.data import MinibatchOp
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace

from smcdar_jax.errors import ModelError
from smcdar_jax.modelling.priors.checks import fixed_values


def snapshot(model: Any, fixed: Any) -> tuple[Any, dict[str, Any]]:
    """The copy, without the fixed variables, and their values."""
    if not isinstance(model, pm.Model):
        raise ModelError(f"from_pymc needs a pymc.Model, but it got a {type(model).__name__}.")
    values = fixed_values(fixed, [rv.name for rv in model.free_RVs])
    model = freeze_dims_and_data(_with_all_data(_without_initial_values(model)))
    model = pm.do(model, values, make_interventions_shared=False) if values else model
    discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    if discrete:
        raise ModelError(
            f"{discrete[0]!r} is discrete, or has missing values that are, and only continuous "
            "parameters can be sampled. Sum it out, as pymc_extras.marginalize does."
        )
    if not (model.observed_RVs or model.potentials):
        raise ModelError(
            "The PyMC model has no observed variable or potential, so it has no likelihood."
        )
    if not model.free_RVs:
        raise ModelError("The PyMC model has no parameter to sample. Give it at least one.")
    return model, values


@contextmanager
def quiet_copying() -> Iterator[None]:
    """PyMC warns against using a GP with a copy of its model, but the user never sees ours."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected variables likely created by GP objects")
        yield


def _without_initial_values(model: Any) -> Any:
    """PyMC will not copy a model that has them, and the run starts from the prior anyway."""
    plain = object.__new__(type(model))
    vars(plain).update(
        vars(model), rvs_to_initial_values=dict.fromkeys(model.rvs_to_initial_values)
    )
    return plain


def _with_all_data(model: Any) -> Any:
    """A minibatch estimates the log-likelihood, whose exponential is then too large on average."""
    graph, _ = fgraph_from_model(model)
    wholes = {
        batch: whole
        for node in graph.apply_nodes
        if isinstance(node.op, MinibatchOp)
        for batch, whole in zip(node.outputs[:-1], node.inputs, strict=False)
    }
    if not wholes:
        return model
    outputs = clone_replace(graph.outputs, wholes, rebuild_strict=False)
    rebuilt = FunctionGraph(outputs=outputs, clone=False)
    for new, old in zip(outputs, graph.outputs, strict=True):
        new.name = old.name
    vars(rebuilt).update(_coords=graph._coords, _dim_lengths=graph._dim_lengths)
    return model_from_fgraph(rebuilt, mutate_fgraph=True)
