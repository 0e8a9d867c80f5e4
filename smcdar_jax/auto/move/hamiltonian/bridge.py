"""Real particles that go from the scouts' mixture to the posterior, by Hamiltonian steps.

In the paper's terms, the mixture over the prior is a surrogate, whose power falls from 1 to 0.
"""

from dataclasses import dataclass, field

import jax
import numpy as np

from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.move.hamiltonian import leapfrog, stein
from smcdar_jax.auto.move.hamiltonian.frame import Frame
from smcdar_jax.auto.move.hamiltonian.gaussian import Gaussian
from smcdar_jax.auto.move.hamiltonian.paths import Outcome, Pace, Paths, Sloped
from smcdar_jax.auto.move.mover import Mover, MoveState, Tally
from smcdar_jax.auto.plan import KEPT_SWEEPS, Plan
from smcdar_jax.core.evidence import Estimate, PathEvidence, bridge
from smcdar_jax.core.particles import Population, Powers, Target, concatenated, distinct_rows
from smcdar_jax.core.weights import draw_rows
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.kernels.stage import Place, Step, nothing_finite

_MIXTURE = Powers(0.0, 1.0, 0.0)
_KEPT_STEPS = 6  # of a sweep, at the most
_WATCHED_AXES = 16  # those whose widths are least like the rest
_ADVICE = (
    "Look for a funnel or a wall in the likelihood. Write the parameters so that their scales do "
    "not depend on each other, or raise max_cycles."
)


@dataclass
class BridgeState:
    frame: Frame | None = None
    pace: Pace = field(default_factory=Pace)
    gradient: np.ndarray | None = None  # of the log-likelihood, at the particles
    evidence: Estimate = field(default_factory=lambda: Estimate(0.0, 0.0))  # of the stages so far


def first_particles(paths: Paths, state: BridgeState, size: int) -> Place:
    """Draws of the mixture. Those that the prior rules out count in the evidence, with weight 0."""
    frame, generator = state.frame, paths.context.generator
    assert frame is not None
    labels = draw_rows(np.exp(frame.log_weights), size, generator)
    points = generator.standard_normal((size, len(frame.modes[0].mean)))
    for label, mode in enumerate(frame.modes):
        points[labels == label] = mode.at(points[labels == label])
    with crossing():
        particles = jax.device_get(leapfrog.place(paths.landscape(frame, _MIXTURE), points))
    particles, state.gradient = paths.evaluated(particles)
    if not np.isfinite(particles.log_likelihood).any():
        raise nothing_finite(paths.ledger, np.asarray(particles.position))
    return Place(particles, Target(_MIXTURE, 0.0), PathEvidence.start(size))


class HamiltonianMover(Mover):
    def __init__(self, paths: Paths, plan: Plan, moves: MoveState, state: BridgeState) -> None:
        super().__init__(paths.context, plan, moves, _ADVICE)
        assert state.frame is not None
        self.paths, self.frame, self.bridge = paths, state.frame, state
        self.trail: list[list[Outcome]] = []  # of the last steps of each kept sweep

    def advance(self, place: Place) -> tuple[Step | None, Ending | None]:
        step, ending = super().advance(place)
        if step is not None and ending is None:
            self.bridge.evidence = self._evidence(place)
        if step is not None and ending is not None:
            self.bridge.gradient, position = None, np.asarray(step.place.population.position)
            self.context.ledger.complete(position[distinct_rows(position)])
            ending.doubts.extend(self._about_divergences())
        return step, ending

    @property
    def _size(self) -> int:
        return self.plan.bridge_size

    def _candidates(self) -> tuple[Population, np.ndarray]:
        """Most parameters forget in one step, so those within a sweep add to the sample's worth."""
        trail = [each for outcomes in self.trail for each in outcomes]
        pooled = concatenated(*(each.ends.particles for each in trail))
        is_smooth = self.context.base.seams is None and not any(each.met_wall for each in trail)
        is_weighed, watch = (
            is_smooth and stein.num_features(*pooled.position.shape),
            self.paths.watch,
        )
        if not is_weighed or (watch and not watch.is_precise(*trail[-1].ends)):
            return pooled, np.ones(len(pooled.position))
        seen = self.paths.view(self.landscape, [each.ends for each in trail])
        count = len(self.families)
        weights, has_failed = stein.stein_weights(seen.points, seen.slopes, self._main_mode, count)
        is_checked = has_failed and self.plan.remaining >= stein.JUMPS_COST
        if is_checked and not stein.has_jumps(self.context.ledger, pooled, self.context.generator):
            self.context.alert(stein.WARNING)
        return pooled, weights

    @property
    def _main_mode(self) -> Gaussian:
        return self.frame.modes[int(np.argmax(self.frame.log_weights))]

    def _sweep(self) -> None:
        self.trail = [*self.trail[1 - KEPT_SWEEPS :], []]
        super()._sweep()

    @property
    def _step_cost(self) -> int:
        return len(self.families) * self.paths.pace.num_steps

    def _begin(self, start: Population, parents: np.ndarray) -> None:
        assert self.bridge.gradient is not None
        self.bridge.gradient = self.bridge.gradient[parents]
        self.landscape = self.paths.landscape(self.frame, self.powers)

    def _offer(self, population: Population) -> tuple[Population, Tally]:
        assert self.bridge.gradient is not None
        outcome = self.paths.step(self.landscape, Sloped(population, self.bridge.gradient))
        population, self.bridge.gradient = outcome.ends
        self.trail[-1] = [*self.trail[-1][1 - _KEPT_STEPS :], outcome]
        count, accepted = len(self.families), int(outcome.is_accepted.sum())
        return population, Tally(count, count, accepted, accepted * min(outcome.length, 1.0) ** 2)

    def _watched(self, particles: Population) -> np.ndarray:
        """About each mode's own mean, since paths do not cross between modes. Weights do that.

        A slow combination of many parameters shows in none, so the metric's axes are watched too.
        """
        position, shape = np.asarray(particles.position), self._main_mode
        along = position / shape.scale @ shape.axes[:, :_WATCHED_AXES]
        columns = np.column_stack([position, along, particles.log_likelihood])
        if len(self.frame.modes) > 1:
            with crossing():
                labels = np.asarray(leapfrog.modes_at(self.landscape, particles.position))
            for rows in (labels == each for each in np.unique(labels)):
                columns[rows] -= columns[rows].mean(axis=0)
                columns[rows] /= columns[rows].std(axis=0) + 1e-300
        return columns

    def _evidence(self, before: Place) -> Estimate:
        """A bridge across each stage, between the particles before it and those after."""
        rise = self.powers.likelihood - before.target.powers.likelihood
        forward, backward = (
            rise * (np.asarray(each.log_likelihood) - np.nan_to_num(each.surrogate))
            for each in (before.population, self._pooled)
        )
        value, error = bridge(forward, backward, np.tile(self.families, len(self.kept) - 1))
        # Each population serves two bridges, and moves both the same way.
        return self.bridge.evidence.times(Estimate(value, 2**0.5 * error))

    def _shape(self) -> tuple[float, int]:
        return self.paths.pace.step_size, len(self.frame.modes)

    def _about_divergences(self) -> list[str]:
        counts = [each.num_divergent for outcomes in self.trail for each in outcomes]
        count, total = sum(counts), len(counts) * len(self.families)
        if not count:  # however few, they can mean that the far arms of a bend are lacking
            return []
        return [
            f"Divergent steps: {count:,} of {total:,} Hamiltonian paths at the posterior met a "
            "place that is too sharply curved for them, such as a funnel's neck, so the samples "
            f"may lack it. {_ADVICE}"
        ]
