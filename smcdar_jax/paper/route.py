"""The paper's route: prior × surrogate^λ first, if the method says so, and then the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from smcdar_jax.core.particles import POSTERIOR, Population, Powers, to_host
from smcdar_jax.errors import SamplingError
from smcdar_jax.evaluation.noise import FINAL_PAIRS, measure_noise
from smcdar_jax.kernels.stage import (
    Conclusion,
    Context,
    Place,
    Step,
    nothing_finite,
)
from smcdar_jax.paper import probes
from smcdar_jax.paper.doubts import doubts
from smcdar_jax.paper.random_walk import RandomWalk, WalkState
from smcdar_jax.results.records import Stage

_SLACK = 0.6  # the share of the usual ESS that will do to reach a λ that the probes chose
_FIRST_PROBES, _LATER_PROBES, _REFERENCE_PROBES = 192, 96, 48


@dataclass
class PaperState:
    goal: float  # λ, as far as it is known
    probing: bool  # whether the likelihood is still to say if λ can grow
    begun: bool = False
    crossed: bool = False  # whether the particles have met the likelihood
    abandoned: bool = False  # whether the surrogate has a hole where the likelihood is high
    walk: WalkState = field(default_factory=WalkState)


class PaperRoute:
    def __init__(self, context: Context) -> None:
        self.context, self.method, self.ledger = context, context.method, context.ledger
        method = context.method
        if method.surrogate_temperature != "auto":
            self.state = PaperState(float(method.surrogate_temperature), probing=False)
        elif method.surrogate_only:
            self.state = PaperState(1.0, probing=False)
        else:
            can_lead = self.ledger.surrogate_evaluator is not None and method.initial is None
            self.state = PaperState(0.0, probing=can_lead)
        self._calibrated: np.ndarray | None = None

    def begin(self) -> Place:
        return self.context.draw(self.context.num_particles)

    def is_finished(self, place: Place) -> bool:
        return place.target.powers == (self._goal if self.method.surrogate_only else POSTERIOR)

    def advance(self, place: Place) -> Step:
        """`run/many/together.py` calls only `prepare`, for runs that have no noise."""
        place, walk = self.prepare(place)
        step, self._calibrated = walk.advance(place), walk.calibrated
        if step.place.target.powers == POSTERIOR:
            measure_noise(self.ledger, step.place.population.position, FINAL_PAIRS)
        return step

    def prepare(self, place: Place) -> tuple[Place, RandomWalk]:
        """The particles with the values that the next stage needs, and that stage."""
        state, seams = self.state, self.context.seams_for(place)
        self.context.move_seams(seams)
        place = place.wrapped(seams)
        if not state.begun:
            place, state.begun = self._meet_surrogate(place), True
        if not state.crossed and state.probing and place.target.powers == self._goal:
            self._probe(place)
        if not state.crossed and (state.goal == 0 or place.target.powers == self._goal):
            place, state.crossed = self._meet_likelihood(place), True
        chosen = self.method.surrogate_temperature == "auto" and not self.method.surrogate_only
        destination, slack = POSTERIOR, 1.0
        if not state.crossed:
            destination, slack = self._goal, _SLACK if chosen else 1.0
        leg = self.context.leg(place, destination, slack)
        return place, RandomWalk(self.context, state.walk, leg)

    def conclude(self, place: Place, stages: Sequence[Stage]) -> Conclusion:
        from_prior = self.state.goal == 0 and self.method.initial is None
        ess = place.evidence.ancestral_ess(np.asarray(place.population.position))
        found = doubts(self.method, stages, self.state.walk.least_travel, self.state.abandoned, ess)
        return Conclusion(
            place.evidence.estimate(),
            self._calibrated,
            self.context.num_particles if from_prior else 0,
            list(found),
            ancestral_ess=ess,
        )

    @property
    def _goal(self) -> Powers:
        return Powers(0.0, self.state.goal, 0.0)

    def _meet_surrogate(self, place: Place) -> Place:
        """Evaluate the surrogate at the first draws, if it is to lead."""
        if not (self.state.goal or self.state.probing):
            return place
        position = np.asarray(place.population.position)
        values = self.ledger.surrogate(position)
        finite = values[np.isfinite(values)]
        population = place.population._replace(surrogate=values)
        if not self.method.surrogate_only:
            # A coarse solver fails on much of a prior. It matters where the likelihood is high.
            if not len(finite) or self._has_a_promising_hole(population, 0.9, look_around=False):
                self._abandon()
        elif not len(finite):
            raise SamplingError(
                f"The surrogate is not finite at any of {len(values)} draws, such as "
                f"{self.ledger.describe(position[0])}. Check it there."
            )
        floor = float(np.quantile(finite, 0.01, method="lower")) if len(finite) else 0.0
        return place._replace(population=population, target=place.target._replace(floor=floor))

    def _probe(self, place: Place) -> None:
        state, population = self.state, to_host(place.population)
        count = _LATER_PROBES if state.goal else _FIRST_PROBES
        values = self.ledger.log_likelihood_once(population.position[:count])
        surrogate = np.nan_to_num(population.surrogate, nan=place.target.floor)
        advice = probes.advise(surrogate, values, state.goal)
        highest = probes.highest_temperature(population.position.shape[1])
        state.goal = min(state.goal + advice.step, highest)
        state.probing = advice.step > 0 and not advice.within_reach and state.goal < highest

    def _meet_likelihood(self, place: Place) -> Place:
        """Give the particles their likelihoods. If the surrogate has misled them, begin again."""
        led, population = self.state.goal > 0, to_host(place.population)
        if not (led or np.isnan(population.log_likelihood).any()):
            return place
        if not (led and self._has_a_promising_hole(population, 0.25, look_around=True)):
            values = self.ledger.log_likelihood_once(population.position)
            if (np.isfinite(values) & np.isfinite(population.log_initial)).any():
                return place._replace(population=population._replace(log_likelihood=values))
        if not led:
            raise nothing_finite(self.ledger, np.asarray(population.position))
        self._abandon()
        return self._meet_likelihood(self.begin())

    def _has_a_promising_hole(
        self, population: Population, level: float, look_around: bool
    ) -> bool:
        """Whether the likelihood in a hole beats this quantile of that at the particles."""
        holes = probes.find_holes(population, self.context, look_around)
        if not len(holes):
            return False
        healthy = np.asarray(population.position)[np.isfinite(population.surrogate)]
        if not len(healthy):
            return True
        reference = self.ledger.log_likelihood_once(healthy[:_REFERENCE_PROBES])
        best = self.ledger.log_likelihood_once(holes).max()
        return bool(best > np.quantile(reference, level, method="lower"))

    def _abandon(self) -> None:
        """No floor suits a hole in the posterior: one side of its edge would lose its mass."""
        self.state.goal, self.state.probing, self.state.abandoned = 0.0, False, True
