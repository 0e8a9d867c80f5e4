"""The observed variables and the potentials, as a function of the parameters in natural units."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from smcdar_jax.evaluation.compiled.staging import Staged
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.integrations.pymc.graphs import compiled, in_jax, tensor
from smcdar_jax.integrations.pymc.snapshot import quiet_copying


class InJax:
    def __init__(self, function: Staged, names: list[str], source: tuple[Any, ...]) -> None:
        self._function, self._names, self._source = function, names, source

    def __call__(self, params: Mapping[str, Any]) -> Any:
        with jax.enable_x64(True):
            return self._function(*(jnp.asarray(params[name], float) for name in self._names))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return likelihood_of, self._source


class InPytensor:
    """PyMC's own compiled function, which gives the deterministics too."""

    def __init__(
        self, inputs: list[Any], outputs: list[Any], names: list[str], derived: list[str]
    ) -> None:
        self._function, self._names, self._derived = compiled(inputs, outputs), names, derived
        self._streams = find_rng_nodes(outputs)

    def __call__(self, params: Mapping[str, Any]) -> Any:
        arguments = [np.asarray(params[name], float) for name in self._names]
        if self._streams:
            # Workers hold copies of the streams. A seed from the point makes their noise
            # independent, and the same whichever of them takes it.
            digest = hashlib.sha256(b"".join(each.tobytes() for each in arguments)).digest()
            reseed_rngs(self._streams, int.from_bytes(digest))
        value, *others = self._function(*arguments)
        return (value, dict(zip(self._derived, others, strict=True))) if others else value


def observed_terms(model: Any, names: list[str]) -> Any:
    """A function of those free variables that gives each observed one's log-likelihood."""
    with quiet_copying():
        model = remove_value_transforms(model)
    inputs = [model.rvs_to_values[model[name]] for name in names]
    observed = [rv.name for rv in model.observed_RVs]
    function = compiled(inputs, model.logp(model.observed_RVs, sum=False))
    return lambda *values: dict(zip(observed, function(*values), strict=True))


def likelihood_of(
    model: Any,
    shapes: Mapping[str, tuple[int, ...]],
    as_surrogate: bool = False,
    try_jax: bool = True,
) -> InJax | BlackBox:
    """A surrogate gives each term, and no deterministics."""
    source, names = (model, shapes, as_surrogate), list(shapes)
    with quiet_copying():
        model = remove_value_transforms(model)
    inputs = [model.rvs_to_values[model[name]] for name in names]
    terms = list(map(tensor, model.logp([*model.observed_RVs, *model.potentials], sum=False)))
    if as_surrogate:
        value = pt.concatenate([term.ravel() for term in terms])
    else:
        value = pt.sum([term.sum() for term in terms])
    if try_jax and (function := in_jax(inputs, list(shapes.values()), [value])) is not None:
        return InJax(function, names, source)
    derived = [] if as_surrogate else model.deterministics
    outputs = [value, *model.replace_rvs_by_values(derived)]
    return BlackBox(InPytensor(inputs, outputs, names, [each.name for each in derived]))
