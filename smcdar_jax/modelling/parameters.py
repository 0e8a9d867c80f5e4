"""From positions to named values in natural units."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.evaluator import CompiledEvaluator
from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.evaluation.workers.evaluator import VECTOR, BlackBoxEvaluator
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.priors.unit_cube import CUBE, UnitCube

_REPORT_CHUNK = 16


class Parameters:
    """A model's parameters as the user knows them. Close it, since a transform may have workers."""

    def __init__(self, model: Model) -> None:
        self.model, self.cube = model, model.prior if isinstance(model.prior, UnitCube) else None
        self._transform = None
        cube = self.cube
        if cube is not None:
            self._transform = BlackBoxEvaluator(
                of_vector(cube.transform),
                lambda at: {VECTOR: cube.whole_cube(report(model, at)[CUBE])},
                None,
                role="transform",
                name="prior_transform",
            )

    def at(
        self, positions: np.ndarray, *, deterministic: bool = False, batch_size: int | None = None
    ) -> dict[str, np.ndarray]:
        """By name, fixed values included, with a leading axis over the positions."""
        if self.cube is not None:
            return dict(zip(self.cube.names, self.vectors(positions).T, strict=True))
        values = report(self.model, positions, deterministic=deterministic, batch_size=batch_size)
        fixed = self.model.space.fixed.items()
        return values | {n: np.repeat(np.asarray(v)[None], len(positions), 0) for n, v in fixed}

    def vectors(self, positions: np.ndarray) -> np.ndarray:
        assert self.cube is not None and self._transform is not None
        vectors = self._transform(positions)
        if np.isnan(vectors).any():
            row = np.isnan(vectors).any(axis=1).argmax()
            point = self.cube.whole_cube(report(self.model, positions[row, None])[CUBE])[0]
            raise ModelError(
                f"prior_transform gave {vectors[row].tolist()} at {point.tolist()}. It must be "
                "defined on the whole unit cube; to rule out a part, pass constraint=."
            )
        return self.cube.with_fixed(vectors)

    def describe(self, position: np.ndarray) -> str:
        """One position's parameters, for a message."""
        return _described(self.at(position[None]))

    def close(self) -> None:
        if self._transform is not None:
            self._transform.close()


@dataclass(frozen=True)
class _OfVector:
    function: Callable[..., Any]

    def __call__(self, params: dict[str, Any]) -> Any:
        return self.function(params[VECTOR])


def of_vector(function: Any) -> BlackBox:
    """A function of a plain vector, as a black box of the one column that holds it."""
    box = function if isinstance(function, BlackBox) else BlackBox(function)
    return box.calling(_OfVector(box.fn))


def report(
    model: Model,
    positions: np.ndarray,
    *,
    deterministic: bool = True,
    batch_size: int | None = None,
) -> dict[str, np.ndarray]:
    """The sampled parameters by name, with a leading axis over the positions.

    Deterministic sites are included unless `deterministic` is false. One that depends on the
    expensive part of a model runs that part again, in chunks, at every position.
    """
    space = model.space
    deterministic = deterministic and bool(space.deterministic_names)
    names: Iterable[str] = [*space.shapes, *(space.deterministic_names if deterministic else ())]
    key = ("report", deterministic)
    if key not in model.compiled:
        model.compiled[key] = Program(space.staged_report if deterministic else space.staged_values)
    program = model.compiled[key]
    # One point at a time is fast enough for parameters, and no value then depends on its row.
    evaluator = CompiledEvaluator(
        program,
        None,
        "A deterministic site" if deterministic else "The prior",
        partial(_describe_sampled, model) if deterministic else str,
        chunk_limit=_REPORT_CHUNK,
        batch_size=batch_size if deterministic else 1,
    )
    columns = [np.empty((len(positions), *out.shape), out.dtype) for out in program.code.outputs]
    for rows, outputs in evaluator.groups(positions) if len(positions) else ():
        for column, output in zip(columns, outputs, strict=True):
            column[rows] = output
    return dict(zip(names, columns, strict=True))


def _describe_sampled(model: Model, position: np.ndarray) -> str:
    return _described(report(model, position[None], deterministic=False))


def _described(values: dict[str, np.ndarray]) -> str:
    return ", ".join(
        f"{name}={np.array2string(value[0], precision=8, separator=', ', threshold=60)}"
        for name, value in values.items()
    )
