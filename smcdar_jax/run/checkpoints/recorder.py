"""What a checkpoint is given as a run goes."""

import platform
from dataclasses import asdict
from functools import cache
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_info

from smcdar_jax import __version__
from smcdar_jax.auto.state import STATE_VERSION
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.parameters import report
from smcdar_jax.results.files.result_record import evaluations_to_record, to_record
from smcdar_jax.results.result import Result
from smcdar_jax.run.checkpoints.data_digest import data_digest
from smcdar_jax.run.checkpoints.evaluations import (
    GRADIENT_JOURNAL,
    JOURNAL,
    announcement,
    layout_record,
)
from smcdar_jax.run.checkpoints.state_fields import flatten
from smcdar_jax.run.reuse import kept_evaluations
from smcdar_jax.run.stage_loop import Run


class Store(Protocol):
    def write(self, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Replace all that it holds by a snapshot."""

    def append(self, record: dict[str, np.ndarray]) -> None:
        """Add to the journal that follows the snapshot."""


class Recorder:
    """Writes a run's state after each stage, and its evaluations as they arrive."""

    def __init__(self, file: Store, model: Model, run: Run, settings: dict[str, Any]) -> None:
        self._file, self.model, self.run = file, model, run
        self.is_begun = False  # whether the file holds this run
        self._has_layout = False
        self.budget = settings.get("budget")  # which may change
        self.identity = {name: value for name, value in settings.items() if name != "budget"} | {
            "parameters": [[name, list(shape)] for name, shape in model.space.shapes.items()],
            "a surrogate": run.context.ledger.surrogate_evaluator is not None,
            "a forward model": model.definition.forward is not None,
            "data": data_digest(model.data),
        }

    def record(self) -> None:
        """From now on, add each evaluation to the file as it arrives."""
        if not self.is_begun:
            self.save()
        self.run.context.ledger.announcers.append(self._announce)
        self.run.context.ledger.listeners.append(self._append)

    def save(self, result: Result | None = None) -> None:
        run = self.run
        table = (
            flatten(run.place, "place")
            | flatten(run.context.ledger.account, "account")
            | flatten(run.route.state, "route")
            | flatten(run.context.base.seams, "seams")
        )
        arrays = {name: value for name, value in table.items() if isinstance(value, np.ndarray)}
        meta: dict[str, Any] = {
            "identity": self.identity,
            "budget": self.budget,
            "auto_state_version": STATE_VERSION,
            "machine": machine(),
            "generator": run.context.generator.bit_generator.state,
            "cost_ratio": run.context.cost_ratio,
            "stages": [asdict(stage) for stage in run.stages],
            "alerts": run.alerts,
            "scalars": {name: value for name, value in table.items() if name not in arrays},
        }
        if result is not None:
            meta["result"], own = to_record(result)
            arrays |= {f"result.{name}": value for name, value in own.items()}
        elif (kept := kept_evaluations(self.model, run.context.ledger)) is not None:
            meta["kept"], own = evaluations_to_record(kept)
            arrays |= {f"kept.{name}": value for name, value in own.items()}
        self._file.write(meta, arrays)

    def _announce(self, position: np.ndarray) -> None:
        self._file.append(announcement(position, report(self.model, position, deterministic=False)))

    def _append(
        self, position: np.ndarray, rows: np.ndarray, failed: np.ndarray, has_gradient: bool = False
    ) -> None:
        ledger = self.run.context.ledger
        layout = ledger.likelihood_evaluator.layout
        is_lacking = self.identity["a forward model"] and ledger.account.codec is None
        if is_lacking and layout and not self._has_layout:
            self._file.append(layout_record(layout))
            self._has_layout = True
        values = rows[:, 0] if rows.shape[1] == 1 else rows
        names = GRADIENT_JOURNAL if has_gradient else JOURNAL
        self._file.append(dict(zip(names, (position, values, failed), strict=True)))


@cache
def machine() -> str:
    """Equal for two machines, and two releases, whose numbers should round alike."""
    vector_units = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found")
    kernels = sorted({str(pool.get("architecture")) for pool in threadpool_info()} - {"None"})
    return repr([platform.machine(), vector_units, kernels, __version__])
