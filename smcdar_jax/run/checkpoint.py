"""Saving a run as it goes, and resuming it.

A checkpoint is the state between two stages, plus a journal of the full evaluations made since.
A stage depends on nothing else, so a resumed run repeats it exactly, with the journal's values in
place of the likelihood.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import Population, Powers, Target
from smcdar_jax.errors import CheckpointError
from smcdar_jax.kernels import metropolis
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.files.result_record import from_record, to_record
from smcdar_jax.results.records import Stage
from smcdar_jax.results.result import Result
from smcdar_jax.run.checkpoint_file import CheckpointFile, Snapshot
from smcdar_jax.run.route import Place
from smcdar_jax.run.stage_loop import Run


class Checkpoint:
    def __init__(
        self, file: CheckpointFile, model: Model, run: Run, settings: dict[str, Any]
    ) -> None:
        self.file, self.run = file, run
        self.identity = settings | {
            "parameters": [[name, list(shape)] for name, shape in model.space.shapes.items()],
            "a surrogate": run.workshop.ledger.surrogate_evaluator is not None,
            "data": _digest(model.data),
        }

    def resume(self) -> Result | None:
        """Restore the run from the file, or begin the file. Returns the result if it has one."""
        ledger = self.run.workshop.ledger
        snapshot = self.file.read()
        if snapshot is None:
            self.save()
        else:
            self._check_identity(snapshot.meta["identity"])
            self._restore(snapshot)
            self._check_functions(snapshot)
            if "result" in snapshot.meta:
                record = from_record(snapshot.meta["result"], _part(snapshot.arrays, "result"))
                return Result(**vars(record))
            for entry in snapshot.journal:
                for row, value, failed in zip(*(entry[name] for name in _JOURNAL), strict=True):
                    ledger.replay[row.tobytes()] = (float(value), bool(failed))
        ledger.listeners.append(
            lambda *new: self.file.append(dict(zip(_JOURNAL, new, strict=True)))
        )
        return None

    def save(self, result: Result | None = None) -> None:
        run = self.run
        population, target, evidence = run.place
        parts = self._memories() | {
            "population": population._asdict(),
            "target": target.powers._asdict() | {"floor": target.floor},
            "evidence": evidence._asdict(),
        }
        meta: dict[str, Any] = {
            "identity": self.identity,
            "generator": run.workshop.generator.bit_generator.state,
            "cost_ratio": run.workshop.cost_ratio,
            "stages": [asdict(stage) for stage in run.stages],
            "scalars": {},
        }
        arrays = {}
        if result is not None:
            meta["result"], parts["result"] = to_record(result)
        for part, values in parts.items():
            for name, value in values.items():
                if isinstance(value, np.ndarray):
                    arrays[f"{part}.{name}"] = value
                else:
                    plain = value.item() if isinstance(value, np.generic) else value
                    meta["scalars"][f"{part}.{name}"] = plain
        self.file.write(meta, arrays)
        run.workshop.ledger.replay.clear()

    def _memories(self) -> dict[str, dict[str, Any]]:
        run = self.run
        return {
            "ledger": run.workshop.ledger.memory,
            "route": run.route.memory,
            "mutator": run.mutator.memory,
        }

    def _restore(self, snapshot: Snapshot) -> None:
        run, values = self.run, snapshot.meta["scalars"] | snapshot.arrays
        for part, memory in self._memories().items():
            memory.update(_part(values, part))
        target = _part(values, "target")
        floor = target.pop("floor")
        run.place = Place(
            Population(**_part(values, "population")),
            Target(Powers(**target), floor),
            PathEvidence(**_part(values, "evidence")),
        )
        run.stages = [Stage(**stage) for stage in snapshot.meta["stages"]]
        run.workshop.generator.bit_generator.state = snapshot.meta["generator"]
        run.workshop.cost_ratio = snapshot.meta["cost_ratio"]

    def _check_identity(self, saved: dict[str, Any]) -> None:
        for name in saved.keys() & self.identity.keys() - {"data"}:
            if saved[name] != self.identity[name]:
                raise self._refusal(f"it has {name}={saved[name]!r}, not {self.identity[name]!r}")
        if saved["data"] != self.identity["data"]:
            raise self._refusal("its data are different")

    def _check_functions(self, snapshot: Snapshot) -> None:
        """Code cannot be compared, so compare its values at a few stored points."""
        ledger, stored = self.run.workshop.ledger, self.run.place.population
        again = metropolis.place(stored.position, self.run.workshop.base)
        inside = np.isfinite(stored.log_initial)
        self._compare("prior", stored.log_prior, again.log_prior)
        self._compare(
            "initial distribution",
            stored.log_initial[inside],
            np.asarray(again.log_initial)[inside],
        )
        witnesses = {
            role: (ledger.memory[key + "position"], ledger.memory[key + "values"])
            for role in ("likelihood", "surrogate")
            if (key := f"{role}_witness_") + "position" in ledger.memory
        }
        if "likelihood" not in witnesses and snapshot.journal:
            position, values, _ = (
                np.concatenate([record[name] for record in snapshot.journal]) for name in _JOURNAL
            )
            rows = np.argsort(~np.isfinite(values), kind="stable")[:2]
            witnesses["likelihood"] = (position[rows], values[rows])
        for role, (position, values) in witnesses.items():
            evaluator = getattr(ledger, f"{role}_evaluator")
            self._compare(role, values, evaluator(position).sum(axis=1))

    def _compare(self, name: str, saved: Any, now: Any) -> None:
        saved, now = np.asarray(saved), np.asarray(now)
        differs = ~np.isclose(now, saved, rtol=1e-11, atol=1e-9, equal_nan=True)
        if differs.any():
            raise self._refusal(
                f"at a stored point its {name} was {saved[differs][0]:.12g} and is now "
                f"{now[differs][0]:.12g}, so the model or its data changed, or the function is "
                "random"
            )

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.file.path} is from a different run: {reason}. It was left as it "
            "is. Undo the change to resume it, or give another path to start afresh."
        )


_JOURNAL = ("position", "values", "failed")


def _part(values: Mapping[str, Any], part: str) -> dict[str, Any]:
    prefix = part + "."
    return {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}


def _digest(data: Any) -> str:
    """A hash of the numbers and text in the data. Other objects show in the likelihood's values."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, str | int | float) or hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            if not array.dtype.hasobject:
                digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
