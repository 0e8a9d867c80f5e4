"""The route of "auto": find, learn as far as the emulator leads, then confirm or cross."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.confirm import confirm
from smcdar_jax.auto.cross import Crossing, CrossState, enlist
from smcdar_jax.auto.emulate import emulate, meet_likelihood
from smcdar_jax.auto.explore import Explorer, ExplorerState
from smcdar_jax.auto.find.decisions import decisions
from smcdar_jax.auto.find.finder import Finder, FindState
from smcdar_jax.auto.find.outset import Outset
from smcdar_jax.auto.find.search import Search, note_leads, search
from smcdar_jax.auto.find.starts import RankedDraws, climb_from_hints
from smcdar_jax.auto.find.surface import Extent
from smcdar_jax.auto.guide import UNBOUNDED, Guide
from smcdar_jax.auto.learn import LEAST_PASS, LearnState, learn
from smcdar_jax.auto.learner import Learner, LearnerState
from smcdar_jax.auto.output_guide import gap_filler
from smcdar_jax.auto.plan import Plan, least_budget
from smcdar_jax.core.circle import better_seams
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.core.particles import POSTERIOR, Powers, log_density, take
from smcdar_jax.errors import SettingsError
from smcdar_jax.evaluation.ledger import AllowanceSpent
from smcdar_jax.evaluation.noise import FINAL_PAIRS, STAGE_PAIRS, measure_noise
from smcdar_jax.kernels.stage import Conclusion, Place, Step
from smcdar_jax.results.records import EmulationTest, Stage

_WORKING_PARTICLES, _PER_DIMENSION = 512, 16
_PATIENCE = 4  # rounds of a working population: what a stage of crossing costs at the least
_CAUGHT_UP = 0.8  # the acceptance of its draws from which the emulator may lead again
_CLIMBING_SHARE = 0.3  # of the search's cost, for the climbs that follow it up
_TEMPERED_STARTS = 8  # of each stage's explorers
_FORWARD_PATIENCE = 600  # evaluations at one temperature, before a forward model's climbs take over
_RIDGE_PATIENCE = 2000  # evaluations for each parameter, that a network may take to learn a ridge


@dataclass
class AutoState:
    search: Search | None = None
    explorer: ExplorerState = field(default_factory=ExplorerState)
    find: FindState = field(default_factory=FindState)
    learner: LearnerState = field(default_factory=LearnerState)
    learn: LearnState = field(default_factory=LearnState)
    cross: CrossState | None = None  # from when real particles take over
    evidence: Estimate | None = None  # of a confirmed or an emulated sample
    allowance: float = 0.0  # the part of its error bar that is for bias
    emulation_test: EmulationTest | None = None
    lost: float = 0.0  # the share of the posterior that was last seen beyond an emulator
    may_cross: bool = True  # false once a crossing has had its share of the budget
    was_rough: bool = False  # whether a forward model's last guide did without its outputs
    must_search_on: bool = False  # whether the search was sized on a hope that has failed
    # "tempering" from the prior; "tempering again", once the later climbs have had their turn;
    # about to learn at the "optima"; or "onwards" from there.
    phase: str = "tempering"


class AutoRoute:
    def __init__(self, runner: ChainRunner, num_explorers: int, budget: int | None) -> None:
        self.runner, self.context, self.num_explorers = runner, runner.context, num_explorers
        method, dimension, self.state = self.context.method, runner.space.dimension, AutoState()
        self.hints: np.ndarray | None = None  # the user's points to climb from
        self.plan = Plan(self.context, dimension, budget)
        # A tight budget says that full evaluations are all that counts, unless a ratio is given.
        runner.ignores_cost = (
            self.plan.is_tight and runner.has_surrogate and method.cost_ratio is None
        )
        usual = min(_WORKING_PARTICLES, max(self.context.num_particles, _WORKING_PARTICLES // 2))
        self.working_size = method.working_particles or max(usual, _PER_DIMENSION * dimension)
        self.check_budget()

    @property
    def can_cross(self) -> bool:
        patience = _PATIENCE * self.working_size
        return self.state.may_cross and self.plan.stage_allowance >= patience

    @property
    def goal(self) -> float:
        """The temperature up to which the emulator may lead."""
        lead = self.context.method.surrogate_temperature
        is_free = lead == "auto" or not (self.can_cross or self.state.cross)
        return 1.0 if is_free else min(float(lead), 1.0)

    def begin(self) -> Place:
        return self.context.draw(self.num_explorers)

    def is_finished(self, place: Place) -> bool:
        return place.target.powers == POSTERIOR or self.state.emulation_test is not None

    def check_budget(self) -> None:
        spent, least = self.context.ledger.num_full, least_budget(self.runner.space.dimension)
        if self.plan.total < max(least, spent + self.plan.final_test):
            reason = (
                f"has had {spent:,} evaluations" if spent else f"takes {least} to start and to test"
            )
            raise SettingsError(
                f"budget={self.plan.budget} is too small: this run {reason}. Give at least "
                f"{max(least, spent + spent // 4 + 16):,}; a few hundred suit a forward model, "
                "and a few thousand a likelihood alone."
            )

    def reopen(self) -> None:
        """Go on under a larger budget. An emulator that was far off may be in the wrong place."""
        state, test = self.state, self.state.emulation_test
        if test is not None and not test.passed:
            state.learner, state.learn = LearnerState(teacher=state.learner.teacher), LearnState()
        state.evidence, state.emulation_test = None, None
        state.may_cross = state.must_search_on = True

    def adopt(self, place: Place) -> None:
        """Go on from particles that another method left on its way."""
        initial, surrogate, likelihood = place.target.powers
        if temperature := min(surrogate + likelihood, self.goal, 0.999):
            log_target = np.asarray(log_density(*jax.device_put(place[:2])))
            self._learner().adopt(place.population, log_target, Powers(initial, 0.0, temperature))

    def advance(self, place: Place) -> Step:
        self._move_seams(seams := self.context.seams_for(place))
        state, learner, place = self.state, self._learner(), place.wrapped(seams)
        ledger = self.context.ledger
        ledger.allowance = self.plan.limit
        ledger.top_up = self._spare_points if self.plan.round_size else None
        is_first = state.learner.explorers is None
        is_searching = state.search is None or state.must_search_on
        found = state.search = self._search(learner) if is_searching else state.search
        assert found is not None
        self._measure_noise(found)
        if is_first:
            self._find(learner.finder, found)
        step = None
        while step is None:
            try:
                step = self._lead(self._learner(), found) if state.cross is None else None
                step = step or self._cross(self._learner(), place, found)
            except AllowanceSpent:
                state.cross, state.may_cross, ledger.allowance = None, False, self.plan.limit
        if (guide := state.learner.guide) is not None:
            if is_searching:
                note_leads(learner, guide, found.place.population)
            # Outputs can lose one stage by chance, and the wider search would cost more than that.
            is_rough = self.runner.forward is not None and guide.outputs is None
            is_lasting = state.was_rough or (is_searching and guide.powers == POSTERIOR)
            state.must_search_on = found.was_aided and is_rough and is_lasting
            state.was_rough = is_rough
        ledger.top_up = None
        return step

    def conclude(self, place: Place, stages: Sequence[Stage]) -> Conclusion:
        state, guide, found = self.state, self.state.learner.guide, self.state.search
        assert guide is not None and found is not None
        searched = found.size if self.context.method.initial is None else 0
        if (test := state.emulation_test) is not None:
            assert state.evidence is not None
            warnings = list(doubts.about_emulation(test, state.lost, self.context))
            warnings += self.doubts_of_search()
            codes = self._output_codes(guide, place)
            return Conclusion(
                state.evidence, None, searched, warnings, test, codes, allowance=state.allowance
            )
        some = take(place.population, slice(self.context.num_compared))
        scored = self.runner.score(guide._replace(envelope=UNBOUNDED), np.asarray(some.position))
        evidence, allowance, warnings = state.evidence, state.allowance, list[str]()
        if state.cross is not None:
            bridged = state.cross.evidence
            assert bridged is not None
            evidence, warnings = doubts.about_crossing(state.cross, place.evidence.estimate())
            allowance = math.sqrt(max(evidence.standard_error**2 - bridged.standard_error**2, 0))
        if self.runner.has_surrogate:
            raw = self.context.ledger.surrogate(some.position)
            warnings += doubts.about_surrogate(
                raw, np.asarray(some.log_likelihood), found.surrogate_agrees
            )
        warnings += self.doubts_of_search()
        assert evidence is not None
        calibrated = scored.log_guide - scored.log_prior
        return Conclusion(evidence, calibrated, searched, warnings, allowance=allowance)

    def doubts_of_search(self) -> list[str]:
        account = self.context.ledger.account
        return list(doubts.about_search(self.state.find, account.best_log_likelihood))

    def _output_codes(self, guide: Guide, place: Place) -> np.ndarray | None:
        ledger, position = self.runner.forward, np.asarray(place.population.position)
        if ledger is None or guide.outputs is None or (codec := ledger.account.codec) is None:
            return None
        parts = (
            self.runner.outputs(guide.outputs, position[rows])
            for rows in ledger.slices(len(position))
        )
        return gap_filler(ledger).restored(np.vstack([codec.encode(part) for part in parts]))

    def _learner(self) -> Learner:
        state = self.state
        if state.find.prior is None:
            draws = self.runner.space.draw(np.random.default_rng(0), self.num_explorers)
            state.find.prior = Extent.of(draws, self.runner.is_bounded)
        explorer = Explorer(self.runner, self.num_explorers, state.explorer)
        return Learner(explorer, Finder(self.runner, self.plan, state.find), state.learner)

    def _spare_points(self, count: int) -> np.ndarray:
        return self._learner().spare_points(count)

    def _move_seams(self, seams: np.ndarray | None) -> None:
        state = self.state
        if seams is None:
            return
        self.context.move_seams(seams)
        state.find.wrap(seams)
        state.learner.wrap(seams)
        if state.search is not None:
            state.search = state.search._replace(place=state.search.place.wrapped(seams))

    def _search(self, learner: Learner) -> Search:
        """Begin the search, or widen it."""
        state, first, guide = self.state, self.begin(), self.state.learner.guide
        self.context.phase = "searching"
        is_aided = bool(self.runner.forward or self.context.ledger.account.num_reused)
        is_aided &= guide is None or guide.outputs is not None
        least, start = (
            self.working_size if self.goal == 0 else 0,
            state.search or Search(first, False),
        )
        found = search(self.context, self.plan, start.place, least, is_aided)
        state.must_search_on = False
        state.find.ground = float(RankedDraws.of(learner.finder, found.place.population).heights[0])
        if state.learn.tested is None:
            state.learn.tested = np.asarray(found.place.population.log_likelihood)
        if state.learner.explorers is None:
            # So few evaluations teach more at the posterior than on the way there.
            is_led = found.surrogate_agrees and self.runner.has_surrogate and self.runner.is_direct
            state.learner.teacher.takes_surrogate_on_trust = is_led and self.plan.is_tight
            learner.adopt(
                first.population, np.asarray(first.population.log_prior), first.target.powers
            )
        return found

    def _find(self, finder: Finder, found: Search) -> None:
        """Climb from the user's points, and from the search's unless something else leads."""
        context, self.state.phase = self.context, "tempering"
        context.phase = "climbing"
        if self.hints is not None:
            climb_from_hints(finder, context.wrap(self.hints))
        is_led = found.surrogate_agrees or context.ledger.account.num_reused
        if not is_led and context.method.initial is None and self.goal == 1:
            draws = found.place.population
            self._begin_at(decisions(finder, draws, self.num_explorers).before_tempering())

    def _find_more(self, finder: Finder, found: Search, has_stalled: bool) -> None:
        self.context.phase, self.state.phase = "climbing", "tempering again"
        draws = found.place.population
        self._begin_at(decisions(finder, draws, self.num_explorers).after_tempering(has_stalled))

    def _begin_at(self, outset: Outset | None) -> None:
        if outset is None:
            return
        state = self.state
        state.learner, state.phase = LearnerState(), "optima"
        state.learner.teacher.follows_ridge = outset.is_ridge
        powers = Powers(0.0, 0.0, outset.temperature)
        self._learner().adopt(outset.draws, outset.log_density, powers)
        state.learn.tested = outset.log_likelihood
        if (seams := self.context.base.seams) is not None:
            self._move_seams(better_seams(np.asarray(outset.draws.position), seams))

    def _measure_noise(self, found: Search) -> None:
        """Measure any noise, at the best of the search and then at the explorers."""
        explorers = self.state.learner.explorers
        assert explorers is not None
        position, temperature = explorers.position, explorers.powers.likelihood
        if not temperature:
            position, *_, values = found.place.population
            position = np.asarray(position)[np.argsort(-np.asarray(values))]
        pairs = FINAL_PAIRS if temperature == 1 or self.state.cross else STAGE_PAIRS
        if (pairs := int(min(pairs, self.plan.stage_allowance / 2))) > 1:
            measure_noise(self.context.ledger, position, pairs)

    def _lead(self, learner: Learner, found: Search) -> Step | None:
        """A stage in which the emulator leads. None if real particles are to take over."""
        state, patience = self.state, _PATIENCE * self.working_size
        assert state.learner.explorers is not None
        temperature = state.learner.explorers.powers.likelihood
        if temperature < self.goal:
            state.phase = "onwards" if state.phase == "optima" else state.phase
            return self._temper(learner, found, patience)
        if temperature < 1:
            return None
        more = _RIDGE_PATIENCE * self.plan.dimension * state.learner.teacher.follows_ridge
        if state.phase == "optima":
            self.context.phase, state.phase = "learning", "onwards"
            return learn(learner, state.learn, 1.0, patience + more if self.can_cross else math.inf)
        if state.phase == "tempering":
            self._find_more(learner.finder, found, has_stalled=False)
        self.context.phase = "confirming"
        if state.learner.teacher.takes_surrogate_on_trust:
            meet_likelihood(learner)
        allowance = _CLIMBING_SHARE * found.size
        patience = max(2 * patience, 8 * self.context.num_particles) + more
        confirmed = confirm(learner, patience, allowance)
        if confirmed is not None:
            step, state.evidence, state.allowance = confirmed
            return step
        if self.can_cross:
            return None
        self.context.phase = "emulating"
        emulated = emulate(learner, allowance)
        step, state.evidence, state.allowance, state.emulation_test, state.lost = emulated
        return step

    def _temper(self, learner: Learner, found: Search, patience: float) -> Step | None:
        """If the stage fails, climbs have their turn before real particles do."""
        state, self.context.phase = self.state, "tempering"
        may_climb = state.phase == "tempering" and self.goal == 1 and self.plan.can_climb
        is_forward = may_climb and self.runner.forward is not None
        patience = _FORWARD_PATIENCE if is_forward else patience
        step = learn(learner, state.learn, self.goal, patience if self.can_cross else math.inf)
        if step is not None:
            explorers = np.asarray(step.place.population.position)
            state.find.leads.note_tempered(explorers[:_TEMPERED_STARTS])
        # Under a budget, a stage moves on whether or not it has passed.
        has_failed = step is None or (
            step.moves.acceptance < LEAST_PASS and bool(state.find.optima)
        )
        if not (may_climb and has_failed):
            return step
        self._find_more(learner.finder, found, has_stalled=True)
        if state.phase == "optima" or (step is None and is_forward):
            return self._lead(self._learner(), found)
        return step

    def _cross(self, learner: Learner, place: Place, found: Search) -> Step:
        """A stage of real particles. They start from the last guide that could be trusted."""
        state, size, self.context.phase = self.state, self.working_size, "moving particles"
        state.learner.teacher.follows_ridge = False
        self.context.ledger.allowance = self.plan.crossing_limit
        if state.cross is None:
            state.cross, trusted = CrossState(), state.learn.trusted
            if trusted is None:
                place = found.place
            else:
                self._move_seams(state.learn.trusted_seams)
                place = enlist(learner, trusted, size)
        advice = doubts.advice(self.context, self.runner.space.dimension, state.learner.guide)
        step = Crossing(learner, state.cross, advice).advance(place, size)
        population, target, _ = step.place
        if state.cross.moves.fresh_acceptance > _CAUGHT_UP and target.powers.likelihood < self.goal:
            state.cross = None
            tested, seams = np.asarray(population.log_likelihood), self.context.base.seams
            state.learn = LearnState(tested, state.learner.guide, seams)
        return step
