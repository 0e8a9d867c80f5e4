"""A dict of bilby's priors as blocks of parameters, in an order in which they can be rescaled.

The dict's own `rescale` serves only for one point, and mixes up joint priors. So we call each
prior ourselves, on a point or on columns of points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, JointPrior, PriorDict

from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.bilby import gaussians

Values = dict[str, Any]


@dataclass
class Single:
    """One parameter."""

    priors: Any
    keys: list[str]

    def rescale(self, cube: np.ndarray, known: Values) -> Any:
        return [self.priors[self.keys[0]].rescale(cube[0], **self._conditions(known))]

    def log_density(self, point: Values) -> float:
        return self.priors[self.keys[0]].ln_prob(point[self.keys[0]], **self._conditions(point))

    def _conditions(self, known: Values) -> Values:
        return {name: known[name] for name in parents(self.priors, self.keys[0])}


@dataclass
class Joint:
    """The parameters of one joint distribution, in its own order."""

    priors: Any
    keys: list[str]

    @property
    def dist(self) -> Any:
        return self.priors[self.keys[0]].dist

    def rescale(self, cube: np.ndarray, known: Values) -> Any:
        self.dist.reset_rescale()
        for key, column in zip(self.keys, cube, strict=True):
            values = self.priors[key].rescale(column)  # the last to be asked answers for all
        return np.reshape(values, cube.T.shape).T

    def log_density(self, point: Values) -> float:
        return self.dist.ln_prob([point[key] for key in self.keys])


class GaussianMixture(Joint):
    def rescale(self, cube: np.ndarray, known: Values) -> Any:
        return gaussians.mixture_quantiles(self.dist, cube)

    def log_density(self, point: Values) -> float:
        return gaussians.mixture_log_density(self.dist, np.array([point[k] for k in self.keys]))


@dataclass
class Whole:
    """Every sampled parameter, by the dict's own methods."""

    priors: Any
    keys: list[str]

    def rescale(self, cube: np.ndarray, known: Values) -> Any:
        parts = self.priors.rescale(self.keys, cube)
        return np.concatenate([np.ravel(part) for part in parts]).reshape(cube.shape)

    def log_density(self, point: Values) -> float:
        sample = {key: point[key] for key in self.keys}
        try:
            return self.priors.ln_prob(sample, normalized=False)
        except TypeError:  # an override need not have the option
            return self.priors.ln_prob(sample)


Block = Single | Joint | Whole


def blocks_of(priors: Any, keys: list[str], sampled: list[str]) -> list[Block]:
    """It changes the state of joint priors."""
    blocks: list[Block] = [Whole(priors, sampled)] if is_overridden(priors, "rescale") else []
    for key in in_order(priors):
        if key in keys and not any(key in block.keys for block in blocks):
            is_joint = isinstance(priors[key], JointPrior)
            blocks.append(_joint(priors, key) if is_joint else Single(priors, [key]))
    return blocks


def is_overridden(priors: Any, method: str) -> bool:
    own = (getattr(kind, method) for kind in (PriorDict, ConditionalPriorDict))
    return getattr(getattr(priors, method), "__func__", None) not in own


def parents(priors: Any, key: str) -> list[str]:
    """The parameters that a prior is conditional on. A plain dict passes it none."""
    is_heeded = isinstance(priors, ConditionalPriorDict)
    return list(getattr(priors[key], "required_variables", ())) if is_heeded else []


def in_order(priors: Any) -> list[str]:
    """Each key after its parents, and otherwise as they were given."""
    ordered: list[str] = []
    while waiting := [key for key in priors if key not in ordered]:
        ready = [key for key in waiting if set(parents(priors, key)) <= set(ordered)]
        if not ready:
            raise ModelError(
                f"The priors of {', '.join(waiting)} are conditional on one another, or on a "
                "parameter that has no prior. Mend the arguments of their condition functions."
            )
        ordered += ready
    return ordered


def with_descendants(priors: Any, keys: Any) -> set[str]:
    found = set(keys)
    for key in in_order(priors):
        if found.intersection(parents(priors, key)):
            found.add(key)
    return found


def _joint(priors: Any, key: str) -> Joint:
    dist = priors[key].dist
    for name in dist.names:
        if not isinstance(priors.get(name), JointPrior) or priors[name].dist.names != dist.names:
            raise ModelError(
                f"The joint prior of {', '.join(dist.names)} is not the prior of {name}, so bilby "
                "defines no density for it. Give it to all of them, or make one for the rest alone."
            )
        priors[name].dist = dist  # priors read from a file each have a copy
    if not gaussians.is_bilbys_gaussian(dist):
        return Joint(priors, list(dist.names))
    gaussians.mend_axes(dist)
    return (GaussianMixture if dist.nmodes > 1 else Joint)(priors, list(dist.names))
