"""Explore: draw a large, cheap population from a guide, and measure the guide's mass.

Explorers never meet the likelihood. Each population starts afresh from the mixture, so the weights
of its modes are always those of the latest emulator.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.movement import Movement
from smcdar_jax.auto.subchain import Chain
from smcdar_jax.core.evidence import Estimate, importance
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.particles import concatenated
from smcdar_jax.core.weights import draw_rows, effective_share, highest_power, log_mean, normalised
from smcdar_jax.kernels.stage import Moves

_MAX_LENGTH = 30  # cheap steps, or tries, for each draw
_SLOW_LENGTH, _MANY_OUTPUTS = 8, 2048  # the same, for a misfit in Python or of so many outputs
_SWEEP = 5  # steps between looks at how far the explorers have moved
_SWEEPS_ON_THE_WAY = 3
_JUMP_SHARES = (0.05, 0.4)  # of the steps: the least, and the most
_KEPT_SHARE = 0.5  # of effective explorers, in a step from the mixture towards the guide


class Effort(NamedTuple):
    """How closely explorers must follow their guide."""

    worth: float  # the effective tries that are wanted for each explorer
    max_tries: int  # for each explorer
    moved: float  # the share that must leave their copies
    max_sweeps: int
    anneals: bool = True  # if not, a guide far from its mixture is only approached


SKETCH = Effort(0.5, 3, 0.7, 2, anneals=False)  # enough to shape the next mixture and batch
PROPOSE = Effort(1.0, 8, 0.9, 8)
MEASURE = Effort(8.0, 30, 0.95, 12)  # for the final draws and the evidence


class Exploration(NamedTuple):
    points: Scored  # equally weighted, in random order
    log_mass: Estimate


@dataclass
class ExplorerState:
    step_factor: float = 1.0  # of local steps, over the size that suits a normal distribution


class Explorer:
    def __init__(self, runner: ChainRunner, size: int, state: ExplorerState) -> None:
        self.runner, self.workshop, self.size, self.state = runner, runner.workshop, size, state

    def length(self, guide: Guide) -> int:
        """Cheap steps for each draw: at most a tenth of the cost of a full evaluation."""
        if self.workshop.method.subchain_length is not None:
            return self.workshop.method.subchain_length
        if guide.outputs is not None and not guide.outputs.coarse_level:
            is_slow = self.runner.is_on_host(guide) or len(guide.outputs.level) > _MANY_OUTPUTS
            return _SLOW_LENGTH if is_slow else _MAX_LENGTH
        if not guide.emulator.uses_surrogate:
            return _MAX_LENGTH
        return int(np.clip(self.workshop.cost_ratio / 10, 2, _MAX_LENGTH))

    def step_size(self, guide: Guide) -> float:
        dimension = guide.mixture.means.shape[1]
        gradients = self.runner.takes_gradients(guide)
        optimal = 1.8 / dimension ** (1 / 6) if gradients else 2.8 / dimension**0.5
        return self.state.step_factor * optimal

    def moves(self, guide: Guide, rounds: int, share: float, moved: float) -> Moves:
        """The record of a stage made of a guide's draws, of which this `share` counted."""
        modes = int(np.count_nonzero(guide.mixture.weights))
        return Moves(self.step_size(guide), rounds, 1.0, share, share, moved, modes)

    def walk(self, guide: Guide, start: Scored, lengths: np.ndarray, jump_share: float) -> Chain:
        """Run subchains, and adapt the size of later local steps to how these fared."""
        chain = self.runner.run(guide, start, lengths, jump_share, self.step_size(guide))
        rate = chain.local_moves.sum() / (lengths.sum() * (1 - jump_share))
        factor = self.state.step_factor * math.exp(
            2 * (rate - (0.7 if self.runner.takes_gradients(guide) else 0.45))
        )
        self.state.step_factor = float(np.clip(factor, 1e-3, 1.3))
        return chain

    def explore(self, guide: Guide, effort: Effort) -> Exploration:
        """SMC from the mixture to the guide. Usually one step of importance sampling will do."""
        points = self._tries(guide, effort)
        # Jumps to the mixture's draws are accepted about as often as those draws count.
        jump_share = float(np.clip(2 * effective_share(points.excess), *_JUMP_SHARES))
        log_mass, blend, moved = Estimate(0.0, 0.0), 0.0, 1.0
        while blend < 1:
            remaining = (1 - blend) * points.excess
            power = highest_power(remaining, _KEPT_SHARE * self.size / len(remaining))
            step = power if effort.anneals else 1.0
            blend = 1.0 if step == 1 else blend + step * (1 - blend)
            value, error = importance(step * remaining)
            # Copies that did not part count twice.
            log_mass = log_mass.times(Estimate(value, error * (3 - 2 * moved) ** 0.5))
            parents = draw_rows(normalised(power * remaining), self.size, self.workshop.generator)
            points, moved = self._move(
                guide._replace(blend=blend), points.rows(parents), parents, effort, jump_share
            )
        return Exploration(points, log_mass)

    def _tries(self, guide: Guide, effort: Effort) -> Scored:
        def draw(count: int) -> Scored:
            position = draw_from_mixture(guide.mixture, self.workshop.generator, count * self.size)
            return self.runner.score(guide, position)

        first = draw(1)
        share = effective_share(first.excess)
        more = (
            min(math.ceil(effort.worth / max(share, 1e-3)), effort.max_tries, self.length(guide))
            - 1
        )
        return concatenated(first, draw(more)) if more else first

    def _move(
        self, guide: Guide, points: Scored, parents: np.ndarray, effort: Effort, jump_share: float
    ) -> tuple[Scored, float]:
        """Move on the blend until most have left their copies. Returns how many did, too."""
        lengths = np.full(self.size, min(self.length(guide), _SWEEP))
        movement = Movement(points.position, guide.mixture)
        movement.moved |= np.bincount(parents)[parents] == 1

        def rescaled(points: Scored, factor: float) -> Scored:
            excess = factor * points.excess
            return points._replace(log_guide=points.log_mixture + excess)

        points = rescaled(points, guide.blend)
        sweeps = effort.max_sweeps if guide.blend == 1 else _SWEEPS_ON_THE_WAY
        for _ in range(min(sweeps, self.length(guide))):
            points, jumps, _ = self.walk(guide, points, lengths, jump_share)
            movement.update(points.position, np.asarray(jumps) > 0)
            if movement.moved.mean() >= effort.moved:
                break
        return rescaled(points, 1 / guide.blend), float(movement.moved.mean())


class Draws:
    """As many draws of one guide as are asked for, from as many explorations as that takes."""

    def __init__(
        self, explorer: Explorer, guide: Guide, first: Exploration, effort: Effort
    ) -> None:
        self.explorer, self.guide, self.effort = explorer, guide, effort
        self.unused, self.masses = first.points, [first.log_mass]

    def take(self, count: int) -> Scored:
        parts = [self.unused]
        while sum(len(part.position) for part in parts) < count:
            points, log_mass = self.explorer.explore(self.guide, self.effort)
            parts.append(points)
            self.masses.append(log_mass)
        points = concatenated(*parts)
        self.unused = points.rows(slice(count, None))
        return points.rows(slice(count))

    @property
    def log_mass(self) -> Estimate:
        values, errors = np.array(self.masses).T
        error = np.linalg.norm(errors) / len(errors)
        return Estimate(log_mean(values), float(error))
