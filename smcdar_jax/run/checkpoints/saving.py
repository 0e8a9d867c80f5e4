"""Resuming a run from its checkpoint.

A checkpoint is the state between two stages, plus a journal of the full evaluations made since.
A stage depends on nothing else, so a resumed run repeats it exactly, with the journal's values in
place of the likelihood. What a stage does not ask for again is still counted and learnt from.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax.tree_util import Partial

from smcdar_jax.auto.route import AutoRoute
from smcdar_jax.auto.state import STATE_VERSION
from smcdar_jax.errors import CheckpointError, LikelihoodError
from smcdar_jax.evaluation.account import Account, find_rows
from smcdar_jax.evaluation.replay import Replay
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.stage import Place
from smcdar_jax.modelling.model import Model
from smcdar_jax.results.records import Stage
from smcdar_jax.results.result import Result
from smcdar_jax.run.checkpoints import format_1
from smcdar_jax.run.checkpoints.evaluations import (
    GRADIENT_JOURNAL,
    journal_values,
    stored_result,
)
from smcdar_jax.run.checkpoints.file import CheckpointFile, Snapshot
from smcdar_jax.run.checkpoints.recorder import Recorder, machine
from smcdar_jax.run.checkpoints.state_fields import rebuild
from smcdar_jax.run.stage_loop import Run

_REPEATS, _SPREADS = 8, 10.0  # calls of a random function, and the sds by which it may differ
_SOLVER_DRIFT = 1e-5  # of a value, on another CPU, where an adaptive solver may take other steps


class Checkpoint(Recorder):
    def __init__(
        self, file: CheckpointFile, model: Model, run: Run, settings: dict[str, Any]
    ) -> None:
        super().__init__(file, model, run, settings)
        self.file = file
        self._is_elsewhere = False  # whether another kind of CPU, or another release, wrote it

    def resume(self, has_diverged: bool = False) -> Result | None:
        """Restore the run from the file, if there is one. Returns the result if that is the end.

        If a stage `has_diverged` from its journal, it begins again, and learns from the journal.
        """
        run, snapshot = self.run, self.file.read()
        if snapshot is None:
            return None
        self._check_identity(snapshot.meta["identity"])
        self._restore(snapshot)
        journal = journal_values(snapshot)
        self._is_elsewhere = snapshot.meta.get("machine") != machine()
        if not has_diverged:
            self._check_functions(journal)
        snapshot = self._with_told_runs(snapshot)
        journal = journal_values(snapshot)
        earlier, result = snapshot.meta.get("budget"), stored_result(snapshot)
        if result is not None:
            if result.status != "emulated" or (self.budget or np.inf) <= (earlier or 0):
                diagnostics = tuple(dict.fromkeys([*result.diagnostics, *run.alerts]))
                sites = run.parameters.model.definition.observations
                return replace(Result(**vars(result)), diagnostics=diagnostics, observations=sites)
            assert isinstance(run.route, AutoRoute)
            run.route.reopen()
        ledger, particles = run.context.ledger, np.asarray(run.place.population.position)
        ledger.replay = None if journal is None else Replay(*journal, particles)
        sloped = journal_values(snapshot, GRADIENT_JOURNAL)
        if sloped is not None:
            ledger.gradient_replay = Replay(*sloped, particles)
        if isinstance(run.route, AutoRoute):
            # Another plan, or another version's, will not ask for the journal's points again.
            if has_diverged or not self._can_read_state(snapshot) or earlier != self.budget:
                ledger.absorb()
                if not self._can_read_state(snapshot):
                    run.route.start_from_evaluations()
                if not has_diverged:
                    run.route.check_budget()
                self.save()
            for replay in filter(None, (ledger.replay, ledger.gradient_replay)):
                replay.must_be_followed = True
        self.is_begun = True
        return None

    def _with_told_runs(self, snapshot: Snapshot) -> Snapshot:
        """A study's last round joins the journal, so it counts even if the run goes elsewhere."""
        ledger, journal = self.run.context.ledger, journal_values(snapshot)
        batches = [entry["batch"] for entry in snapshot.journal if "batch" in entry]
        if ledger.absences is None or not batches:
            return snapshot
        told = batches[-1][ledger.absences.has_come(batches[-1]) & ledger.is_known(batches[-1])]
        told = told if journal is None else told[find_rows(journal[0], told) < 0]
        if not len(told):
            return snapshot
        ledger.likelihood_evaluator(told, lambda rows, *found: self._append(told[rows], *found))
        return self.file.read() or snapshot

    def _restore(self, snapshot: Snapshot) -> None:
        run, table = self.run, snapshot.meta["scalars"] | snapshot.arrays
        if snapshot.version == 1:
            format_1.restore(run, snapshot, self.model.space)
        else:
            run.place, run.alerts = rebuild(Place, table, "place"), snapshot.meta["alerts"]
            run.context.ledger.account = rebuild(Account, table, "account")
            if self._can_read_state(snapshot):
                run.route.state = rebuild(type(run.route.state), table, "route")
            run.context.base = run.context.base._replace(seams=table.get("seams"))
        run.stages = [Stage(**stage) for stage in snapshot.meta["stages"]]
        run.context.generator.bit_generator.state = snapshot.meta["generator"]
        run.context.cost_ratio = snapshot.meta["cost_ratio"]

    def _can_read_state(self, snapshot: Snapshot) -> bool:
        is_current = snapshot.meta.get("auto_state_version") == STATE_VERSION
        return is_current or not isinstance(self.run.route, AutoRoute)

    def _check_identity(self, saved: dict[str, Any]) -> None:
        for name in saved.keys() & self.identity.keys() - {"data"}:
            if saved[name] != self.identity[name]:
                raise self._refusal(f"it has {name}={saved[name]!r}, not {self.identity[name]!r}")
        if saved["data"] != self.identity["data"]:
            raise self._refusal("its data are different")

    def _check_functions(self, journal: tuple[np.ndarray, ...] | None) -> None:
        """Code cannot be compared, so compare its values at a few stored points."""
        ledger, stored = self.run.context.ledger, self.run.place.population
        again = metropolis.place_on_host(stored.position, self.run.context.base)
        inside = np.isfinite(stored.log_initial)
        log_mass = self.model.space.log_mass
        if log_mass and not _differs(stored.log_prior, again.log_prior + log_mass).any():
            self._keep_unnormalised(log_mass)
        else:
            self._compare("prior", stored.log_prior, again.log_prior)
        if self.run.context.method.initial is not None:
            now = np.asarray(again.log_initial)[inside]
            self._compare("initial distribution", stored.log_initial[inside], now)
        for role in ("likelihood", "surrogate"):
            witness = getattr(ledger.account, role).witness
            if witness is not None:
                self._compare_calls(
                    role, witness.values, partial(ledger.recomputed, role, witness.position)
                )
        if ledger.account.likelihood.witness is None and journal is not None:
            position, values, _ = journal
            rows = np.argsort(~np.isfinite(values).all(axis=1), kind="stable")[:2]
            self._compare_calls(
                "output" if self.identity["a forward model"] else "likelihood",
                values[rows],
                partial(ledger.likelihood_evaluator, position[rows]),
            )

    def _keep_unnormalised(self, log_mass: float) -> None:
        """An earlier release took the density as it was given, and its run must go on with that."""
        context = self.run.context
        context.base = context.base._replace(
            log_prior=Partial(_shifted, context.base.log_prior, log_mass)
        )
        message = (
            f"The checkpoint {self.file.path} is from a version that did not normalise this prior, "
            f"so the log evidence may be off by {log_mass:+.3g}. The samples are not affected. For "
            "the evidence, start a new run, and pass this file as reuse=."
        )
        if message not in self.run.alerts:
            context.alert(message)

    def _compare_calls(self, name: str, saved: np.ndarray, call: Callable[[], np.ndarray]) -> None:
        """A random function may differ from its saved values by as much as from itself."""
        now, slack = call(), _SOLVER_DRIFT * self._is_elsewhere * (1 + abs(saved).clip(max=1e300))
        failure = self.run.context.ledger.likelihood_evaluator.first_failure
        if failure and np.isfinite(saved).all():
            raise LikelihoodError(
                f"The checkpoint {self.file.path} is sound, but the model failed at a point "
                f"where it had a value before. Mend that, and run again. {failure}"
            )
        if 1 < now.shape[-1] != saved.shape[-1] > 1:
            raise self._refusal(f"its {name} returned another number of values")
        if _differs(saved, now, slack).any() and not np.array_equal(
            again := call(), now, equal_nan=True
        ):
            repeats = np.array([now, again, *(call() for _ in range(_REPEATS - 2))])
            with np.errstate(invalid="ignore"):
                now, slack = repeats.mean(axis=0), slack + _SPREADS * repeats.std(axis=0, ddof=1)
        saved, now = np.broadcast_arrays(saved, now)
        self._compare(name, saved, now, slack)

    def _compare(self, name: str, saved: Any, now: Any, slack: Any = 0.0) -> None:
        saved, now = np.asarray(saved), np.asarray(now)
        differs = _differs(saved, now, slack)
        if differs.any():
            raise self._refusal(
                f"at a stored point its {name} was {saved[differs][0]:.12g} and is now "
                f"{now[differs][0]:.12g}, so the model or its data changed"
            )

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.file.path} is from a different run: {reason}. It was left as it "
            "is. Undo the change to resume it, or give another path to start afresh."
        )


def _shifted(log_density: Any, shift: Any, position: Any) -> Any:
    return log_density(position) + shift


def _differs(saved: Any, now: Any, slack: Any = 0.0) -> np.ndarray:
    return ~np.isclose(now, saved, rtol=1e-11, atol=1e-9 + np.nan_to_num(slack), equal_nan=True)


def stored_seed(path: Path) -> int | None:
    """The seed of the run in a checkpoint, if there is one."""
    snapshot = CheckpointFile(path).read()
    return None if snapshot is None else snapshot.meta["identity"]["seed"]
