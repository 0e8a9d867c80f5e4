"""One stage of real particles: reweight, resample and sweep.

At the posterior sweeps go on until the particles have settled, and the last few make the sample.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.confirm.look import MAX_LOST, Look, look
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.auto.explore.effort import MEASURE, PROPOSE, Effort
from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Proposal, log_target
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.move.drift import has_drifted
from smcdar_jax.auto.move.steps import Tally, Tuning, step
from smcdar_jax.auto.move.sweep import sweep
from smcdar_jax.auto.plan import KEPT_SWEEPS
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, PathEvidence, bridge, importance
from smcdar_jax.core.particles import (
    POSTERIOR,
    Population,
    Powers,
    Target,
    concatenated,
    first_copies,
    take,
)
from smcdar_jax.core.weights import draw_rows, normalised
from smcdar_jax.kernels.selection import Particles
from smcdar_jax.kernels.stage import Moves, Place, Step, Stuck, arrival, next_target

_MOST_STEPS = 5  # there, in units of `max_cycles`
_FILLING_STEPS = 20  # at the most, in a sweep that ignores the proposal
_REFIT_EVALUATIONS = 800  # at the least, between two fits of the proposal
# Evaluations in which a fit must get rid of a false peak. The steps give it examples enough.
_FIT_ALLOWANCE, _LAST_FIT_ALLOWANCE = 150, 600
_STUCK_STEPS, _LEAST_PROGRESS = 12, 0.02  # so many steps must add up to this much of a move
_LEAST_MOVED = 0.75  # of the share that was asked for
_LEAST_DRAWS = 1000  # for the evidence


@dataclass
class MoveState:
    tuning: Tuning = field(default_factory=Tuning)
    path_is_whole: bool = True  # false once mass has turned up that the path did not count
    has_warned: bool = False


def first_particles(learner: Learner, proposal: Proposal, size: int) -> Place:
    """At the proposal's temperature, by importance sampling."""
    draws = Draws(learner.explorer, proposal, learner.explorer.explore(proposal, PROPOSE), PROPOSE)
    points = draws.take(size)
    log_weights, values = learner.weigh(proposal, points)
    rows = draw_rows(normalised(log_weights), size, learner.context.generator)
    log_mass, error = draws.log_mass.times(importance(log_weights))
    return Place(
        points.rows(rows).as_particles(values[rows]),
        Target(proposal.powers, 0.0),
        PathEvidence(log_mass, rows, 1 / size, error**2),
    )


@dataclass
class _NoFalsePeak:
    """The goal of a proposal that serves particles. A poor one only slows them."""

    powers: Powers
    effort: Effort

    def is_met(self, trial: Trial) -> bool:
        return not trial.weights.shows_false_peak


