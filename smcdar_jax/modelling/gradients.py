"""The log-likelihood with its gradient at a position, from JAX or from a black box's adjoint.

Each evaluator gives rows of the value and then the gradient. An adjoint's is in natural units.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.compiled.staging import stage, vector
from smcdar_jax.evaluation.evaluator import Evaluator, OnValues
from smcdar_jax.evaluation.layout import Field, Layout, unpack, width
from smcdar_jax.modelling.priors.space import ParameterSpace


def gradient_program(value_at: Callable[[jax.Array], jax.Array], dimension: int) -> Program:
    def row(position: jax.Array) -> list[jax.Array]:
        value, gradient = jax.value_and_grad(value_at)(position)
        return [jnp.concatenate([value[None], gradient])]

    return Program(stage(row, vector(dimension)))


def chain_rule_program(space: ParameterSpace) -> Program:
    """Takes a position, and then a gradient in natural units, to the gradient at the position."""
    layout = [Field(name, list(shape)) for name, shape in space.shapes.items()]

    def pulled(row: jax.Array) -> list[jax.Array]:
        pull = jax.vjp(space.constrain, row[: space.dimension])[1]
        return list(pull(unpack(row[space.dimension :], layout)))

    return Program(stage(pulled, vector(space.dimension + width(layout))))


class AdjointEvaluator:
    """`adjoint` runs `value_and_grad`, whose gradients come back as a likelihood's named values."""

    traced = inline = None
    differentiable = thread_safe = False

    def __init__(self, adjoint: Evaluator, space: ParameterSpace) -> None:
        self._adjoint, self._space = adjoint, space
        self._size = sum(map(math.prod, space.shapes.values()))
        self.layout: Layout = []
        self.first_failure: str | None = None

    @property
    def is_parallel(self) -> bool:
        return self._adjoint.is_parallel

    def prepare(self, count: int) -> bool:
        return False

    def cost(self, count: int) -> int:
        return count

    def close(self) -> None:
        self._adjoint.close()

    def __call__(self, positions: np.ndarray, on_values: OnValues | None = None) -> np.ndarray:
        found = np.zeros((len(positions), 1 + self._size))

        def arrive(indices: np.ndarray, rows: np.ndarray, failed: np.ndarray) -> None:
            found[indices, 0], is_possible = rows[:, 0], np.isfinite(rows[:, 0])
            at = indices[is_possible]
            if len(at):
                found[at, 1:] = self._in_order(rows[is_possible, 1:])
            if on_values is not None:
                on_values(indices, found[indices], failed)

        self._adjoint(positions, arrive)
        self.first_failure = self._adjoint.first_failure
        return found

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        given: dict[str, Any] = unpack(rows, self._adjoint.layout)
        for name, shape in self._space.shapes.items():
            if name not in given or given[name].shape[1:] != shape:
                got = f"shape {given[name].shape[1:]}" if name in given else "no gradient"
                raise ModelError(
                    f"value_and_grad returned {got} for {name!r}, which has shape {shape}. It must "
                    'return (log_likelihood, {"name": gradient}), with every sampled parameter.'
                )
        return np.hstack([given[name].reshape(len(rows), -1) for name in self._space.shapes])
