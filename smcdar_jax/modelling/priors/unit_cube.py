"""A prior that is given as a transform of the unit cube, as nested samplers take it."""

from collections.abc import Iterable, Mapping
from enum import Enum
from numbers import Integral
from typing import Any

import numpy as np
import numpyro.distributions as dist

from smcdar_jax.errors import ModelError
from smcdar_jax.modelling.priors.angles import listed
from smcdar_jax.modelling.priors.checks import check_size, fixed_values
from smcdar_jax.modelling.priors.relabellings import relabellings
from smcdar_jax.modelling.priors.space import ParameterSpace

CUBE = "unit cube"  # the name of the one parameter that is sampled
_EDGE = np.finfo(np.float64).epsneg  # a quantile function is infinite at 0 and 1


class Fixed(Enum):
    """In place of a value: the parameter has no coordinate, and follows from the others."""

    BY_TRANSFORM = "by the transform"


class UnitCube:
    def __init__(self, transform: Any, names: Any, fixed: Any) -> None:
        if isinstance(names, Integral) and not isinstance(names, bool):
            check_size(int(names))
            names = [f"x{index}" for index in range(int(names))]
        is_list = isinstance(names, Iterable) and not isinstance(names, str)
        self.transform, self.names = transform, list(names) if is_list else []
        are_names = all(isinstance(name, str) and name for name in self.names)
        if not (self.names and are_names and len(set(self.names)) == len(self.names)):
            raise ModelError(
                "names must be the number of parameters, or a list with a different name for "
                f"each, but it is {names!r:.200}."
            )
        unsampled = fixed if isinstance(fixed, Mapping) else {}
        if unsampled:
            fixed = {
                name: value for name, value in fixed.items() if value is not Fixed.BY_TRANSFORM
            }
        self.fixed = fixed_values(fixed, self.names)
        self.sampled = [name for name in self.names if name not in unsampled]

    def space(self, periodic: Any) -> ParameterSpace:
        labels = [f"{CUBE}[{self.sampled.index(self._name(each))}]" for each in listed(periodic)]
        space = ParameterSpace.of(
            {CUBE: dist.Uniform(0.0, 1.0).expand([len(self.sampled)])}, labels
        )
        space.labels = self.sampled
        space.relabellings = relabellings(dict.fromkeys(self.sampled, ()))
        return space

    def whole_cube(self, sampled: np.ndarray) -> np.ndarray:
        """The transform's arguments. A fixed parameter's coordinate is the middle."""
        cube = np.full((len(sampled), len(self.names)), 0.5)
        cube[:, [name in self.sampled for name in self.names]] = sampled
        return np.clip(cube, np.finfo(np.float64).tiny, 1 - _EDGE)

    def with_fixed(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.shape[1] != len(self.names):
            raise ModelError(
                f"prior_transform returned {vectors.shape[1]} values for {len(self.names)} names. "
                "It must return one for each, and the likelihood any derived values."
            )
        for name, value in self.fixed.items():
            vectors[:, self.names.index(name)] = value
        return vectors

    def _name(self, given: Any) -> str:
        is_index = isinstance(given, Integral) and not isinstance(given, bool)
        name = (
            self.names[given] if is_index and -len(self.names) <= given < len(self.names) else given
        )
        if name not in self.sampled:
            raise ModelError(
                f"periodic names {given!r}, which is not a sampled parameter. Give indices, or "
                f"names from {self.sampled}."
            )
        return name
