"""Keeping a run's evaluations in natural units, and learning from those of an earlier one."""

import os
from typing import Any

import jax
import numpy as np

from smcdar_jax.core.particles import Population, concatenated, distinct_rows
from smcdar_jax.errors import SettingsError
from smcdar_jax.evaluation.account import Evaluations, Runs
from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.evaluation.missing import Missing
from smcdar_jax.kernels.stage import Context
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import report
from smcdar_jax.results.records import KeptEvaluations, RunRecord
from smcdar_jax.results.result import load
from smcdar_jax.run import designs
from smcdar_jax.run.checkpoints.evaluations import is_checkpoint, read_evaluations
from smcdar_jax.run.reuse_check import check_outputs, check_values, spots

_DECODED = 128  # runs whose outputs are in memory at once


def kept_evaluations(
    model: Model, ledger: Ledger, particles: Population | None = None
) -> KeptEvaluations | None:
    account, codes = ledger.account, None
    if account.runs is not None:
        runs = account.runs
        runs = runs if account.nudged_runs is None else concatenated(account.nudged_runs, runs)
        position, values, _, codes = runs.rows(runs.levels == 0) if runs.levels.any() else runs
    else:
        position, values = ledger.history(model.space.dimension)
        if particles is not None:
            position, values = concatenated(
                (position, values), (particles.position, particles.log_likelihood)
            )
            rows = distinct_rows(position)
            rows = rows[~np.isnan(values[rows]) & ledger.is_known(position[rows])]
            position, values = position[rows], values[rows]
    if not len(values):
        return None
    return KeptEvaluations(
        report(model, position, deterministic=False), values, codes, account.codec
    )


def read_source(source: Any) -> KeptEvaluations:
    """The evaluations in a result, a saved one or a checkpoint."""
    if isinstance(source, str | os.PathLike):
        source = read_evaluations(source) if is_checkpoint(source) else load(source)
    if isinstance(source, designs.Evaluations):
        return source.kept
    if isinstance(source, KeptEvaluations):
        return source
    if not isinstance(source, RunRecord):
        raise SettingsError(
            "reuse must be a Result, smc.Evaluations, or the path of a saved result or of a "
            f"checkpoint, but it is a {type(source).__name__}."
        )
    if source.evaluations is not None:
        return source.evaluations
    if source.log_likelihood is None:
        raise SettingsError("The run in reuse holds no evaluations to learn from. Leave it out.")
    return KeptEvaluations(source.particles, source.log_likelihood)


def adopt_evaluations(model: Model, context: Context, kept: KeptEvaluations) -> None:
    """Check that the function is the same, and put the evaluations in the ledger's history."""
    ledger = context.ledger
    has_outputs = isinstance(ledger, ForwardLedger) and kept.output_codes is not None
    if kept.is_design and isinstance(ledger, ForwardLedger) != (kept.output_codes is not None):
        wanted = "outputs" if isinstance(ledger, ForwardLedger) else "log_likelihood"
        raise SettingsError(
            f"This model learns from {wanted}. Give Evaluations(parameters, {wanted}=...)."
        )
    position, rows = _positions(model, context, kept, has_outputs)
    if isinstance(ledger, ForwardLedger) and kept.output_codes is not None:
        old = _with_new_misfit(ledger, position, kept, rows)
    else:
        old = Evaluations(position, kept.log_likelihood[rows])
        if _can_check(ledger):
            checked = spots(old.values)
            check_values(ledger, position[checked], old.values[checked], _tolerance(kept))
    ledger.account.history = concatenated(old, ledger.history(position.shape[1]))
    ledger.account.num_reused = len(old.values)
    ledger.account.num_designed = len(old.values) * kept.is_design


def _can_check(ledger: Ledger) -> bool:
    """A study has no function to call, and a check would cost it a round."""
    return ledger.absences is None


def _tolerance(kept: KeptEvaluations) -> float:
    """Of a value's size. Rounded inputs move an adaptive solver, and tables have few digits."""
    return 1e-3 if kept.is_design else 1e-6


def _positions(
    model: Model, context: Context, kept: KeptEvaluations, has_outputs: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those under this prior, and their rows. What only a misfit reads may be drawn afresh."""
    space, forward, count = model.space, model.definition.forward, len(kept.log_likelihood)
    drawn = np.resize(context.draw(2048).population.position, (count, space.dimension))
    values = report(model, drawn, deterministic=False)
    is_free = {name: bool(has_outputs and forward and not forward.reads(name)) for name in values}
    for name, shape in space.shapes.items():
        if name in kept.parameters and kept.parameters[name].shape[1:] == shape:
            values[name] = kept.parameters[name]
        elif not is_free[name]:
            shapes = {key: column.shape[1:] for key, column in kept.parameters.items()}
            raise SettingsError(
                f"This model has {name!r} of shape {shape}, and the evaluations in reuse have "
                f"{shapes}. They must be of a function of the same parameters."
            )
    position = np.array(jax.jit(jax.vmap(space.unconstrain))(jax.device_put(values)))
    if isinstance(context.ledger, ForwardLedger) and has_outputs:
        may_redraw = ~np.isin(np.arange(space.dimension), context.ledger.inputs)
        position = np.where(may_redraw & ~np.isfinite(position), drawn, position)
    rows = np.flatnonzero(np.isfinite(position).all(axis=1))
    rows = rows[distinct_rows(position[rows])] if len(rows) else rows
    if not len(rows):
        raise SettingsError("No evaluation in reuse lies within this model's prior. Leave it out.")
    return context.wrap(position[rows]), rows


def _with_new_misfit(
    ledger: ForwardLedger, position: np.ndarray, kept: KeptEvaluations, rows: np.ndarray
) -> Evaluations:
    assert kept.codec is not None and kept.output_codes is not None
    codes, checked = kept.output_codes[rows], spots(kept.log_likelihood[rows])
    if _can_check(ledger):
        check_outputs(ledger, position[checked], codes[checked], kept.codec, _tolerance(kept))
    ledger.account.codec, ledger.account.missing = kept.codec, Missing()
    for part in np.array_split(codes, -(-len(codes) // _DECODED)):
        ledger.account.missing.observe(kept.codec.decode(part))
    values = ledger.misfit_of_codes(position, codes)
    ledger.account.runs = Runs(position, values, np.zeros(len(values), int), codes)
    return Evaluations(position, values)
