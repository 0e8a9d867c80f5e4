"""What the stage loop asks of a method, and the parts of a stage that they all share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from smcdar_jax.core.circle import better_seams, wrap
from smcdar_jax.core.evidence import Estimate, PathEvidence
from smcdar_jax.core.keys import new_seed
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import BaseDensities, Population, Powers, Target, to_host
from smcdar_jax.errors import SamplingError
from smcdar_jax.evaluation.layout import describe_outputs
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.kernels.selection import Leg, Particles, Selection, Weighing, select
from smcdar_jax.methods import Method
from smcdar_jax.results.records import EmulationTest, Stage

_COMPARED = (16, 500)  # the bounds on `num_compared`


class Place(NamedTuple):
    """Particles, the target that they follow, and the evidence on the way there."""

    population: Population
    target: Target
    evidence: PathEvidence

    @property
    def particles(self) -> Particles:
        return Particles(self.population, self.evidence.ancestors)

    def holding(self, particles: Particles) -> "Place":
        evidence = self.evidence._replace(ancestors=particles.ancestors)
        return Place(particles.population, self.target, evidence)

    def on_host(self) -> "Place":
        ancestors = np.asarray(self.evidence.ancestors)
        return self.holding(Particles(to_host(self.population), ancestors))

    def on_device(self) -> Particles:
        leaves = *self.population, self.evidence.ancestors
        is_there = all(isinstance(leaf, jax.Array) for leaf in leaves)
        return self.particles if is_there else jax.device_put(self.particles)

    def wrapped(self, seams: Any) -> "Place":
        return self if seams is None else self._replace(population=self.population.wrapped(seams))


@dataclass
class Context:
    """What the parts of one run share."""

    method: Method
    num_particles: int
    base: BaseDensities
    draw: Callable[[int], Place]  # from the initial distribution
    ledger: Ledger
    generator: np.random.Generator
    cost_ratio: float  # ρ; it changes between stages only when it is measured
    alert: Callable[[str], None]  # warns at once, and in the result
    phase: str = "starting"  # what the run is doing, for its progress

    @property
    def num_compared(self) -> int:
        """Points at which surrogate and likelihood are compared: a few evaluations' worth."""
        return int(np.clip(5 * self.cost_ratio, *_COMPARED))

    def leg(self, place: Place, destination: Powers, slack: float = 1.0) -> Leg:
        seed = new_seed(self.generator)
        return Leg(place.target, destination, self.method.ess_fraction, slack, seed)

    def select(self, place: Place, leg: Leg, size: int) -> Selection:
        packed = jax.device_put(Packed.of(leg))
        return select(place.on_device(), packed, **self.resampling(size))

    def resampling(self, size: int) -> dict[str, Any]:
        """The options of a selection of so many particles."""
        method = self.method
        return {"size": size, "scheme": method.resampling, "num_strata": method.num_strata}

    def wrap(self, position: np.ndarray) -> np.ndarray:
        return wrap(position, self.base.seams)

    def seams_for(self, place: Place) -> np.ndarray | None:
        if self.base.seams is None:
            return None
        return better_seams(np.asarray(place.population.position), self.base.seams)

    def move_seams(self, seams: np.ndarray | None) -> None:
        """The caller must wrap every position that it holds."""
        if seams is not None:
            self.base = self.base._replace(seams=seams)
            self.ledger.move(self.wrap)


class Moves(NamedTuple):
    """What a mutation did; the fields are those of `Stage`."""

    step_size: float
    num_cycles: int
    screen_acceptance: float
    second_acceptance: float
    acceptance: float
    moved: float
    num_modes: int


class Step(NamedTuple):
    """The outcome of a stage."""

    place: Place
    ess: float
    moves: Moves
    distinct: float | None = None  # the share of distinct particles, if they are on the device


class Conclusion(NamedTuple):
    """What a finished route knows, beyond its particles."""

    evidence: Estimate
    calibrated: np.ndarray | None  # the screen's log-likelihood at the first particles
    search_draws: int  # draws of the prior that met the likelihood
    doubts: list[str]
    emulation_test: EmulationTest | None = None  # if the likelihood has not confirmed them
    output_codes: np.ndarray | None = None  # a forward model's emulated outputs at them
    ancestral_ess: float = np.nan
    allowance: float = 0.0  # the part of the evidence's error bar that is for bias
    pareto_k: float = np.nan


class Route(Protocol):
    """A method's way from the first draws to the posterior."""

    state: Any  # a dataclass of all that is carried between stages, for the checkpoint

    def begin(self) -> Place: ...

    def is_finished(self, place: Place) -> bool: ...

    def advance(self, place: Place) -> Step: ...

    def conclude(self, place: Place, stages: Sequence[Stage]) -> Conclusion: ...


def next_target(leg: Leg, weighing: Weighing) -> Target:
    powers = leg.target.powers.towards(leg.destination, weighing.fraction)
    if powers == leg.target.powers:
        raise stalled(powers)
    return leg.target._replace(powers=powers)


def arrival(moved: Place, leg: Leg, weighing: Weighing, weighed: int) -> Place:
    """The moved particles, with their target and evidence. So many particles were `weighed`."""
    old = moved.evidence
    evidence = PathEvidence(
        old.log_evidence + weighing.log_mean_weight,
        old.ancestors,
        old.neutral_variance + weighing.noise,
        old.ideal_variance + 1 / weighing.ess - 1 / weighed,
    )
    return Place(moved.population, next_target(leg, weighing), evidence)


def stalled(powers: Powers, when: str = "") -> SamplingError:
    return SamplingError(
        f"Tempering stalled at temperature {powers.likelihood:.3g} (the surrogate's is "
        f"{powers.surrogate:.3g}){when}. The log-likelihood may be unbounded, random or enormous: "
        "check its scale and narrow the prior. If it is sound, raise max_stages."
    )


def nothing_finite(ledger: Ledger, position: np.ndarray) -> SamplingError:
    failure = ledger.account.failure_example
    missing, codec, details = ledger.account.missing, ledger.account.codec, ""
    if codec is not None and missing.absent is not None and missing.absent.any():
        details = f" NaN in every run: {describe_outputs(missing.absent, codec.layout)}."
    return SamplingError(
        f"The log-likelihood is -inf or NaN at all {len(position)} starting points "
        f"({ledger.account.num_nan_in_all} were NaN; a marker like -1e300 counts as -inf), "
        f"such as {ledger.describe(position[0])}. "
        "Check the likelihood there and the data for missing values, or narrow the prior to "
        "where the model is defined."
        + details
        + (f" The first error:\n{failure}" if failure else "")
    )
