"""Real particles whose steps come from the proposal, which goes on learning beside them."""

import math
from dataclasses import dataclass

import numpy as np

from smcdar_jax.auto.confirm.witnesses import MAX_LOST, search_beyond, share_unlearnt
from smcdar_jax.auto.explore.effort import MEASURE, PROPOSE, Effort
from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Proposal, log_target
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.move.mover import Mover, MoveState, Tally
from smcdar_jax.auto.move.steps import Tuning, step
from smcdar_jax.auto.move.sweep import sweep
from smcdar_jax.auto.plan import KEPT_SWEEPS
from smcdar_jax.core.evidence import Estimate, PathEvidence, bridge, importance
from smcdar_jax.core.lineage import founders
from smcdar_jax.core.particles import Population, Powers, Target, concatenated
from smcdar_jax.core.weights import draw_rows, normalised
from smcdar_jax.kernels.stage import Place

_FILLING_STEPS = 20  # at the most, in a sweep that ignores the proposal
_REFIT_EVALUATIONS = 800  # at the least, between two fits of the proposal
# Evaluations in which a fit must get rid of a false peak. The steps give it examples enough.
_FIT_ALLOWANCE, _LAST_FIT_ALLOWANCE = 150, 600
_LEAST_DRAWS = 1000  # for the evidence


def first_particles(learner: Learner, proposal: Proposal, chains: np.ndarray, size: int) -> Place:
    """At the proposal's temperature, by importance sampling."""
    explorer = learner.explorer
    draws = Draws(explorer, proposal, explorer.explore(proposal, MEASURE, chains), MEASURE)
    points = draws.take(size)
    log_weights, values = learner.weigh(proposal, points)
    rows = draw_rows(normalised(log_weights), size, learner.context.generator)
    log_mass, error = draws.log_mass.times(importance(log_weights))
    return Place(
        points.rows(rows).as_particles(values[rows]),
        Target(proposal.powers, 0.0),
        PathEvidence(log_mass, founders(size)[rows], 1 / size, error**2),
    )


@dataclass
class _NoFalsePeak:
    """The goal of a proposal that serves particles. A poor one only slows them."""

    powers: Powers
    effort: Effort

    def is_met(self, trial: Trial) -> bool:
        return not trial.weights.shows_false_peak


class EmulatorMover(Mover):
    def __init__(self, learner: Learner, state: MoveState, tuning: Tuning, advice: str) -> None:
        super().__init__(learner.context, learner.plan, state, advice)
        self.learner, self.tuning, self.uses_proposal = learner, tuning, True
        self.fitted_at = self.began_at = self.context.ledger.num_full

    @property
    def _size(self) -> int:
        return self.plan.working_size

    def _begin(self, start: Population, parents: np.ndarray) -> None:
        self._refit(start, PROPOSE)
        self._finds_new_optimum(start)

    def _offer(self, population: Population) -> tuple[Population, Tally]:
        unlearnt = self.context.ledger.num_full - self.fitted_at
        is_due = unlearnt >= max(_REFIT_EVALUATIONS, (self.fitted_at - self.began_at) / 2)
        if is_due and self.uses_proposal:
            self._refit(concatenated(population, *self.kept[1:]), PROPOSE)
        return step(self.draws, self.tuning, population, self.uses_proposal)

    def _settle(self) -> bool:
        """Where the proposal lacks mass, only steps that ignore it get in."""
        before, wanted, self.uses_proposal = math.inf, self.context.method.moved_share, False
        while MAX_LOST < self.lost < before and self._has_room:
            before = self.lost
            self.kept = [sweep(self._step, self._watched, self.kept[-1], wanted, _FILLING_STEPS)[0]]
            self._finds_new_optimum(self.kept[0])
        self.uses_proposal = True
        return super()._settle()

    def _finds_new_optimum(self, particles: Population) -> bool:
        """By probes and climbs. The next proposal takes in whatever it finds."""
        proposal, heights = self.draws.proposal, self._heights(particles)
        points = self.learner.runner.score(proposal, np.asarray(particles.position))
        probed, is_found = search_beyond(self.learner, points, heights)
        self.lost = share_unlearnt(self.learner, probed, proposal, heights - points.log_proposal)
        if is_found:
            self.state.path_is_whole = False
            self._refit(particles, PROPOSE)
        return is_found

    def _evidence(self, before: Place) -> Estimate:
        """A bridge between the particles and new draws of an emulator that has not seen them."""
        particles = self._pooled
        self._refit(particles, MEASURE)
        proposal, position = self.draws.proposal, np.asarray(particles.position)
        count = int(min(max(self.context.num_particles, _LEAST_DRAWS), self.plan.remaining))
        forward = self.learner.weigh(proposal, self.draws.take(count))[0]
        log_proposal = self.learner.runner.score(proposal, position).log_proposal
        families = np.tile(self.families, KEPT_SWEEPS)
        ratio = bridge(forward, self._heights(particles) - log_proposal, families)
        return self.draws.log_mass.times(ratio)

    def _watched(self, particles: Population) -> np.ndarray:
        return np.column_stack([particles.position, self._heights(particles)])

    def _shape(self) -> tuple[float, int]:
        proposal = self.draws.proposal
        num_modes = int(np.count_nonzero(proposal.mixture.weights))
        return self.learner.explorer.step_size(proposal), num_modes

    def _refit(self, particles: Population, effort: Effort) -> None:
        goal = _NoFalsePeak(self.powers, effort)
        allowance = _LAST_FIT_ALLOWANCE if effort == MEASURE else _FIT_ALLOWANCE
        self.draws = learn(self.learner, goal, allowance, particles)[0].fit.draws
        self.fitted_at = self.context.ledger.num_full

    def _heights(self, particles: Population) -> np.ndarray:
        return log_target(particles, self.powers, particles.log_likelihood)