class Mover:
    """For one stage. `advice` is what to tell the user if the particles hardly move."""

    def __init__(self, learner: Learner, state: MoveState, advice: str) -> None:
        self.learner, self.context, self.plan = learner, learner.context, learner.plan
        self.state, self.advice = state, advice
        self.tallies: list[Tally] = []
        self.kept: list[Population] = []  # at the start, and after each of the latest sweeps
        self.fitted_at = self.began_at = self.context.ledger.num_full

    def advance(self, place: Place) -> tuple[Step | None, Ending | None]:
        """There is no step if the budget ran short, and an ending only at the posterior."""
        context, leg = self.context, self.context.leg(place, POSTERIOR)
        selection = context.select(place, leg, self.plan.working_size)
        weighing = jax.device_get(selection.weighing).unpack()
        self.powers = next_target(leg, weighing).powers
        if is_last := self.powers == POSTERIOR:
            size = max(self.plan.working_size, math.ceil(context.num_particles / KEPT_SWEEPS))
            selection = context.select(place, leg, size)
            weighing = jax.device_get(selection.weighing).unpack()
        start, ancestors = jax.device_get((selection.population, selection.ancestors))
        self.kept, self.families = [start], first_copies(start.position)[1]
        self._refit(start, PROPOSE)
        self._look(start)
        is_settled = is_last and self._settle()
        if not is_last:
            self._sweep()
            self.state.path_is_whole &= not self._is_drifting
        if not (self._has_room or is_settled):
            return None, None
        particles, weighed = Particles(self.kept[-1], ancestors), len(place.population.position)
        arrived = arrival(place.holding(particles), leg, weighing, weighed)
        if not is_last:
            return Step(arrived, weighing.ess, self._moves()), None
        evidence, path = self._evidence(), arrived.evidence.estimate()
        ending = doubts.ending_of_particles(
            evidence, path, self.state.path_is_whole, is_settled, self.lost
        )
        return Step(self._sample(arrived), weighing.ess, self._moves()), ending

    def _fill_tails(self) -> None:
        """Where the proposal lacks mass, only steps that ignore it get in."""
        before, plain_step = math.inf, partial(self._step, uses_proposal=False)
        while MAX_LOST < self.lost < before and self._has_room:
            before, wanted = self.lost, self.context.method.moved_share
            swept = sweep(plain_step, self.kept[-1], self._new_travel(), wanted, _FILLING_STEPS)
            self.kept = [swept]
            self._look(swept)

    def _settle(self) -> bool:
        """Sweep until the kept sweeps show no drift and a look finds no new optimum, if ever."""
        self._fill_tails()
        while self._has_room:
            self._sweep()
            if len(self.kept) <= KEPT_SWEEPS:
                continue
            is_drifting = self._is_drifting
            self.state.path_is_whole &= not is_drifting
            if not (is_drifting or self._look(self._pooled).has_new_optimum):
                return True
            if len(self.tallies) >= _MOST_STEPS * self.context.method.max_cycles:
                break
            if not is_drifting:  # the kept sweeps lack the new optimum
                self.kept = self.kept[-1:]
        return False

    def _sweep(self) -> None:
        method, travel = self.context.method, self._new_travel()
        swept = sweep(self._step, self.kept[-1], travel, method.moved_share, method.max_cycles)
        self.kept, self.moved = [*self.kept[-KEPT_SWEEPS:], swept], travel.mean
        is_short = self.moved < _LEAST_MOVED * method.moved_share
        if is_short and self._has_room and not self.state.has_warned:
            self.state.has_warned = True
            self.context.alert(
                f"Particles did not move: only {self.moved:.0%} did at temperature "
                f"{self.powers.likelihood:.3g}, so the samples may be far from the posterior. "
                + self.advice
            )

    def _step(
        self, population: Population, travel: Travel, uses_proposal: bool = True
    ) -> Population | None:
        if not self._has_room:
            return None
        ledger = self.context.ledger
        unlearnt = ledger.num_full - self.fitted_at
        if uses_proposal and unlearnt >= max(
            _REFIT_EVALUATIONS, (self.fitted_at - self.began_at) / 2
        ):
            self._refit(concatenated(population, *self.kept[1:]), PROPOSE)
        population, tally = step(self.draws, self.state.tuning, population, travel, uses_proposal)
        ledger.retain(np.vstack([each.position for each in (population, *self.kept[1:])]))
        self.tallies.append(tally)
        self._stop_if_stuck()
        return population

    def _new_travel(self) -> Travel:
        return Travel(np.asarray(self.kept[-1].position), self.draws.proposal.mixture)

    @property
    def _has_room(self) -> bool:
        return self.plan.room_to_move >= len(self.families)

    def _refit(self, particles: Population, effort: Effort) -> None:
        goal = _NoFalsePeak(self.powers, effort)
        allowance = _LAST_FIT_ALLOWANCE if effort == MEASURE else _FIT_ALLOWANCE
        self.draws = learn(self.learner, goal, allowance, particles)[0].fit.draws
        self.fitted_at = self.context.ledger.num_full

    def _look(self, particles: Population) -> Look:
        """The next proposal takes in whatever it finds."""
        proposal, heights = self.draws.proposal, self._heights(particles)
        points = self.learner.runner.score(proposal, np.asarray(particles.position))
        found = look(self.learner, points, heights, heights - points.log_proposal)
        self.lost = found.lost  # the share of the mass that the last look put beyond the particles
        if found.has_new_optimum:
            self.state.path_is_whole = False
            self._refit(particles, PROPOSE)
        return found

    def _evidence(self) -> Estimate:
        """A bridge between the particles and new draws of an emulator that has not seen them."""
        self._refit(particles := self._pooled, MEASURE)
        proposal, position = self.draws.proposal, np.asarray(particles.position)
        count = int(min(max(self.context.num_particles, _LEAST_DRAWS), self.plan.remaining))
        forward = self.learner.weigh(proposal, self.draws.take(count))[0]
        log_proposal = self.learner.runner.score(proposal, position).log_proposal
        families = np.tile(self.families, KEPT_SWEEPS)
        ratio = bridge(forward, self._heights(particles) - log_proposal, families)
        return self.draws.log_mass.times(ratio)

    def _sample(self, arrived: Place) -> Place:
        pooled, count = self._pooled, self.context.num_particles
        position, ancestors = np.asarray(pooled.position), np.asarray(arrived.evidence.ancestors)
        rows = balanced_rows(position, np.ones(len(position)), count, self.context.generator)
        return arrived.holding(Particles(take(pooled, rows), ancestors[rows % len(ancestors)]))

    @property
    def _pooled(self) -> Population:
        return concatenated(*self.kept[1:])

    @property
    def _is_drifting(self) -> bool:
        first, last = (
            np.column_stack([each.position, self._heights(each)])
            for each in (self.kept[0], self.kept[-1])
        )
        return has_drifted(first, last, self.families)

    def _heights(self, particles: Population) -> np.ndarray:
        return log_target(particles, self.powers, particles.log_likelihood)

    def _moves(self) -> Moves:
        proposed, passed, accepted, _ = np.sum(self.tallies, axis=0).tolist()
        return Moves(
            step_size=self.learner.explorer.step_size(self.draws.proposal),
            num_cycles=len(self.tallies),
            screen_acceptance=passed / proposed,
            second_acceptance=accepted / max(passed, 1),
            acceptance=accepted / proposed,
            moved=self.moved,
            num_modes=int(np.count_nonzero(self.draws.proposal.mixture.weights)),
        )

    def _stop_if_stuck(self) -> None:
        """By now the steps have shrunk and the kinds have shifted, so no tactic is left."""
        latest = self.tallies[-_STUCK_STEPS:]
        progress = sum(each.progress / each.proposed for each in latest)
        if len(latest) == _STUCK_STEPS and progress < _LEAST_PROGRESS:
            raise Stuck(
                f"The particles are stuck at temperature {self.powers.likelihood:.3g}: no kind of "
                f"move took them anywhere in {_STUCK_STEPS} rounds, so the run stopped. If the "
                f"log-likelihood is random or has jumps, seed or smooth it. {self.advice}"
            )
