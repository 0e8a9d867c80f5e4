"""The route from the first draws to the posterior: where to head next, and with how many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import POSTERIOR, Population, Powers, Target, take
from smcdar_jax.errors import SamplingError
from smcdar_jax.kernels.mutator import Workshop
from smcdar_jax.methods import Method
from smcdar_jax.run import probes

_SUSPECTS = 3  # followed up from each round of probes
_PINHOLES = 8  # among the particles and a thousand points next to them
_SLACK = 0.6
_FIRST_PROBES, _LATER_PROBES, _REFERENCE_PROBES = 192, 96, 48


class Place(NamedTuple):
    """Particles, the target that they follow, and the evidence on the way there."""

    population: Population
    target: Target
    evidence: PathEvidence


class Sizes(NamedTuple):
    first: int  # while only the surrogate is evaluated
    working: int  # once the likelihood is
    unaided: int  # the same, if the surrogate did not lead the way
    final: int


class Route:
    """Prior × surrogate^λ first, if the method says so, and then straight to the posterior."""

    def __init__(
        self, method: Method, workshop: Workshop, sizes: Sizes, draw: Callable[[], Place]
    ) -> None:
        self.method, self.workshop, self.sizes, self.draw = method, workshop, sizes, draw
        chooses = method.surrogate_temperature == "auto"
        has_surrogate = workshop.ledger.surrogate_evaluator is not None
        goal = 0.0 if chooses else float(method.surrogate_temperature)
        self.memory: dict[str, Any] = {
            "goal": 1.0 if chooses and method.surrogate_only else goal,  # λ, as far as it is known
            "probing": chooses
            and has_surrogate
            and not method.surrogate_only
            and method.initial is None,
            "begun": False,
            "crossed": False,
            "abandoned": False,
            "surrogate_refused": False,
            "size": sizes.first,
        }

    def is_finished(self, place: Place) -> bool:
        return self._is_end(place.target.powers)

    def size_at(self, powers: Powers) -> int:
        return self.sizes.final if self._is_end(powers) else self.memory["size"]

    def prepare(self, place: Place) -> tuple[Place, Powers]:
        """The next destination, and the particles with the values that the way there needs."""
        memory = self.memory
        if not memory["begun"]:
            place, memory["begun"] = self._begin(place), True
        if not memory["crossed"] and memory["probing"] and place.target.powers == self._goal:
            self._probe(place)
        if not memory["crossed"] and (memory["goal"] == 0 or place.target.powers == self._goal):
            place, memory["crossed"] = self._cross(place), True
        return place, POSTERIOR if memory["crossed"] else self._goal

    @property
    def slack(self) -> float:
        """The share of the usual ESS that will do to reach a λ that the probes chose."""
        chosen = self.method.surrogate_temperature == "auto" and not self.method.surrogate_only
        return _SLACK if chosen and not self.memory["crossed"] else 1.0

    @property
    def _goal(self) -> Powers:
        return Powers(0.0, self.memory["goal"], 0.0)

    def _is_end(self, powers: Powers) -> bool:
        return powers == (self._goal if self.method.surrogate_only else POSTERIOR)

    def _begin(self, place: Place) -> Place:
        """Evaluate the surrogate at the first draws, if it is to lead."""
        if not (self.memory["goal"] or self.memory["probing"]):
            return place
        values = self.workshop.ledger.surrogate(place.population.position)
        finite = values[np.isfinite(values)]
        if self.method.surrogate_only and not len(finite):
            example = self.workshop.ledger.describe(np.asarray(place.population.position)[0])
            raise SamplingError(
                f"The surrogate is not finite at any of {len(values)} draws, such as "
                f"{example}. Check it there."
            )
        floor = float(np.quantile(finite, 0.01, method="lower")) if len(finite) else 0.0
        population = place.population._replace(surrogate=values)
        if not self.method.surrogate_only:
            self._judge_first_holes(population)
        return place._replace(population=population, target=place.target._replace(floor=floor))

    def _judge_first_holes(self, population: Population) -> None:
        """A coarse solver fails on much of a prior. The probes can tell whether that matters."""
        holes = probes.find_holes(population, self.workshop, look_around=False)
        if not len(holes):
            return
        position = np.asarray(population.position)
        healthy = position[np.isfinite(population.surrogate)][:_REFERENCE_PROBES]
        if not len(healthy):
            self._abandon()
            return
        reference = self.workshop.ledger.log_likelihood_once(healthy)
        promising = probes.promising_holes(holes, reference, 0.9, self.workshop)
        if len(promising) and self.memory["probing"]:
            self.memory.update(holes=promising[:_SUSPECTS], suspect_scale=position.std(axis=0))
        elif len(promising):
            self._abandon()

    def _probe(self, place: Place) -> None:
        memory, population = self.memory, place.population
        count = _LATER_PROBES if memory["goal"] else _FIRST_PROBES
        values = self.workshop.ledger.log_likelihood_once(population.position[:count])
        surrogate = np.nan_to_num(population.surrogate, nan=place.target.floor)
        advice = probes.advise(surrogate, values, memory["goal"])
        memory["surrogate_refused"] = memory["goal"] + advice.step == 0 and not advice.within_reach
        if len(advice.suspects):
            position = np.asarray(population.position)
            earlier = memory.get("suspects", position[:0])
            memory["suspects"] = np.vstack([earlier, position[advice.suspects[:_SUSPECTS]]])
            memory["suspect_scale"] = position.std(axis=0)
        highest = probes.highest_temperature(population.position.shape[1])
        memory["goal"] = min(memory["goal"] + advice.step, highest)
        memory["probing"] = advice.step > 0 and not advice.within_reach and memory["goal"] < highest

    def _cross(self, place: Place) -> Place:
        """Thin the particles to the working population, and give them their likelihoods."""
        ledger, led = self.workshop.ledger, self.memory["goal"] > 0
        if not led and "holes" in self.memory:
            self._abandon()
        size = self.memory["size"] = self.sizes.working if led else self.sizes.unaided
        position = np.asarray(place.population.position)
        if led and self._borders_a_hole(place.population):
            self._abandon()
            return self._cross(self.draw())

        # Draws of likelihood 0 stay in the count, but more are evaluated if few are left.
        values = np.empty(0)
        while len(values) < len(position) and np.isfinite(values).sum() < size / 2:
            more = ledger.log_likelihood_once(position[len(values) : len(values) + size])
            values = np.append(values, more)
        population = take(place.population, slice(len(values)))._replace(log_likelihood=values)
        if not (np.isfinite(values) & np.isfinite(population.log_initial)).any():
            if led:
                self._abandon()
                return self._cross(self.draw())
            raise SamplingError(self._nothing_finite(position))
        if led and self._misses_a_mode(population, place.target):
            self._abandon()
            return self._cross(self.draw())
        return Place(population, place.target, place.evidence.thin(len(values)))

    def _borders_a_hole(self, population: Population) -> bool:
        holes = probes.find_holes(population, self.workshop, look_around=True)
        # An adaptive solver fails here and there, and subchains fill such pinholes.
        if len(holes) <= (_PINHOLES if self.method.kernel == "subchain" else 0):
            return False
        reference = self.workshop.ledger.log_likelihood_once(
            population.position[:_REFERENCE_PROBES]
        )
        return len(probes.promising_holes(holes, reference, 0.25, self.workshop)) > 0

    def _misses_a_mode(self, population: Population, target: Target) -> bool:
        none = np.asarray(population.position)[:0]
        latest = self.memory.get("suspects", none)[-2 * _SUSPECTS :]
        suspects = np.vstack([latest, self.memory.get("holes", none)])
        return len(suspects) > 0 and probes.hides_a_mode(
            suspects, self.memory["suspect_scale"], population, target, self.workshop
        )

    def _abandon(self) -> None:
        """No floor suits a hole in the posterior: one side of its edge would lose its mass."""
        self.memory.update(goal=0.0, probing=False, abandoned=True)

    def _nothing_finite(self, position: np.ndarray) -> str:
        ledger = self.workshop.ledger
        failure = ledger.memory["failure_example"]
        return (
            f"The log-likelihood is -inf or NaN at all {len(position)} starting points "
            f"({ledger.memory['num_nan']} were NaN), such as {ledger.describe(position[0])}. "
            "Check the likelihood there and the data for missing values, or narrow the prior to "
            "where the model is defined." + (f" The first error:\n{failure}" if failure else "")
        )
