"""Cross: where the emulator cannot lead, real particles meet the likelihood at every step."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np

from smcdar_jax.auto.effort import MEASURE, PROPOSE, Effort
from smcdar_jax.auto.explore import Draws
from smcdar_jax.auto.find.starts import leap_from
from smcdar_jax.auto.guide import Guide, log_target
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.lost_mass import lost_share
from smcdar_jax.auto.movement import Movement, has_drifted
from smcdar_jax.auto.real_moves import MoveState, Tally, accept, move_once
from smcdar_jax.auto.training import split_into_modes
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import Estimate, PathEvidence, bridge, importance
from smcdar_jax.core.particles import POSTERIOR, Population, Target, first_copies
from smcdar_jax.core.weights import draw_rows, normalised
from smcdar_jax.kernels.selection import Particles
from smcdar_jax.kernels.stage import Moves, Place, Step, Stuck, arrival, next_target

_REFIT_EVALUATIONS = 800  # at the least, between two fits of the guide
_SEARCH_SHARE = 0.2  # of the evaluations go to climbs
_LEAP_SHARE = 0.05  # and of those so far, to leaps, once the particles have settled
_STUCK_ROUNDS, _LEAST_PROGRESS = 12, 0.02  # so many rounds must add up to this much of a move
_LEAST_MOVED = 0.75  # of the share that was asked for
_MAX_LOST = 0.003  # more than a guide may lack, since even a full tail goes on beyond its particles
_UNGUIDED_ROUNDS = 20  # if a sweep without the guide takes longer, it is not tried again
_UNSETTLING = -2.0  # the log mass of a new peak, over the rest, that calls for another sweep
_LEAST_DRAWS = 1000  # for the evidence


@dataclass
class CrossState:
    moves: MoveState = field(default_factory=MoveState)
    searched_at: int = 0  # the number of evaluations at the last climbs
    path_is_whole: bool = True  # false once mass has turned up that the path did not count
    has_warned: bool = False
    settled: bool = True
    lost: float = 0.0  # the share of the posterior that the last look saw beyond the particles
    evidence: Estimate | None = None


def enlist(learner: Learner, guide: Guide, size: int) -> Place:
    """Real particles at the guide's temperature, by importance sampling."""
    draws = Draws(learner.explorer, guide, learner.explorer.explore(guide, PROPOSE), PROPOSE)
    points = draws.take(size)
    log_weights, values = learner.weigh(guide, points)
    rows = draw_rows(normalised(log_weights), size, learner.context.generator)
    log_mass, error = draws.log_mass.times(importance(log_weights))
    return Place(
        points.rows(rows).as_particles(values[rows]),
        Target(guide.powers, 0.0),
        PathEvidence(log_mass, rows, 1 / size, error**2),
    )


