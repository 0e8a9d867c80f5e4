"""The location and the scale of each free variable, by which a hierarchy is decentred."""

from typing import Any

import jax
import pytensor.tensor as pt

from smcdar_jax.integrations.pymc.graphs import in_jax
from smcdar_jax.integrations.pymc.prior import Prior

# By the name of the random variable: the transform under which its last two parameters are those.
_FAMILIES = dict.fromkeys(("normal", "t", "cauchy", "laplace", "logistic")) | {"lognormal": "log"}


def spreads_at(prior: Prior, point: jax.Array) -> list[tuple[Any, Any]]:
    """0 and 1 for a variable of another family, and for all of them if JAX cannot run these."""
    model = prior.model
    graphs = [each for rv in model.free_RVs for each in _spread(rv, model.rvs_to_transforms[rv])]
    shapes = list(prior.free_shapes.values())
    function = in_jax(prior.inputs, shapes, model.replace_rvs_by_values(graphs))
    if function is None:
        return [(0.0, 1.0)] * len(shapes)
    found = function(*prior.split(point))
    return list(zip(found[::2], found[1::2], strict=True))


def _spread(rv: Any, transform: Any) -> list[Any]:
    op, how = rv.owner.op, getattr(transform, "name", transform)
    if hasattr(op, "dist_params") and not hasattr(rv.type, "dims"):
        if op.name in _FAMILIES and how == _FAMILIES[op.name]:
            return list(op.dist_params(rv.owner)[-2:])
        if op.name == "multivariate_normal" and how is None:
            mean, covariance = op.dist_params(rv.owner)
            return [mean, pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))]
    return [pt.zeros(()), pt.ones(())]
