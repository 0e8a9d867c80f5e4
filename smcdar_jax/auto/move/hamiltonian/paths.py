"""One Hamiltonian step for every particle: a path, and its acceptance."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from smcdar_jax.auto.gradient_watch import GradientWatch
from smcdar_jax.auto.move.hamiltonian import leapfrog
from smcdar_jax.auto.move.hamiltonian.frame import Frame
from smcdar_jax.auto.move.hamiltonian.leapfrog import Flight, Landscape, View
from smcdar_jax.core.particles import Population, Powers, concatenated
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.kernels.stage import Context
from smcdar_jax.modelling.priors.hierarchy import Hierarchy

_QUARTER_TURN = 1.6  # the length of a path that takes a normal target to an independent draw
_MOST_STEPS = 24  # in a path
_JITTER = (0.6, 1.3)  # of each particle's step size, so that no length is unlucky for ever
_WANTED_ACCEPTANCE = 0.78
# An error in the energy that no stable path makes. Our forces are bounded, so an unstable one
# seldom reaches Stan's 1,000.
_DIVERGENT = 30.0
_WALLED = 0.3  # the share of paths that may end at an impossible point, before they are shortened
_SMALL_STEP = 0.25  # from which the gradient is suspected
# Among the paths, from the worst. A fault in fewer than these costs less than having no gradient.
_SUSPECTS = np.array([2, 3, 4]) / 32


@dataclass
class Pace:
    step_size: float = 0.3
    length: float = _QUARTER_TURN
    checked_at: int = 0  # the run's gradients, when small steps last had them checked

    @property
    def num_steps(self) -> int:
        return int(np.clip(round(self.length / self.step_size), 1, _MOST_STEPS))


class Sloped(NamedTuple):
    """Particles, with the gradient of the log-likelihood at each."""

    particles: Population
    gradient: np.ndarray

    def rows(self, rows: Any) -> "Sloped":
        return jax.tree.map(lambda column: column[rows], self)


class Outcome(NamedTuple):
    ends: Sloped
    is_accepted: np.ndarray
    error: np.ndarray  # in the energy
    length: float  # of the paths
    is_careful: np.ndarray  # whether its steps were among the smaller half

    @property
    def num_divergent(self) -> int:
        """A place that only the larger steps fail in is still reached by the smaller ones."""
        error = self.error[self.is_careful]
        return int(np.sum(np.isfinite(error) & (error >= _DIVERGENT)))

    @property
    def met_wall(self) -> bool:
        return bool(np.isinf(self.error).any())


class Paths:
    """With a `watch`, a step raises `WrongGradient` if the gradient turns out to be at fault."""

    def __init__(
        self,
        context: Context,
        hierarchy: Hierarchy | None,
        pace: Pace,
        watch: GradientWatch | None = None,
    ) -> None:
        self.context, self.ledger, self.hierarchy = context, context.ledger, hierarchy
        self.pace, self.watch = pace, watch

    def landscape(self, frame: Frame, powers: Powers) -> Landscape:
        numbers = np.float64(powers.surrogate), np.float64(powers.likelihood)
        return jax.device_put(Landscape(self.context.base, self.hierarchy, frame, *numbers))

    def evaluated(self, particles: Population) -> Sloped:
        rows, position = np.isfinite(particles.log_prior), np.asarray(particles.position)
        values, gradient = self._likelihood(position, rows)
        return Sloped(particles._replace(log_likelihood=values), gradient)

    @staticmethod
    def view(landscape: Landscape, populations: list[Sloped]) -> View:
        with crossing():
            views = [
                leapfrog.view(landscape, each.position, each.log_likelihood, gradient)
                for each, gradient in populations
            ]
            return concatenated(*jax.device_get(views))

    def step(self, landscape: Landscape, start: Sloped, shares: Any = 1.0) -> Outcome:
        """Each particle takes its share of the step size."""
        generator = self.context.generator
        pace, before = self.pace, self.ledger.account.num_gradient
        count, dimension = start.gradient.shape
        normals = generator.standard_normal((count, dimension))
        noise = np.hstack([normals, generator.gumbel(size=(count, len(landscape.frame.modes)))])
        size, jitter = min(pace.step_size, pace.length), generator.uniform(*_JITTER, size=count)
        with crossing():
            flight = leapfrog.launch(landscape, *start, noise, shares * size * jitter)
            steps = pace.num_steps
            flight = self._fly(landscape, flight, steps)
            *ends, error = jax.device_get((flight.particles, flight.gradient, flight.error))
        is_accepted = error < generator.standard_exponential(count)
        chosen = jax.tree.map(
            lambda new, old: np.where(is_accepted, new.T, old.T).T, Sloped(*ends), start
        )
        self._adapt(error)
        self._check(landscape, start.particles, flight, before)
        return Outcome(
            chosen, is_accepted, error, size * steps, np.asarray(jitter < np.mean(_JITTER))
        )

    def _fly(self, landscape: Landscape, flight: Flight, num_steps: int) -> Flight:
        ledger, inline = self.ledger, self.ledger.gradient.evaluator.inline
        if inline is not None and ledger.is_allowed is None:
            allowance = (ledger.max_evaluations or 2**62) - ledger.num_full
            flight, spending = leapfrog.whole_path(landscape, flight, inline, num_steps, allowance)
            bill, culprit = jax.device_get(spending)
            ledger.settle(bill, culprit, has_gradient=True)
            return flight
        for _ in range(num_steps):
            flight = leapfrog.drift(landscape, flight)
            position, error = jax.device_get((flight.particles.position, flight.error))
            found = self._likelihood(position, error < leapfrog.ABANDONED)
            flight = leapfrog.kick(landscape, flight, *found)
        return flight

    def _likelihood(self, position: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradient = np.full(len(position), -np.inf), np.zeros(position.shape)
        values[rows], gradient[rows] = self.ledger.log_likelihood_and_gradient(position[rows])
        return values, np.where(np.isfinite(gradient), gradient, 0.0)

    def _check(self, landscape: Landscape, start: Population, flight: Flight, before: int) -> None:
        """Each time that the run's gradients have doubled, from `before` this flight."""
        pace, spent = self.pace, self.ledger.account.num_gradient
        has_doubled = spent.bit_length() > before.bit_length()
        is_suspect = pace.step_size < _SMALL_STEP and spent >= 2 * pace.checked_at
        if self.watch is None or not (has_doubled or is_suspect):
            return
        with crossing():
            flight, temperature = jax.device_get((flight, landscape.temperature))
        start, ranks = jax.device_get(start), (_SUSPECTS * len(flight.error)).astype(int)
        rows = np.argsort(-flight.stumble.change)[ranks]
        ends = flight.stumble.ends[rows]
        if has_doubled:  # an adjoint's own value may have a jump or a wall that is not there
            walls = flight.particles.position[np.isinf(flight.error)][ranks[0] :][:2]
            self.watch.check_values(np.vstack([ends[0], walls]), start, temperature)
        if is_suspect:
            pace.checked_at = spent
            self.watch.check_steps(ends, flight.step_sizes[rows], start, temperature)

    def _adapt(self, error: np.ndarray) -> None:
        """Smaller steps cure an error in the energy, but only shorter paths avoid a wall."""
        pace, is_walled = self.pace, np.isinf(error)
        pace.length = min(pace.length * math.exp(_WALLED - is_walled.mean()), _QUARTER_TURN)
        acceptance = np.exp(-error[~is_walled].clip(0)).sum() / max(np.sum(~is_walled), 1)
        factor = math.exp(1.5 * (acceptance - _WANTED_ACCEPTANCE))
        pace.step_size = float(np.clip(pace.step_size * factor, 1e-8, _QUARTER_TURN))
