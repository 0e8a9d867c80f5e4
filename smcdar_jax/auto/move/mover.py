"""One stage of real particles: reweight, resample and sweep.

At the posterior sweeps go on until the particles have settled, and the last few make the sample.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.move.sweep import sweep
from smcdar_jax.auto.plan import KEPT_SWEEPS, Plan
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.covariance import standardised
from smcdar_jax.core.drift import has_drifted
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.core.particles import POSTERIOR, Population, concatenated, first_copies, take
from smcdar_jax.core.weights import kinship
from smcdar_jax.errors import SamplingError
from smcdar_jax.kernels.selection import Particles
from smcdar_jax.kernels.stage import Context, Moves, Place, Step, arrival, next_target

_MOST_STEPS = 5  # at the posterior, in units of `max_cycles`
_STUCK_STEPS, _LEAST_PROGRESS = 12, 0.02  # so many steps must add up to this much of a move
_LEAST_MOVED = 0.75  # of the share that was asked for


class Tally(NamedTuple):
    proposed: int
    passed: int
    accepted: int
    progress: float  # the sum of accepted distances, each counted up to one whole move


@dataclass
class MoveState:
    path_is_whole: bool = True  # false once mass has turned up that the path did not count
    has_warned: bool = False


class Mover(ABC):
    """For one stage. A subclass has the kinds of step. `advice` is for a sweep that fails."""

    lost = 0.0  # the share of the mass that is thought to lie beyond the particles

    def __init__(self, context: Context, plan: Plan, state: MoveState, advice: str) -> None:
        self.context, self.plan, self.state, self.advice = context, plan, state, advice
        self.tallies: list[Tally] = []
        self.kept: list[Population] = []  # at the start, and after each of the latest sweeps

    def advance(self, place: Place) -> tuple[Step | None, Ending | None]:
        """There is no step if the budget ran short, and an ending only at the posterior."""
        context, leg = self.context, self.context.leg(place, POSTERIOR)
        selection = context.select(place, leg, self._size)
        last = math.ceil(context.num_particles / KEPT_SWEEPS)
        weighing = jax.device_get(selection.weighing).unpack()
        self.powers = next_target(leg, weighing).powers
        is_last = self.powers == POSTERIOR
        if is_last and last > self._size:
            selection = context.select(place, leg, last)
            weighing = jax.device_get(selection.weighing).unpack()
        start, ancestors, parents = jax.device_get(selection[:3])
        self.kept, self.families = [start], first_copies(start.position)[1]
        self._begin(start, parents)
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
        evidence, path = self._evidence(place), arrived.evidence.estimate()
        ending = doubts.ending_of_particles(
            evidence, path, self.state.path_is_whole, is_settled, self.lost
        )
        sample, ess = self._sample(arrived)
        return Step(sample, weighing.ess, self._moves()), ending._replace(ess=ess)

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of particles, unless the last stage needs more."""

    @abstractmethod
    def _begin(self, start: Population, parents: np.ndarray) -> None: ...

    @abstractmethod
    def _offer(self, population: Population) -> tuple[Population, Tally]:
        """One step for every particle."""

    @abstractmethod
    def _watched(self, particles: Population) -> np.ndarray:
        """The columns that must forget where a sweep began, and must stop drifting."""

    @abstractmethod
    def _evidence(self, before: Place) -> Estimate:
        """By another way than the weights along the path, which then check it."""

    @abstractmethod
    def _shape(self) -> tuple[float, int]:
        """The size of the steps and the number of modes, for the record."""

    def _finds_new_optimum(self, particles: Population) -> bool:
        return False

    @property
    def _step_cost(self) -> int:
        return len(self.families)

    def _settle(self) -> bool:
        """Sweep until the kept sweeps show no drift and a look finds no new optimum, if ever."""
        while self._has_room:
            self._sweep()
            if len(self.kept) <= KEPT_SWEEPS:
                continue
            is_drifting = self._is_drifting
            self.state.path_is_whole &= not is_drifting
            if not (is_drifting or self._finds_new_optimum(self._pooled)):
                return True
            if len(self.tallies) >= _MOST_STEPS * self.context.method.max_cycles:
                break
            if not is_drifting:  # the kept sweeps lack the new optimum
                self.kept = self.kept[-1:]
        return False

    def _sweep(self) -> None:
        method = self.context.method
        swept, self.moved = sweep(
            self._step, self._watched, self.kept[-1], method.moved_share, method.max_cycles
        )
        self.kept = [*self.kept[-KEPT_SWEEPS:], swept]
        is_short = self.moved < _LEAST_MOVED * method.moved_share
        if is_short and self._has_room and not self.state.has_warned:
            self.state.has_warned = True
            self.context.alert(
                f"Particles did not move: their slowest parameter went only {self.moved:.0%} of "
                f"the way at temperature {self.powers.likelihood:.3g}, so the samples may be far "
                f"from the posterior. {self.advice}"
            )

    def _step(self, population: Population) -> Population | None:
        if not self._has_room:
            return None
        population, tally = self._offer(population)
        positions = [each.position for each in (population, *self.kept[1:])]
        self.context.ledger.retain(np.vstack(positions))
        self.tallies.append(tally)
        self._stop_if_stuck()
        return population

    @property
    def _has_room(self) -> bool:
        return self.plan.room_to_move >= self._step_cost

    def _sample(self, arrived: Place) -> tuple[Place, float]:
        """With what it is worth, since the states of one particle are alike."""
        (pooled, weights), count = self._candidates(), self.context.num_particles
        position, ancestors = np.asarray(pooled.position), np.asarray(arrived.evidence.ancestors)
        first, copy_of = first_copies(position)
        merged = np.bincount(copy_of, weights)[
            first
        ]  # so that the sample repeats no more than it must
        rows = first[balanced_rows(position[first], merged, count, self.context.generator)]
        scores, own = standardised(position[rows], position), rows % len(ancestors)
        alike = kinship(scores, np.full(count, 1 / count), self.families[own])
        return arrived.holding(Particles(take(pooled, rows), ancestors[own])), 1 / (
            1 / count + alike
        )

    def _candidates(self) -> tuple[Population, np.ndarray]:
        """For the sample: whole populations, one after another, and their weights."""
        return self._pooled, np.ones(len(self._pooled.position))

    @property
    def _pooled(self) -> Population:
        return concatenated(*self.kept[1:])

    @property
    def _is_drifting(self) -> bool:
        return has_drifted(self._watched(self.kept[0]), self._watched(self.kept[-1]), self.families)

    def _moves(self) -> Moves:
        proposed, passed, accepted, _ = np.sum(self.tallies, axis=0).tolist()
        step_size, num_modes = self._shape()
        return Moves(
            step_size=step_size,
            num_cycles=len(self.tallies),
            screen_acceptance=passed / proposed,
            second_acceptance=accepted / max(passed, 1),
            acceptance=accepted / proposed,
            moved=self.moved,
            num_modes=num_modes,
        )

    def _stop_if_stuck(self) -> None:
        """By now the steps have shrunk and the kinds have shifted, so no tactic is left."""
        latest = self.tallies[-_STUCK_STEPS:]
        progress = sum(each.progress / each.proposed for each in latest)
        if len(latest) == _STUCK_STEPS and progress < _LEAST_PROGRESS:
            raise SamplingError(
                f"The particles are stuck at temperature {self.powers.likelihood:.3g}: no kind of "
                f"move took them anywhere in {_STUCK_STEPS} rounds, so the run stopped. If the "
                f"log-likelihood is random, average more simulations in each call; if it has "
                f"jumps, smooth them. {self.advice}"
            )
