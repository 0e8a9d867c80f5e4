"""The slopes that a model offers, which decide how it is climbed and what that costs."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.find.climbers import Climber
from smcdar_jax.auto.find.gauss_newton import GaussNewton
from smcdar_jax.auto.find.quasi_newton import QuasiNewton
from smcdar_jax.auto.find.surface import Surface

_OUTPUT_STEPS, _VALUE_STEPS = 10, 30  # a usual climb's cost, in measurings of the slopes
_MAX_MEASURED = 30  # dimensions; a curvature takes their number squared in evaluations


class Slopes(Protocol):
    @property
    def cost(self) -> int:
        """Evaluations for one point and its slopes."""

    @property
    def climb_cost(self) -> int: ...

    @property
    def curvature_cost(self) -> float:
        """Infinite if a climber would not measure it."""

    def climber(self, surface: Surface, start: np.ndarray, is_thrifty: bool) -> Climber: ...


@dataclass(frozen=True)
class OutputSlopes:
    """Those of a forward model's outputs. They give the curvature too."""

    inputs: np.ndarray
    curvature_cost = 0.0

    @property
    def cost(self) -> int:
        return 1 + len(self.inputs)

    @property
    def climb_cost(self) -> int:
        return _OUTPUT_STEPS * self.cost

    def climber(self, surface: Surface, start: np.ndarray, is_thrifty: bool) -> Climber:
        return GaussNewton(surface, start, is_thrifty, self.inputs)


@dataclass(frozen=True)
class ValueSlopes:
    """Those of a log-likelihood alone."""

    dimension: int

    @property
    def cost(self) -> int:
        return 1 + self.dimension

    @property
    def climb_cost(self) -> int:
        return _VALUE_STEPS * self.cost

    @property
    def curvature_cost(self) -> float:
        return self.cost**2 if self.dimension <= _MAX_MEASURED else np.inf

    def climber(self, surface: Surface, start: np.ndarray, is_thrifty: bool) -> Climber:
        return QuasiNewton(surface, start, is_thrifty)


def slopes_of(runner: Runner) -> Slopes:
    forward = runner.forward
    return ValueSlopes(runner.space.dimension) if forward is None else OutputSlopes(forward.inputs)
