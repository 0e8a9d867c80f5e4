"""Reading the state in a checkpoint of format 1, whose parts kept loose tables of values."""

from typing import Any

import numpy as np

from smcdar_jax.auto.route import AutoRoute
from smcdar_jax.core.circle import TURN
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import Population, Powers, Target, distinct_rows
from smcdar_jax.evaluation.account import Account, Evaluations, Usage
from smcdar_jax.kernels.stage import Place
from smcdar_jax.modelling.priors.angles import from_logits
from smcdar_jax.modelling.priors.space import ParameterSpace
from smcdar_jax.paper.random_walk import WalkState
from smcdar_jax.paper.route import PaperState
from smcdar_jax.run.checkpoints.file import Snapshot
from smcdar_jax.run.checkpoints.state_fields import rebuild
from smcdar_jax.run.stage_loop import Run

_COUNTS = (
    "num_full num_surrogate num_nan num_failed num_components nan_example failure_example seconds"
)


def restore(run: Run, snapshot: Snapshot, space: ParameterSpace) -> None:
    table = snapshot.meta["scalars"] | snapshot.arrays
    _turn_logits_to_angles(table, snapshot.journal, space.angles)
    run.context.base = run.context.base._replace(seams=space.seams)
    powers = Powers(*(table[f"target.{name}"] for name in Powers._fields))
    run.place = Place(
        rebuild(Population, table, "population"),
        Target(powers, table["target.floor"]),
        rebuild(PathEvidence, table, "evidence"),
    )
    run.context.ledger.account = Account(
        **{name: table[f"ledger.{name}"] for name in _COUNTS.split()},
        likelihood=_usage(table, "likelihood"),
        surrogate=_usage(table, "surrogate"),
        history=_evaluations(table, "history"),
    )
    if isinstance(run.route, AutoRoute):
        _keep_evaluations(run)
    else:
        walk = WalkState(table.get("mutator.cholesky"), table.get("mutator.least_travel", np.inf))
        flags = {
            name: table[f"route.{name}"]
            for name in ("goal", "probing", "begun", "crossed", "abandoned")
        }
        run.route.state = PaperState(**flags, walk=walk)


def _turn_logits_to_angles(
    table: dict[str, Any], journal: list[dict[str, np.ndarray]], angles: np.ndarray
) -> None:
    logits = table["population.position"][:, angles]
    log_stretch = np.logaddexp(0, logits) + np.logaddexp(0, -logits) - np.log(TURN)
    table["population.log_prior"] = table["population.log_prior"] + log_stretch.sum(axis=1)
    for holder in (table, *journal):
        holder |= {k: from_logits(v, angles) for k, v in holder.items() if k.endswith("position")}


def _keep_evaluations(run: Run) -> None:
    """The particles' own values join the history."""
    account, population = run.context.ledger.account, run.place.population
    known = np.isfinite(population.log_likelihood)
    parts = [] if account.history is None else [account.history]
    parts.append(
        Evaluations(
            np.asarray(population.position)[known], np.asarray(population.log_likelihood)[known]
        )
    )
    position, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    rows = distinct_rows(position)
    account.history = Evaluations(position[rows], values[rows])


def _usage(table: dict[str, Any], role: str) -> Usage:
    seconds, timed = table.get(f"ledger.{role}_seconds", 0.0), table.get(f"ledger.{role}_timed", 0)
    return Usage(seconds, timed, _evaluations(table, f"{role}_witness"))


def _evaluations(table: dict[str, Any], name: str) -> Evaluations | None:
    if f"ledger.{name}_position" not in table:
        return None
    return Evaluations(table[f"ledger.{name}_position"], table[f"ledger.{name}_values"])
