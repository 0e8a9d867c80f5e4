"""Choosing what is emulated: a forward model's outputs if they are smooth, or else the scalar."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import Guide
from smcdar_jax.auto.leads import Leads
from smcdar_jax.auto.output_guide import OutputGuide, OutputState, OutputTeacher
from smcdar_jax.auto.training import Known, Lesson, by_relevance, cheap_sites
from smcdar_jax.emulation.emulator import Emulator
from smcdar_jax.emulation.fitting import Fitted, Request, fit_emulator
from smcdar_jax.emulation.ladder import TrainingSet, depth_weights
from smcdar_jax.emulation.ridge import bounded_loss
from smcdar_jax.evaluation.account import find_rows
from smcdar_jax.evaluation.forward_ledger import ForwardLedger

# The error, in log density, up to which a quadratic will do.
_PATH_TOLERANCE, _FINAL_TOLERANCE = 0.2, 0.06
_RETRY = 1.2  # outputs that were too rough are tried again once evaluations have grown this much


@dataclass
class TeacherState:
    tuning: np.ndarray | None = None  # of the scalar's kernel
    outputs: OutputState = field(default_factory=OutputState)
    retry_surrogate_at: int = 0  # the number of evaluations until which a dear one is dropped


class Taught(NamedTuple):
    guide: Guide
    foreseen: np.ndarray | None = None  # log(target / guide), as it may be at draws of the guide


class Teacher:
    def __init__(
        self, runner: ChainRunner, state: TeacherState, leads: Leads, latest: Emulator | None
    ) -> None:
        self.runner, self.ledger = runner, runner.workshop.ledger
        self.state, self.leads, self._latest = state, leads, latest

    def teach(self, lesson: Lesson, headroom: float) -> Taught:
        """The candidate with the least held-out error. The first that is good enough ends it."""
        tolerance = _FINAL_TOLERANCE if lesson.powers.likelihood == 1 else _PATH_TOLERANCE
        best = self._best_of_outputs(lesson, _PATH_TOLERANCE)
        if best is None or best.loss > _PATH_TOLERANCE:
            request = Request(tolerance, headroom, self.state.tuning, self._latest)
            position, fitted = self._scalar(lesson, request)
            if best is None or _loss_at(best.position, position, fitted, lesson) < best.loss:
                if best is not None:
                    self.state.outputs.retry_at = int(_RETRY * self.ledger.num_full)
                is_notable = fitted.errors > lesson.powers.likelihood
                self.leads.note(position, np.where(is_notable, fitted.scores, 0))
                return Taught(Guide(lesson.powers, lesson.mixture, fitted.emulator))
        return Taught(best.guide, best.foreseen)

    def _best_of_outputs(self, lesson: Lesson, enough: float) -> OutputGuide | None:
        ledger, state, best = self.ledger, self.state.outputs, None
        if not isinstance(ledger, ForwardLedger) or ledger.account.runs is None:
            return None
        if ledger.num_full < state.retry_at:
            return None
        for attempt in OutputTeacher(self.runner, ledger, state, lesson).attempts():
            best = attempt if best is None or attempt.loss < best.loss else best
            if best.loss <= enough:
                break
        if best is not None:
            state.takes_logs, state.tunings = best.takes_logs, best.tunings
        return best

    def _scalar(self, lesson: Lesson, request: Request) -> tuple[np.ndarray, Fitted]:
        """The points in the fit, and the fit."""
        runner, ledger = self.runner, self.ledger
        if runner.is_direct or not runner.has_surrogate:
            return self._fit(lesson, lesson.known, request, runner.has_surrogate)
        # A surrogate too dear for the explorers is corrected here, and its values learnt instead.
        if ledger.num_full < self.state.retry_surrogate_at:
            return self._fit(lesson, lesson.known, request, False)
        position, corrected = self._fit(lesson, lesson.known, request, True)
        if not corrected.emulator.uses_surrogate:
            self.state.retry_surrogate_at = 2 * ledger.num_full
            return position, corrected
        ledger.components_once(cheap_sites(runner, lesson, runner.workshop.cost_ratio))
        assert ledger.account.surrogate_history is not None
        sites, components = ledger.account.surrogate_history
        rows = find_rows(ledger.history(sites.shape[1]).position, sites) < 0
        guide = Guide(lesson.powers, lesson.mixture, corrected.emulator)
        points = runner.score_given(guide, sites[rows], components[rows])
        known = lesson.known.joined(points.rows(np.isfinite(points.log_guide)), lesson.powers)
        return self._fit(lesson, known, request, False)

    def _fit(
        self, lesson: Lesson, known: Known, request: Request, with_surrogate: bool
    ) -> tuple[np.ndarray, Fitted]:
        runner, temperature = self.runner, lesson.powers.likelihood
        rows = by_relevance(known, lesson.log_mixture, runner.workshop.generator)
        position, components = known.points.position[rows], np.zeros((len(rows), 1))
        if with_surrogate:
            run = self.ledger.components if runner.is_direct else self.ledger.components_once
            components = temperature * run(position)
        blank = runner.blank_emulator()
        components = np.broadcast_to(components, (len(rows), blank.num_components))
        examples = TrainingSet(
            position, temperature * known.values[rows], components, known.depth[rows]
        )
        fitted = fit_emulator(blank, examples, lesson.modes, request)
        self.state.tuning, self._latest = fitted.tuning, fitted.emulator
        return position, fitted


def _loss_at(judged: np.ndarray, position: np.ndarray, fitted: Fitted, lesson: Lesson) -> float:
    """The scalar's loss at the points on which the outputs were judged, as far as it used them."""
    rows = find_rows(position, judged)
    rows = rows[(rows >= 0) & (fitted.errors[rows] != 0)]
    weights = depth_weights(lesson.depth_at(position[rows])) ** 2 + 1e-100
    return bounded_loss(fitted.errors[rows], weights) if len(rows) else np.inf
