"""From a model to the evaluators of its functions, and from positions to named values."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from smcdar_jax.evaluation.compiled.data import SplitData
from smcdar_jax.evaluation.compiled.evaluator import CompiledEvaluator
from smcdar_jax.evaluation.compiled.precision import warn_of_rounding
from smcdar_jax.evaluation.compiled.tracing import NAMES, Program, trace_function
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.modelling.model import Model, is_black_box

_REPORT_CHUNK = 16


def open_evaluator(
    model: Model,
    role: str,
    *,
    chunk_limit: int,
    batch_size: int | None = None,
    reject_errors: bool = False,
) -> Evaluator:
    """The evaluator of the model's "likelihood" or "surrogate". It does not run the function."""
    function = getattr(model, NAMES[role])
    if is_black_box(function):
        from smcdar_jax.evaluation.workers.evaluator import BlackBoxEvaluator

        decode = partial(report, model, deterministic=False)
        return BlackBoxEvaluator(
            function, decode, model.data, role=role, reject_errors=reject_errors
        )
    data = None if model.data is None else SplitData(model.data)
    return CompiledEvaluator(
        _program(model, role, data),
        data,
        NAMES[role],
        partial(describe, model),
        chunk_limit=chunk_limit,
        batch_size=batch_size,
    )


def report(
    model: Model,
    positions: np.ndarray,
    *,
    deterministic: bool = True,
    batch_size: int | None = None,
) -> dict[str, np.ndarray]:
    """Parameters in natural units, by name, with a leading axis over the positions.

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
        partial(describe, model) if deterministic else str,
        chunk_limit=_REPORT_CHUNK,
        batch_size=batch_size if deterministic else 1,
    )
    columns = [np.empty((len(positions), *out.shape), out.dtype) for out in program.outputs]
    for rows, outputs in evaluator.groups(positions) if len(positions) else ():
        for column, output in zip(columns, outputs, strict=True):
            column[rows] = output
    return dict(zip(names, columns, strict=True))


def describe(model: Model, position: np.ndarray) -> str:
    """One position's parameters, for a message."""
    return ", ".join(
        f"{name}={np.array2string(value[0], precision=8, separator=', ', threshold=60)}"
        for name, value in report(model, position[None], deterministic=False).items()
    )


def _program(model: Model, role: str, data: SplitData | None) -> Program:
    key = ("program", role, None if data is None else data.signature)
    program = model.compiled.get(key) or model.compiled_with_data.get(key)
    if program is None:
        space, function = model.space, getattr(model, NAMES[role])
        program = trace_function(
            function, role, space.constrain, space.shapes, space.dimension, data
        )
        holds_data = data is not None and not program.takes_data
        (model.compiled_with_data if holds_data else model.compiled)[key] = program
    # Rounding in a surrogate can cost some efficiency, but cannot change the answer.
    if role == "likelihood":
        in_data = [f"{array} in data" for array in data.rounded] if data else []
        warn_of_rounding("log_likelihood", in_data + program.rounded)
    return program