class Crossing:
    """One stage."""

    def __init__(self, learner: Learner, state: CrossState, advice: str) -> None:
        self.learner, self.context = learner, learner.context
        self.state, self.advice = state, advice
        self.tallies: list[Tally] = []
        self.fitted_at = self.began_at = self.context.ledger.num_full

    def advance(self, place: Place, size: int) -> Step:
        context, leg = self.context, self.context.leg(place, POSTERIOR)
        selection = context.select(place, leg, size)
        weighing = jax.device_get(selection.weighing).unpack()
        if (target := next_target(leg, weighing)).powers == POSTERIOR:
            selection = context.select(place, leg, context.num_particles)
            weighing = jax.device_get(selection.weighing).unpack()
        start, ancestors = jax.device_get((selection.population, selection.ancestors))
        population, moves = self._mutate(start, target)
        moved = place.holding(Particles(population, ancestors))
        weighed = len(place.population.position)
        return Step(arrival(moved, leg, weighing, weighed), weighing.ess, moves)

    def _mutate(self, start: Population, target: Target) -> tuple[Population, Moves]:
        self.population, self.powers = start, target.powers
        self._refit()
        if target.powers == POSTERIOR:
            moved = self._settle()
            self.state.evidence = self._evidence()
        else:
            moved, _ = self._sweep(final=False)
        self._warn_if_unmoved(float(moved.mean()))
        proposed, passed, accepted, _ = np.sum(self.tallies, axis=0).tolist()
        return self.population, Moves(
            step_size=self.learner.explorer.step_size(self.draws.guide),
            num_cycles=len(self.tallies),
            screen_acceptance=passed / proposed,
            second_acceptance=accepted / max(passed, 1),
            acceptance=accepted / proposed,
            moved=float(moved.mean()),
            num_modes=int(np.count_nonzero(self.draws.guide.mixture.weights)),
        )

    def _settle(self) -> np.ndarray:
        """Sweep until nothing changes, and until sweeps stop bringing in mass that was lost."""
        state, (moved, _) = self.state, self._sweep(final=True)
        state.settled, state.lost, can_go_unguided = False, self._lost(), True
        while not self._is_spent():
            began = len(self.tallies)
            again, is_steady = self._sweep(final=True)
            state.settled = is_steady and not self._is_spent()  # a sweep cut short shows nothing
            if state.settled and not state.moves.unguided:
                self._leap()
                state.settled = not self._follow_leads()
            moved, lacked = moved | again, state.lost > _MAX_LOST
            if state.moves.unguided:
                can_go_unguided = len(self.tallies) - began < _UNGUIDED_ROUNDS
            if lacked or state.settled:
                state.lost = self._lost()
            lacks = state.lost > _MAX_LOST
            if state.settled and not (lacks and can_go_unguided):
                break
            # If the guide has not learnt what the probes showed it, do without the guide. Only it
            # can even out the modes, so that must be done first.
            is_free = state.settled or state.moves.unguided
            state.moves.unguided = is_free and lacked and lacks and can_go_unguided
        return moved

    def _lost(self) -> float:
        guide, position = self.draws.guide, np.asarray(self.population.position)
        log_weights = self._features()[:, -1] - self.learner.runner.score(guide, position).log_guide
        return lost_share(self.learner, guide, position, log_weights, is_real=True)

    def _sweep(self, final: bool) -> tuple[np.ndarray, bool]:
        """Rounds of moves. Returns which particles left their places, and whether all is settled.

        On the way it is enough that they travel as far, on average, as if `moved_share` had left.
        """
        context, size, found = self.context, len(self.population.position), self._follow_leads()
        families, before = first_copies(self.population.position)[1], self._features()
        movement = Movement(np.asarray(self.population.position), self.draws.guide.mixture)
        wanted, travelled, rate = context.method.moved_share, 0.0, 1e-9
        last = len(self.tallies) + (_UNGUIDED_ROUNDS if self.state.moves.unguided else math.inf)
        while not self._is_spent() and len(self.tallies) < last:
            lacking = -math.log1p(-wanted) - travelled
            if final:
                lacking = math.log(max(movement.shortfall(wanted, families), 1.0))
            if lacking <= 0:
                break
            unlearnt = context.ledger.num_full - self.fitted_at
            if unlearnt >= max(_REFIT_EVALUATIONS, (self.fitted_at - self.began_at) / 2):
                self._refit()
            # Rows are chosen blindly: a second go for the unmoved alone would be biased.
            count = math.ceil(size * np.clip(1.1 * lacking / rate, 0.2, 1.0))
            rows = context.generator.permutation(size)[:count]
            self.population, tally = move_once(
                self.learner.explorer, self.draws, self.state.moves, self.population, rows, movement
            )
            context.ledger.retain(np.asarray(self.population.position))
            self.tallies.append(tally)
            self._stop_if_stuck()
            travelled, rate = travelled + tally.progress / size, tally.progress / count + 1e-9
        settled = not (found or has_drifted(before, self._features(), families))
        self.state.path_is_whole &= settled
        return movement.moved, settled

    def _refit(self, effort: Effort = PROPOSE) -> None:
        self.draws = self.learner.refit_around(self.population, self.powers, effort)
        self.fitted_at = self.context.ledger.num_full

    def _leap(self) -> None:
        learner, guide = self.learner, self.draws.guide
        cloud = Cloud.of(np.asarray(self.population.position))
        main = split_into_modes(learner.runner, guide.mixture, cloud)[0]
        count = int(_LEAP_SHARE * self.context.ledger.num_full)
        leap_from(learner.finder, main.position, count)

    def _follow_leads(self) -> bool:
        ledger, state = self.context.ledger, self.state
        allowance = _SEARCH_SHARE * (ledger.num_full - state.searched_at)
        found = self.learner.follow_leads(self.draws.guide, self.draws.log_mass.value, allowance)
        state.searched_at = ledger.num_full
        if np.isfinite(found):
            self._refit()
        return bool(found > _UNSETTLING)

    def _evidence(self) -> Estimate:
        """A bridge between the particles and new draws of a guide that has not seen them.

        The draws then make one more move, which frees any straggler in a mode of no mass.
        """
        self._refit(MEASURE)
        guide, position = self.draws.guide, np.asarray(self.population.position)
        draws, rows = self.draws.take(max(len(position), _LEAST_DRAWS)), np.arange(len(position))
        forward, values = self.learner.weigh(guide, draws)
        log_guide = self.learner.runner.score(guide, position).log_guide
        ratio = bridge(forward, self._features()[:, -1] - log_guide, first_copies(position)[1])
        credit = draws.log_guide[rows] - log_guide
        self.population, _ = accept(
            self.population,
            rows,
            draws.rows(rows),
            values[rows],
            credit,
            self.powers,
            self.context.generator,
        )
        return self.draws.log_mass.times(ratio)

    def _features(self) -> np.ndarray:
        log_density = log_target(self.population, self.powers, self.population.log_likelihood)
        return np.column_stack([self.population.position, log_density])

    def _is_spent(self) -> bool:
        return len(self.tallies) >= self.context.method.max_cycles

    def _warn_if_unmoved(self, moved: float) -> None:
        wanted = _LEAST_MOVED * self.context.method.moved_share
        if self._is_spent() and moved < wanted and not self.state.has_warned:
            self.state.has_warned = True
            self.context.alert(
                f"Particles did not move: only {moved:.0%} did at temperature "
                f"{self.powers.likelihood:.3g}, so the samples may be far from the posterior. "
                + self.advice
            )

    def _stop_if_stuck(self) -> None:
        """By now the steps have shrunk and the kinds have shifted, so no tactic is left."""
        latest = self.tallies[-_STUCK_ROUNDS:]
        if (
            len(latest) == _STUCK_ROUNDS
            and sum(t.progress / t.proposed for t in latest) < _LEAST_PROGRESS
        ):
            raise Stuck(
                f"The particles are stuck at temperature {self.powers.likelihood:.3g}: no kind of "
                f"move took them anywhere in {_STUCK_ROUNDS} rounds, so the run stopped. If the "
                f"log-likelihood is random or has jumps, seed or smooth it. {self.advice}"
            )
