"""The route of "auto": search, learn as far as the emulator leads, then confirm or cross."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.candidate_modes import CandidateState
from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.confirm import confirm
from smcdar_jax.auto.cross import Crossing, CrossState, enlist
from smcdar_jax.auto.explore import Explorer, ExplorerState
from smcdar_jax.auto.guide import UNBOUNDED
from smcdar_jax.auto.learn import LearnState, learn
from smcdar_jax.auto.learner import Learner, LearnerState
from smcdar_jax.auto.search import Search, note_leads, search
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.core.particles import POSTERIOR, Powers, log_density, take
from smcdar_jax.kernels.stage import FIT_POINTS, Conclusion, Place, Step
from smcdar_jax.results.records import Stage

_WORKING_PARTICLES, _PER_DIMENSION = 512, 16
_PATIENCE = 4  # rounds of a working population: what a stage of crossing costs at the least
_CAUGHT_UP = 0.8  # the acceptance of its draws from which the emulator may lead again
_CLIMBING_SHARE = 0.3  # of the search's cost, for the climbs that follow it up


@dataclass
class AutoState:
    search: Search | None = None
    explorer: ExplorerState = field(default_factory=ExplorerState)
    candidates: CandidateState = field(default_factory=CandidateState)
    learner: LearnerState = field(default_factory=LearnerState)
    learn: LearnState = field(default_factory=LearnState)
    cross: CrossState | None = None  # from when real particles take over
    evidence: Estimate | None = None  # of a confirmed sample


class AutoRoute:
    def __init__(self, runner: ChainRunner, num_explorers: int) -> None:
        self.runner, self.workshop, self.num_explorers = runner, runner.workshop, num_explorers
        method, dimension, self.state = self.workshop.method, runner.space.dimension, AutoState()
        usual = min(_WORKING_PARTICLES, max(self.workshop.num_particles, _WORKING_PARTICLES // 2))
        self.working_size = method.working_particles or max(usual, _PER_DIMENSION * dimension)
        lead = method.surrogate_temperature
        self.goal = 1.0 if lead == "auto" else min(float(lead), 1.0)

    def begin(self) -> Place:
        return self.workshop.draw(self.num_explorers)

    def is_finished(self, place: Place) -> bool:
        return place.target.powers == POSTERIOR

    def adopt(self, place: Place) -> None:
        """Go on from particles that another method left on its way."""
        initial, surrogate, likelihood = place.target.powers
        if temperature := min(surrogate + likelihood, self.goal, 0.999):
            log_target = np.asarray(log_density(place.population, place.target))
            self._learner().adopt(place.population, log_target, Powers(initial, 0.0, temperature))

    def advance(self, place: Place) -> Step:
        self._move_seams(seams := self.workshop.seams_for(place))
        state, learner, place = self.state, self._learner(), place.wrapped(seams)
        is_first = state.search is None
        found = state.search = state.search or self._search(learner)
        step = self._lead(learner, found) if state.cross is None else None
        step = step or self._cross(learner, place, found)
        if is_first and state.learner.guide is not None:
            note_leads(learner, state.learner.guide, found.place.population)
        return step

    def conclude(self, place: Place, stages: Sequence[Stage]) -> Conclusion:
        state, guide, found = self.state, self.state.learner.guide, self.state.search
        assert guide is not None and found is not None
        some = take(place.population, slice(FIT_POINTS))
        scored = self.runner.score(guide._replace(envelope=UNBOUNDED), np.asarray(some.position))
        evidence, warnings = state.evidence, list[str]()
        if state.cross is not None:
            evidence, warnings = doubts.about_crossing(state.cross, place.evidence.estimate())
        if self.runner.has_surrogate:
            raw, values = (
                self.workshop.ledger.surrogate(some.position),
                np.asarray(some.log_likelihood),
            )
            warnings += doubts.about_surrogate(raw, values, found.surrogate_agrees)
        assert evidence is not None
        searched = found.size if self.workshop.method.initial is None else 0
        return Conclusion(evidence, scored.log_guide - scored.log_prior, searched, warnings)

    def _learner(self) -> Learner:
        explorer = Explorer(self.runner, self.num_explorers, self.state.explorer)
        return Learner(explorer, self.state.candidates, self.state.learner)

    def _move_seams(self, seams: np.ndarray | None) -> None:
        state = self.state
        if seams is None:
            return
        self.workshop.move_seams(seams)
        state.candidates.wrap(seams)
        state.learner.wrap(seams)
        if state.search is not None:
            state.search = state.search._replace(place=state.search.place.wrapped(seams))

    def _search(self, learner: Learner) -> Search:
        state, first = self.state, self.begin()
        found = search(self.workshop, first, self.working_size if self.goal == 0 else 0)
        position = np.asarray(first.population.position)
        state.candidates.scale = (
            np.subtract(*np.quantile(position, [0.84, 0.16], axis=0)) / 2 + 1e-100
        )
        state.learn.tested = np.asarray(found.place.population.log_likelihood)
        if state.learner.explorers is None:
            learner.adopt(
                first.population, np.asarray(first.population.log_prior), first.target.powers
            )
        return found

    def _lead(self, learner: Learner, found: Search) -> Step | None:
        """A stage in which the emulator leads. None if it can go no further."""
        state, patience = self.state, _PATIENCE * self.working_size
        assert state.learner.explorers is not None
        temperature = state.learner.explorers.powers.likelihood
        if temperature < self.goal:
            return learn(learner, state.learn, self.goal, patience)
        if temperature < 1:
            return None
        allowance = _CLIMBING_SHARE * found.size
        confirmed = confirm(learner, max(2 * patience, 8 * self.workshop.num_particles), allowance)
        if confirmed is None:
            return None
        state.evidence = confirmed.evidence
        return confirmed.step

    def _cross(self, learner: Learner, place: Place, found: Search) -> Step:
        """A stage of real particles. They start from the last guide that could be trusted."""
        state, size = self.state, self.working_size
        if state.cross is None:
            state.cross, trusted = CrossState(), state.learn.trusted
            if trusted is None:
                place = found.place
            else:
                self._move_seams(state.learn.trusted_seams)
                place = enlist(learner, trusted, size)
        advice = doubts.advice(self.workshop, self.runner.space.dimension, state.learner.guide)
        step = Crossing(learner, state.cross, advice).advance(place, size)
        population, target, _ = step.place
        if state.cross.moves.fresh_acceptance > _CAUGHT_UP and target.powers.likelihood < self.goal:
            state.cross = None
            tested, seams = np.asarray(population.log_likelihood), self.workshop.base.seams
            state.learn = LearnState(tested, state.learner.guide, seams)
        return step
