"""What the stage loop asks of a method, and the stage that they all share (Algorithm 1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from smcdar_jax.core.circle import better_seams, wrap
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import Estimate, PathEvidence
from smcdar_jax.core.particles import BaseDensities, Population, Powers, Target, take, to_host
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import reweight
from smcdar_jax.errors import SamplingError
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.methods import Method
from smcdar_jax.results.records import EmulationTest, Stage

_COMPARED = (16, 500)  # the bounds on `num_compared`


class Place(NamedTuple):
    """Particles, the target that they follow, and the evidence on the way there."""

    population: Population
    target: Target
    evidence: PathEvidence

    def wrapped(self, seams: Any) -> "Place":
        return self._replace(population=self.population.wrapped(seams))


@dataclass
class Workshop:
    """What the parts of one run share."""

    method: Method
    num_particles: int
    base: BaseDensities
    draw: Callable[[int], Place]  # from the initial distribution
    ledger: Ledger
    generator: np.random.Generator
    cost_ratio: float  # ρ; it changes between stages only when it is measured
    alert: Callable[[str], None]  # warns at once, and in the result

    @property
    def num_compared(self) -> int:
        """Points at which surrogate and likelihood are compared: a few evaluations' worth."""
        return int(np.clip(5 * self.cost_ratio, *_COMPARED))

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


class Resampled(NamedTuple):
    """The particles that a mutation starts from."""

    population: Population
    parents: np.ndarray
    weighted: Cloud  # the same distribution before resampling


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


class Conclusion(NamedTuple):
    """What a finished route knows, beyond its particles."""

    evidence: Estimate
    calibrated: np.ndarray | None  # the screen's log-likelihood at the first particles
    search_draws: int  # draws of the prior that met the likelihood
    doubts: list[str]
    emulation_test: EmulationTest | None = None  # if the likelihood has not confirmed them
    output_codes: np.ndarray | None = None  # a forward model's emulated outputs at them


class Route(Protocol):
    """A method's way from the first draws to the posterior."""

    state: Any  # a dataclass of all that is carried between stages, for the checkpoint

    def begin(self) -> Place: ...

    def is_finished(self, place: Place) -> bool: ...

    def advance(self, place: Place) -> Step: ...

    def conclude(self, place: Place, stages: Sequence[Stage]) -> Conclusion: ...


class Stuck(SamplingError):
    """The particles cannot move. The run saves its evaluations before this reaches the user."""


def resample_move(
    workshop: Workshop,
    place: Place,
    destination: Powers,
    size_at: Callable[[Powers], int],
    mutate: Callable[[Resampled, Target], tuple[Population, Moves]],
    slack: float = 1.0,
) -> Step:
    """Reweight as far towards the destination as the particles allow, resample them and move."""
    method, generator, (population, target, evidence) = workshop.method, workshop.generator, place
    step = reweight(population, target, destination, method.ess_fraction, slack)
    powers = target.powers.towards(destination, float(step.fraction))
    if powers == target.powers:
        raise stalled(powers)
    target = target._replace(powers=powers)

    uniforms = generator.random(size_at(powers))
    parents = resample(step.weights, uniforms, method.resampling, method.num_strata)
    # Shuffled, any leading rows of the population are a fair sample of it.
    parents = generator.permutation(np.asarray(parents))
    weighted = Cloud(np.asarray(population.position), np.asarray(step.weights))
    population, moves = mutate(Resampled(take(population, parents), parents, weighted), target)
    arrived = Place(to_host(population), target, evidence.advance(step, parents))
    return Step(arrived, float(step.ess), moves)


def stalled(powers: Powers, when: str = "") -> SamplingError:
    return SamplingError(
        f"Tempering stalled at temperature {powers.likelihood:.3g} (the surrogate's is "
        f"{powers.surrogate:.3g}){when}. The log-likelihood may be unbounded, random or enormous: "
        "check its scale and narrow the prior. If it is sound, raise max_stages."
    )


def nothing_finite(ledger: Ledger, position: np.ndarray) -> SamplingError:
    failure = ledger.account.failure_example
    return SamplingError(
        f"The log-likelihood is -inf or NaN at all {len(position)} starting points "
        f"({ledger.account.num_nan} were NaN; a marker like -1e300 counts as -inf), "
        f"such as {ledger.describe(position[0])}. "
        "Check the likelihood there and the data for missing values, or narrow the prior to "
        "where the model is defined." + (f" The first error:\n{failure}" if failure else "")
    )
