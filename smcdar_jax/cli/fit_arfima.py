"""Fitting one or several ARFIMA orders to a series, and reporting the best."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import smcdar_jax as smc
from smcdar_jax.cli.job import Job
from smcdar_jax.cli.stationarity import stationarity_warnings
from smcdar_jax.errors import SmcError

Order = tuple[int, int]


def fit_arfima(
    job: Job, values: np.ndarray, orders: Sequence[Order], differences: int, facts: dict[str, Any]
) -> None:
    """`facts` about the input join the JSON."""
    orders = list(dict.fromkeys(orders))
    checkpoints = _checkpoints(job.checkpoint, orders)
    for checkpoint in checkpoints.values():
        job.check_paths(checkpoint)
    series = np.diff(values, differences)
    from smcdar_jax.models import arfima

    try:  # all of them first, so that a bad last order does not waste the others' runs
        models = {order: arfima.model(series, p=order[0], q=order[1]) for order in orders}
    except SmcError as error:
        if differences:
            error.add_note("That is the series after --difference.")
        raise
    data = f"{len(series):,} {'differences' if differences else 'values'}"
    results = {}
    for order, model in models.items():
        job.console.inform(f"Fitting {_name(order)} to {data}.")
        results[order] = job.sample(model, checkpoints[order])

    finished = {_name(order): r for order, r in results.items() if r.status == "complete"}
    comparison = smc.compare(finished) if finished else None
    by_name = {_name(order): order for order in orders}
    best = orders[0] if comparison is None else by_name[comparison.best]
    result = _with_warnings(job, results[best], len(series), differences)
    text = f"{_name(best)} fitted to {data}\n{result.summary()}"
    record = {"num_observations": len(series), "order": list(best), "differences": differences}
    record |= facts | result.to_dict()
    if len(orders) > 1:
        unfinished = [name for name in by_name if name not in finished]
        record["unfinished"] = [list(by_name[name]) for name in unfinished]
        record["ranking"] = [
            {"order": list(by_name[row["name"]])}
            | row
            | {"num_full_evaluations": int(finished[row["name"]].num_full_evaluations)}
            for row in ([] if comparison is None else comparison.to_dicts())
        ]
        text += "" if comparison is None else f"\n\n{comparison.summary()}"
        text += f"\n\nUnfinished, so not ranked: {', '.join(unfinished)}" if unfinished else ""
    job.deliver(result, text, record, lambda: arfima.plot_spectrum(result, series))


def _name(order: Order) -> str:
    return f"ARFIMA({order[0]}, d, {order[1]})"


def _checkpoints(checkpoint: str | None, orders: Sequence[Order]) -> dict[Order, str | None]:
    if checkpoint is None or len(orders) == 1:
        return dict.fromkeys(orders, checkpoint)
    path = Path(checkpoint)
    return {(p, q): str(path.with_stem(f"{path.stem}-p{p}q{q}")) for p, q in orders}


def _with_warnings(job: Job, result: "smc.Result", length: int, differences: int) -> "smc.Result":
    """They join the diagnostics, so that the JSON and the saved result carry them too."""
    if result.status != "complete":
        return result
    messages = stationarity_warnings(result.particles, length, differences)
    for message in messages:
        job.console.warn(message)
    return replace(result, diagnostics=(*result.diagnostics, *messages))
