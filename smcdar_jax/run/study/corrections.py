"""A run that learnt from a value that was since corrected starts again, from all that it has."""

from typing import Any

import numpy as np

from smcdar_jax.auto.plan import least_budget
from smcdar_jax.evaluation.layout import unpack, width
from smcdar_jax.methods import Method
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.priors.unit_cube import UnitCube
from smcdar_jax.run.designs import Evaluations
from smcdar_jax.run.reuse import read_source
from smcdar_jax.run.study.records import Records, Round, Status

_LEAST_SHARE = 0.5  # of a budget, for the run after a correction


def told_in(rounds: list[Round], records: Records, is_forward: bool) -> Evaluations | None:
    """The runs of these rounds that have an answer. None if no run has given a value."""
    told = [
        (row, records.answers[number])
        for each in rounds
        for number, row in zip(each.ids, each.rows, strict=True)
        if number in records.answers and records.answers[number].status != Status.GIVEN_UP
    ]
    if records.layout is None or not told:
        return None
    blank = np.full(width(records.layout), np.nan)
    rows = np.array([a.values if a.status == Status.DONE else blank for _, a in told])
    parameters = unpack(np.array([row for row, _ in told]), rounds[0].layout)
    if is_forward:
        return Evaluations(parameters, outputs=unpack(rows, records.layout))
    return Evaluations(parameters, log_likelihood=rows[:, 0])


def settings_after(
    earlier: list[Round], records: Records, model: Model, settings: dict[str, Any]
) -> dict[str, Any]:
    """A run that cannot reuse keeps its seed, and so asks nothing twice up to the correction."""
    method = settings.get("method", "auto")
    learns = (method if isinstance(method, Method) else Method.preset(method)).learns
    if not (earlier and learns) or isinstance(model.prior, UnitCube):
        return settings
    own = told_in(earlier, records, model.definition.forward is not None)
    budget = settings.get("budget")
    if budget is not None:
        least = max(int(_LEAST_SHARE * budget), least_budget(model.space.dimension))
        budget = max(budget - earlier[-1].ids.stop, least)
    return settings | {
        "seed": settings.get("seed", 0) + records.progress.num_corrections,
        "budget": budget,
        "reuse": _joined(own, settings.get("reuse")),
    }


def _joined(own: Evaluations | None, reuse: Any) -> Any:
    if own is None or reuse is None:
        return own or reuse
    first, second = read_source(reuse), own.kept
    if (first.codec is None) != (second.codec is None):
        return own
    parameters = {
        name: np.concatenate([first.parameters[name], column])
        for name, column in second.parameters.items()
        if name in first.parameters
    }
    if second.codec is None or first.codec is None:
        values = np.append(first.log_likelihood, second.log_likelihood)
        return Evaluations(parameters, log_likelihood=values)
    assert first.output_codes is not None and second.output_codes is not None
    rows = [first.codec.decode(first.output_codes), second.codec.decode(second.output_codes)]
    return Evaluations(parameters, outputs=unpack(np.vstack(rows), second.codec.layout))
