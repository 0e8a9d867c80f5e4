"""Choosing what is emulated, and from what.

A forward model's outputs are emulated if they are smooth, and otherwise the scalar. A cheap model
that is too dear for the explorers is corrected, and then stands in for most evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.find.leads import Leads
from smcdar_jax.auto.guide import Guide, log_target
from smcdar_jax.auto.output_guide import OutputFit, OutputState, OutputTeacher
from smcdar_jax.auto.training import Lesson, by_relevance, num_corrected
from smcdar_jax.core.particles import concatenated
from smcdar_jax.core.weights import effective_share
from smcdar_jax.emulation.emulator import Emulator
from smcdar_jax.emulation.fitting import FitRequest, Fitted, fit_emulator, passing_through
from smcdar_jax.emulation.ladder import TrainingSet, depth_weights
from smcdar_jax.emulation.ridge import bounded_loss
from smcdar_jax.evaluation.account import find_rows

# The error, in log density, up to which a simpler emulator will do.
_PATH_TOLERANCE, _FINAL_TOLERANCE = 0.2, 0.06
_STAND_IN_TOLERANCE = 0.4  # the same, up to which a corrected cheap model is believed
GOOD_FORESIGHT = 0.85  # the effective share of foreseen weights that needs no test, and no rival
_RETRY = 1.3  # what did not help is tried again once the evaluations have grown this much

StandIn = Callable[[np.ndarray], np.ndarray]  # from positions to a corrected cheap log-likelihood


@dataclass
class TeacherState:
    tuning: np.ndarray | None = None  # of the scalar's kernel
    outputs: OutputState = field(default_factory=OutputState)
    takes_surrogate_on_trust: bool = False
    follows_ridge: bool = False  # then a network emulates a forward model's outputs
    # The numbers of evaluations until which these are left out.
    retry_outputs_at: int = 0
    retry_cheap_model_at: int = 0
    rough_temperature: float = 0.0  # at which outputs were left out; each stage tries them again


class Taught(NamedTuple):
    guide: Guide
    foreseen: np.ndarray | None = None  # log(target / guide), as it may be at draws of the guide
    stand_in: StandIn | None = None


class _ScalarFit(NamedTuple):
    position: np.ndarray
    depth: np.ndarray
    fitted: Fitted

    def loss(self, at: np.ndarray | None = None) -> float:
        """Of held-out errors, at those of the points that it has errors for."""
        rows = np.arange(len(self.depth)) if at is None else find_rows(self.position, at)
        rows = rows[(rows >= 0) & (self.fitted.errors[rows] != 0)]
        weights = depth_weights(self.depth[rows]) ** 2 + 1e-100
        return bounded_loss(self.fitted.errors[rows], weights) if len(rows) else np.inf


class Teacher:
    def __init__(
        self, runner: ChainRunner, state: TeacherState, leads: Leads, latest: Emulator | None
    ) -> None:
        self.runner, self.ledger = runner, runner.context.ledger
        self.state, self.leads, self._latest = state, leads, latest

    def teach(self, lesson: Lesson, headroom: float) -> Taught:
        runner, state = self.runner, self.state
        if state.takes_surrogate_on_trust:
            emulator = passing_through(runner.blank_emulator(), lesson.modes[0])
            return Taught(Guide(lesson.powers, lesson.mixture, emulator), np.zeros(1))
        if runner.forward is not None and runner.forward.account.runs is not None:
            return self._forward(
                OutputTeacher(runner, runner.forward, state.outputs, lesson), headroom
            )
        stand_in = None
        if runner.has_surrogate and not runner.is_direct and self._may_try_cheap_model:
            lesson, stand_in = self._with_surrogate_standing_in(lesson, headroom)
        fit = self._scalar(lesson, headroom, runner.has_surrogate and runner.is_direct)
        return Taught(self._adopted(lesson, fit), None, stand_in)

    @property
    def _may_try_cheap_model(self) -> bool:
        return self.ledger.num_full >= self.state.retry_cheap_model_at

    @property
    def _retry_at(self) -> int:
        return int(_RETRY * self.ledger.num_full)

    def _forward(self, outputs: OutputTeacher, headroom: float) -> Taught:
        """The candidate with the least held-out error. The first that is good enough ends it."""
        ledger, lesson, correction, stand_in = outputs.ledger, outputs.lesson, None, None
        if ledger.coarse and self._may_try_cheap_model:
            correction = outputs.fit_coarse_error(_STAND_IN_TOLERANCE)
            self.state.retry_cheap_model_at = self._retry_at if correction is None else 0
        runs = outputs.real_runs()
        if correction is not None:
            if self.runner.is_direct:
                return Taught(outputs.guide(correction))
            corrected, stand_in = (
                outputs.corrected_runs(correction),
                _coarse_stand_in(outputs, correction),
            )
            lesson = lesson.with_values(self.runner, corrected.position, corrected.values)
            runs = concatenated(runs, corrected)
        best, foreseen, state = None, None, self.state
        if state.follows_ridge:
            return Taught(outputs.guide_by(outputs.fit_network(runs)), None, stand_in)
        is_new_stage = lesson.powers.likelihood != state.rough_temperature
        if is_new_stage or ledger.num_full >= state.retry_outputs_at:
            best = outputs.fit(runs, _PATH_TOLERANCE)
        if best is not None and stand_in is None:
            foreseen = outputs.foresee(best)
        is_good = foreseen is not None and effective_share(foreseen) >= GOOD_FORESIGHT
        if best is None or not (is_good or best.loss <= _PATH_TOLERANCE):
            scalar = self._scalar(lesson, headroom, False)
            if best is None or scalar.loss(best.judged) < best.loss:
                if best is not None:
                    state.retry_outputs_at = self._retry_at
                    state.rough_temperature = lesson.powers.likelihood
                return Taught(self._adopted(lesson, scalar), None, stand_in)
        return Taught(outputs.guide(best), foreseen, stand_in)

    def _with_surrogate_standing_in(
        self, lesson: Lesson, headroom: float
    ) -> tuple[Lesson, StandIn | None]:
        runner, ledger, powers = self.runner, self.ledger, lesson.powers
        fit = self._scalar(lesson, headroom, True, num_corrected(runner.context.cost_ratio))
        if not fit.fitted.emulator.uses_surrogate or fit.loss() > _STAND_IN_TOLERANCE:
            self.state.retry_cheap_model_at = self._retry_at
            return lesson, None
        corrected = Guide(powers, lesson.mixture, fit.fitted.emulator)

        def stand_in(position: np.ndarray) -> np.ndarray:
            points = runner.score_given(corrected, position, ledger.components_once(position))
            with np.errstate(invalid="ignore"):
                values = (points.log_guide - log_target(points, powers, 0.0)) / powers.likelihood
            return np.where(np.isfinite(values), values, -np.inf)

        assert ledger.account.surrogate_history is not None
        sites = ledger.account.surrogate_history.position
        if len(sites := sites[find_rows(ledger.history(sites.shape[1]).position, sites) < 0]):
            values = stand_in(sites)
            lesson = lesson.with_values(
                runner, sites[np.isfinite(values)], values[np.isfinite(values)]
            )
        return lesson, stand_in

    def _scalar(
        self, lesson: Lesson, headroom: float, with_surrogate: bool, most: int | None = None
    ) -> _ScalarFit:
        runner, known, temperature = self.runner, lesson.known, lesson.powers.likelihood
        rows = by_relevance(known, lesson.log_mixture, runner.context.generator)[:most]
        position, depth, components = (
            known.points.position[rows],
            known.depth[rows],
            np.zeros((1, 1)),
        )
        if with_surrogate:
            run = self.ledger.components if runner.is_direct else self.ledger.components_once
            components = temperature * run(position)
        blank, tolerance = (
            runner.blank_emulator(),
            _FINAL_TOLERANCE if temperature == 1 else _PATH_TOLERANCE,
        )
        tolerance = float(np.hypot(tolerance, temperature * self.ledger.noise))
        components = np.broadcast_to(components, (len(rows), blank.num_components))
        examples = TrainingSet(position, temperature * known.values[rows], components, depth)
        request = FitRequest(tolerance, headroom, self.state.tuning, self._latest)
        fitted = fit_emulator(blank, examples, lesson.modes, request)
        if most is None:
            self.state.tuning, self._latest = fitted.tuning, fitted.emulator
        return _ScalarFit(position, depth, fitted)

    def _adopted(self, lesson: Lesson, fit: _ScalarFit) -> Guide:
        is_notable = fit.fitted.errors > lesson.powers.likelihood
        self.leads.note(fit.position, np.where(is_notable, fit.fitted.scores, 0))
        return Guide(lesson.powers, lesson.mixture, fit.fitted.emulator)


def _coarse_stand_in(outputs: OutputTeacher, correction: OutputFit) -> StandIn:
    ledger, ratio = outputs.ledger, outputs.runner.context.cost_ratio

    def stand_in(position: np.ndarray) -> np.ndarray:
        # The finer levels get their share too, in inverse proportion to their cost.
        for level in range(1, correction.level + 1):
            stride = round(ratio ** ((correction.level - level) / len(ledger.coarse)))
            ledger.run_coarse(level, position[::stride])
        runs = outputs.runs_of(correction.level)
        rows = find_rows(runs.position[:, ledger.inputs], position[:, ledger.inputs])
        return outputs.misfit(position, correction.corrected(position, runs.codes[rows]))

    return stand_in
