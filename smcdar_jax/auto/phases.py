"""The phases of "auto". Each does its work and names the next, as in docs/reference/auto.md."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.confirm.emulated import emulate
from smcdar_jax.auto.confirm.exact import confirm, room_to_confirm
from smcdar_jax.auto.confirm.projected import Projection
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.explorer import Explorer
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.find import starts
from smcdar_jax.auto.find.decisions import Decisions
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.outset import Outset
from smcdar_jax.auto.find.search import WIDE_SEARCH, Search, search
from smcdar_jax.auto.find.surface import Extent
from smcdar_jax.auto.gradient_use import GradientUse
from smcdar_jax.auto.gradient_watch import GradientWatch
from smcdar_jax.auto.learn import tempering
from smcdar_jax.auto.learn.learner import Learner, LearnerState
from smcdar_jax.auto.move.emulator_mover import EmulatorMover, first_particles
from smcdar_jax.auto.move.hamiltonian import bridge
from smcdar_jax.auto.move.hamiltonian.paths import Paths
from smcdar_jax.auto.move.hamiltonian.scouts import OutOfRoom, Scouts
from smcdar_jax.auto.move.mover import MoveState
from smcdar_jax.auto.move.steps import Tuning
from smcdar_jax.auto.plan import Plan
from smcdar_jax.auto.state import AutoState, Phase
from smcdar_jax.core.circle import better_seams
from smcdar_jax.core.particles import POSTERIOR, Powers
from smcdar_jax.evaluation.noise import FINAL_PAIRS, STAGE_PAIRS, measure_noise
from smcdar_jax.kernels.stage import Place, Step

_FIRST_PATIENCE = 600  # evaluations at one temperature, before climbs have their turn
_PATIENCE = 4  # the same before particles do, for each working particle: their least for a stage

PROGRESS_NAMES: dict[Phase, str] = {
    "search": "searching",
    "climb": "climbing",
    "learn": "learning",
    "start_moving": "moving particles",
    "move": "moving particles",
    "scout": "scouting",
    "bridge": "moving particles",
    "confirm": "confirming",
    "emulate": "emulating",
    "project": "emulating",
}


class Next(NamedTuple):
    phase: Phase
    step: Step | None = None  # if a stage has ended


class Phases:
    """For one stage, which begins at `place`. `hints` are the user's points."""

    def __init__(
        self,
        runner: Runner,
        plan: Plan,
        state: AutoState,
        num_explorers: int,
        place: Place,
        hints: np.ndarray | None,
    ) -> None:
        self.runner, self.context, self.plan, self.state = runner, runner.context, plan, state
        self.place, self.hints = place, hints
        if state.find.prior is None:
            draws = runner.space.draw(np.random.default_rng(0), num_explorers)
            state.find.prior = Extent.of(draws, runner.is_bounded)
        self.explorer = Explorer(runner, num_explorers, state.explorer)

    @property
    def finder(self) -> Finder:
        return Finder(self.runner, self.plan, self.state.find)

    @property
    def learner(self) -> Learner:
        return Learner(self.explorer, self.finder, self.state.learner)

    def search(self) -> Next:
        """A run whose emulator passed its test comes back here, under a larger budget."""
        first = self.context.draw(self.explorer.size)
        found = self._search(first if self.state.search is None else self._found.place)
        if self.state.learner.proposal is not None:
            self.state.may_climb = True
            return Next("confirm")
        draws, powers = first.population, first.target.powers
        self.learner.adopt(draws, np.asarray(draws.log_prior), powers)
        self.state.tempering.begin_at(powers, np.asarray(found.place.population.log_likelihood))
        self.measure_noise()
        return self._scout_if(self._gradient.scouts_at_once(found.surrogate_agrees), "climb")

    def climb(self) -> Next:
        """After the search, unless something else shows the way; and after a stall."""
        state, plan = self.state, self.plan
        if state.may_climb:
            state.may_climb = False
            starts.follow_up(self.learner.coverage())
            return self._learn_at(self._decisions.after_stall()) or Next("learn")
        if self.hints is not None:
            self._gradient.prepare_climbers()
            starts.climb_from_hints(self.finder, self.context.wrap(self.hints))
        if plan.must_move:
            return Next("start_moving")
        has_good_surrogate, outset = self._found.surrogate_agrees, None
        if plan.must_project:
            outset = self._decisions.before_projecting()
            if outset is None and state.find.optima:
                return Next("project")
        elif not (
            has_good_surrogate or self._has_earlier_runs or self.context.method.initial is not None
        ):
            self._gradient.prepare_climbers()
            outset = self._decisions.before_tempering()
        # So few evaluations teach more at the posterior than on the way there.
        is_trusted = has_good_surrogate and plan.is_tight and self.runner.has_cheap_surrogate
        state.learner.trusts_surrogate = is_trusted
        state.may_climb = outset is None and not is_trusted
        return self._learn_at(outset) or Next("learn")

    def learn(self) -> Next:
        """One stage. If it fails, climbs have their second turn, and after that particles."""
        state, path = self.state, self.state.tempering
        if state.learner.trusts_surrogate and not self.plan.is_tight:  # the budget has been raised
            state.learner.trusts_surrogate, state.may_climb = False, True
        if state.may_climb or state.learner.trusts_surrogate:
            self.context.phase = "tempering"
        stage = self._stage(_FIRST_PATIENCE if state.may_climb else self._patience)
        if not stage.has_passed and state.may_climb:
            return self._scout_if(self._gradient.scouts_after_stall(), "climb")
        if not stage.has_passed and self.plan.can_start_moving:
            return Next("start_moving")
        if stage.powers == POSTERIOR and state.learner.trusts_surrogate:
            tempering.evaluate_around(self.learner)
            state.learner.trusts_surrogate = False
        path.begin_at(stage.powers, stage.values)
        state.find.starts.note_tempered(np.asarray(stage.step.place.population.position))
        return Next("confirm" if stage.powers == POSTERIOR else "learn", stage.step)

    def start_moving(self) -> Next:
        """From the last proposal that could be trusted, or else from the search's draws."""
        if self._gradient.scouts_after_stall():
            return self._scout_if(True, "start_moving")
        state = self.state
        trusted, chains = state.tempering.trusted, state.tempering.trusted_chains
        state.move, state.tuning, state.learner.trusts_surrogate = MoveState(), Tuning(), False
        if trusted is None or chains is None:
            self.place = self._found.place
        else:
            self.move_seams(state.tempering.trusted_seams)
            self.place = first_particles(self.learner, trusted, chains, self.plan.working_size)
        return Next("move")

    def move(self) -> Next:
        state, learner = self.state, self.learner
        advice = doubts.advice(self.context, self.plan.dimension, state.learner.proposal)
        mover = EmulatorMover(learner, state.move, state.tuning, advice)
        step, state.ending = mover.advance(self.place)
        if state.ending is not None:
            return Next("done", step)
        if step is None:  # the particles have had their share of the budget
            values = np.asarray(self.place.population.log_likelihood)
            state.tempering.begin_at(self.place.target.powers, values)
            return Next("learn")
        return Next("move", step)

    def scout(self) -> Next:
        """Some go to the optima that are known, such as those above the user's points."""
        state = self.state
        if self.hints is not None and not state.find.optima:
            starts.climb_from_hints(self.finder, self.context.wrap(self.hints))
        if not self.context.ledger.account.has_gradient:  # those climbs found fault with it
            return self.without_gradient()
        state.move, state.bridge = MoveState(), bridge.BridgeState()
        tops = [each.position for each in state.find.optima]
        given = self.runner.as_particles(np.array(tops)) if tops else None
        try:
            report = Scouts(self._paths, self.plan).survey(self._found.place.population, given)
        except OutOfRoom:
            state.may_climb = False
            return Next("learn")
        finally:
            self.move_seams(self.context.base.seams)
        if report.num_left_out:
            self.context.alert(doubts.about_modes(len(report.frame.modes), report.num_left_out))
        state.bridge.frame = report.frame
        self.place = bridge.first_particles(self._paths, state.bridge, self.plan.bridge_size)
        return Next("bridge")

    def bridge(self) -> Next:
        state = self.state
        mover = bridge.HamiltonianMover(self._paths, self.plan, state.move, state.bridge)
        step, state.ending = mover.advance(self.place)
        if step is None:  # the particles have had their share of the budget
            state.bridge, state.may_climb = bridge.BridgeState(), False
            return Next("learn")
        return Next("bridge" if state.ending is None else "done", step)

    def without_gradient(self) -> Next:
        """As if there had been none, but with the evaluations and the optima so far."""
        self.state.bridge = bridge.BridgeState()
        return Next(self.state.instead_of_scouts)

    def confirm(self) -> Next:
        if self.state.may_climb:
            self.state.may_climb, self.context.phase = False, PROGRESS_NAMES["climb"]
            self._decisions.after_tempering()
            return Next("confirm")
        learner = self.learner
        if room_to_confirm(learner) < 0:
            return Next("emulate")
        confirmed = confirm(learner, max(2 * self._patience, 8 * self.context.num_particles))
        if confirmed:
            return self._end(*confirmed)
        return Next("start_moving" if self.plan.can_start_moving else "emulate")

    def emulate(self) -> Next:
        return self._end(*emulate(self.learner))

    def project(self) -> Next:
        draws = np.asarray(self._found.place.population.position)
        return self._end(*Projection(self.finder, draws).emulate())

    def move_seams(self, seams: np.ndarray | None) -> None:
        if seams is None:
            return
        state = self.state
        self.context.move_seams(seams)
        state.find.wrap(seams)
        state.learner.wrap(seams)
        self.place = self.place.wrapped(seams)
        if state.search is not None:
            state.search = state.search._replace(place=state.search.place.wrapped(seams))

    def measure_noise(self) -> None:
        """Of a random likelihood: at the best of the search, and later at the explorers."""
        explorers = self.state.learner.explorers
        if explorers is None:
            return
        position, temperature = explorers.position, explorers.powers.likelihood
        if not temperature:
            position, *_, values = self._found.place.population
            position = np.asarray(position)[np.argsort(-np.asarray(values))]
        pairs = FINAL_PAIRS if temperature == 1 or self.state.phase == "move" else STAGE_PAIRS
        pairs = int(min(pairs, self.plan.stage_allowance / 2))
        if pairs > 1:
            measure_noise(self.context.ledger, position, pairs)

    @property
    def _found(self) -> Search:
        assert self.state.search is not None
        return self.state.search

    @property
    def _gradient(self) -> GradientUse:
        return GradientUse(self.runner, self.plan, self._found.place.population)

    @property
    def _paths(self) -> Paths:
        watch = GradientWatch(self.runner, self.plan)
        return Paths(self.context, self.runner.space.hierarchy, self.state.bridge.pace, watch)

    @property
    def _decisions(self) -> Decisions:
        return Decisions(self.finder, self._found.place.population, self.explorer.size)

    @property
    def _has_earlier_runs(self) -> bool:
        has_searched = self.state.num_inherited >= self.plan.search_size(WIDE_SEARCH)
        account = self.context.ledger.account
        return has_searched or account.num_reused > account.num_designed

    @property
    def _patience(self) -> int:
        return _PATIENCE * self.plan.working_size

    def _scout_if(self, is_wanted: bool, otherwise: Phase) -> Next:
        self.state.instead_of_scouts = otherwise
        return Next("scout" if is_wanted else otherwise)

    def _search(self, draws: Place) -> Search:
        least = self.plan.working_size if self.plan.must_move else 0
        found = search(self.context, self.plan, draws, least, self._has_earlier_runs)
        ranked = starts.RankedDraws.of(self.finder, found.place.population)
        self.state.search, self.state.find.ground = found, float(ranked.heights[0])
        return found

    def _stage(self, patience: float) -> tempering.Stage:
        """One that cannot pay for a round saves its share for the next, and passes untested."""
        plan, path, before = self.plan, self.state.tempering, self.context.ledger.num_full
        path.savings += plan.stage_allowance
        is_tested = not plan.round_size or path.savings >= plan.round_size / 2
        allowance = min(patience, plan.stage_allowance) if is_tested else 0
        stage = tempering.next_stage(self.learner, path, allowance)
        path.savings -= self.context.ledger.num_full - before
        return stage if is_tested else stage._replace(has_passed=True)

    def _learn_at(self, outset: Outset | None) -> Next | None:
        if outset is None:
            return None
        state, powers = self.state, Powers(0.0, 0.0, outset.temperature)
        state.learner = LearnerState()
        self.learner.adopt(outset.draws, outset.log_density, powers)
        state.tempering.begin_at(powers, outset.log_likelihood)
        seams = self.context.base.seams
        if seams is not None:
            self.move_seams(better_seams(np.asarray(outset.draws.position), seams))
        return Next("learn")

    def _end(self, step: Step, ending: Ending) -> Next:
        self.state.ending = ending
        return Next("done", step)
