"""The slopes that a model offers, which decide how it is climbed and what that costs."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.find.climbers import Climber
from smcdar_jax.auto.find.gauss_newton import GaussNewton
from smcdar_jax.auto.find.quasi_newton import QuasiNewton, SlopedNewton
from smcdar_jax.auto.find.surface import SlopedSurface, Surface

_OUTPUT_STEPS, _VALUE_STEPS = 10, 30  # a usual climb's cost, in measurings of the slopes
_MAX_MEASURED = 30  # dimensions; a curvature takes their number squared in evaluations


class Slopes(Protocol):
    surface: ClassVar[type[Surface]]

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
    surface: ClassVar[type[Surface]] = Surface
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
    surface: ClassVar[type[Surface]] = Surface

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


@dataclass(frozen=True)
class GradientSlopes:
    """Those of a log-likelihood that has a gradient."""

    dimension: int
    surface: ClassVar[type[Surface]] = SlopedSurface
    cost = 4  # the lengths of a step that are tried

    @property
    def climb_cost(self) -> int:
        return _VALUE_STEPS * self.cost + 2 * self.dimension

    @property
    def curvature_cost(self) -> float:
        return 2 * self.dimension

    def climber(self, surface: Surface, start: np.ndarray, is_thrifty: bool) -> Climber:
        return SlopedNewton(surface, start, is_thrifty)


def slopes_of(runner: Runner) -> Slopes:
    if runner.forward is not None:
        return OutputSlopes(runner.forward.inputs)
    kind = GradientSlopes if runner.ledger.account.has_gradient else ValueSlopes
    return kind(runner.space.dimension)
