"""Explore: draw a large, cheap population from a guide, and measure the guide's mass.

Explorers never meet the likelihood. Each population starts afresh from the mixture, so the weights
of its modes are always those of the latest emulator.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.effort import (
    KEPT_SHARE,
    MAX_LENGTH,
    SWEEP,
    SWEEPS_ON_THE_WAY,
    Effort,
    adapted,
    copy_inflation,
    hop_share_for,
    usual_step,
)
from smcdar_jax.auto.explore_compiled import ExploreOrders, explore_compiled
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.movement import Movement, MoveMetric
from smcdar_jax.auto.subchain import Chain
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, importance, lineage_variance
from smcdar_jax.core.keys import new_seed
from smcdar_jax.core.mixture import cover_mixture
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import concatenated
from smcdar_jax.core.weights import draw_rows, effective_share, highest_power, log_mean, normalised
from smcdar_jax.kernels.stage import Moves

_SLOW_LENGTH, _MANY_OUTPUTS = 8, 2048  # cheap steps, for a misfit in Python or of so many outputs


class Exploration(NamedTuple):
    points: Scored  # equally weighted, in random order
    log_mass: Estimate


@dataclass
class ExplorerState:
    step_factor: float = 1.0  # of local steps, over the size that suits a normal distribution


class Explorer:
    def __init__(self, runner: ChainRunner, size: int, state: ExplorerState) -> None:
        self.runner, self.context, self.size, self.state = runner, runner.context, size, state

    def length(self, guide: Guide) -> int:
        """Cheap steps for each draw: at most a tenth of the cost of a full evaluation."""
        if self.context.method.subchain_length is not None:
            return self.context.method.subchain_length
        if guide.outputs is not None and not guide.outputs.coarse_level:
            is_slow = self.runner.is_on_host(guide) or len(guide.outputs.level) > _MANY_OUTPUTS
            return _SLOW_LENGTH if is_slow else MAX_LENGTH
        if not guide.emulator.uses_surrogate:
            return MAX_LENGTH
        return int(np.clip(self.context.cost_ratio / 10, 2, MAX_LENGTH))

    def step_size(self, guide: Guide) -> float:
        usual = usual_step(guide.mixture.means.shape[1], self.runner.takes_gradients(guide))
        return self.state.step_factor * usual

    def moves(self, guide: Guide, rounds: int, share: float, moved: float) -> Moves:
        """The record of a stage made of a guide's draws, of which this `share` counted."""
        modes = int(np.count_nonzero(guide.mixture.weights))
        return Moves(self.step_size(guide), rounds, 1.0, share, share, moved, modes)

    def walk(self, guide: Guide, start: Scored, lengths: np.ndarray, hop_share: float) -> Chain:
        """Run subchains, and adapt the size of later local steps to how these fared."""
        chain = self.runner.run(guide, start, lengths, hop_share, self.step_size(guide))
        rate = chain.local_moves.sum() / (lengths.sum() * (1 - hop_share))
        factor = adapted(self.state.step_factor, rate, self.runner.takes_gradients(guide), np)
        self.state.step_factor = float(factor)
        return chain

    def explore(self, guide: Guide, effort: Effort) -> Exploration:
        """SMC from the mixture to the guide. Usually one step of importance sampling will do."""
        runner, effort = self.runner, effort.within(self.length(guide))
        is_traced = not runner.is_on_host(guide) and runner.ledger.is_allowed is None
        # Blocks are what keeps the cores of a CPU busy, and an accelerator has only one.
        is_one_program = is_traced and runner.block_size >= self.size
        if is_one_program and not effort.balances:
            return self._explore_compiled(guide, effort)
        tries = self._tries(guide, effort)
        if effort.balances and (thinned := self._thinned(tries, effort)) is not None:
            return thinned
        if is_one_program:
            return self._explore_compiled(guide, effort)
        return self._anneal(guide, tries, effort)

    def _thinned(self, tries: Scored, effort: Effort) -> Exploration | None:
        """Explorers that are worth nearly as much as all the tries.

        None if they have more copies than moves would leave.
        """
        if not np.isfinite(tries.excess).any():
            return None
        weights = normalised(tries.excess)
        rows = balanced_rows(tries.position, weights, self.size, self.context.generator)
        if (np.bincount(rows)[rows] - 1).mean() > 1 - effort.moved:
            return None
        return Exploration(tries.rows(rows), importance(tries.excess, len(weights) // self.size))

    def _anneal(self, guide: Guide, points: Scored, effort: Effort) -> Exploration:
        hop_share = float(hop_share_for(effective_share(points.excess), np))
        log_mass, blend, moved = Estimate(0.0, 0.0), 0.0, 1.0
        ancestors, neutral = np.arange(len(points.position)), 1 / len(points.position)
        while blend < 1:
            remaining = (1 - blend) * points.excess
            power = highest_power(remaining, KEPT_SHARE * self.size / len(remaining))
            step = power if effort.anneals else 1.0
            blend = 1.0 if step == 1 else blend + step * (1 - blend)
            value, error = importance(step * remaining)
            log_mass = log_mass.times(Estimate(value, error * copy_inflation(moved)))
            weights = normalised(power * remaining)
            parents = draw_rows(weights, self.size, self.context.generator)
            drawn = np.bincount(parents, minlength=len(weights)) / self.size
            ancestors, neutral = ancestors[parents], neutral + ((drawn - weights) ** 2).sum()
            points, moved = self._move(
                guide._replace(blend=blend), points.rows(parents), parents, effort, hop_share
            )
        variance = lineage_variance(((np.bincount(ancestors) / self.size) ** 2).sum(), neutral, np)
        error = math.sqrt(max(variance, log_mass.standard_error**2))
        return Exploration(points, log_mass._replace(standard_error=error))

    def _explore_compiled(self, guide: Guide, effort: Effort) -> Exploration:
        seed, runner = new_seed(self.context.generator), self.runner
        orders = Packed.of(ExploreOrders(effort, self.length(guide), self.state.step_factor, seed))
        given = jax.device_put((*runner.traced(guide), MoveMetric.of(guide.mixture), orders))
        options: Any = {"size": self.size, "gradients": runner.takes_gradients(guide)}
        points, packed = jax.device_get(explore_compiled(*given, **options))
        log_mass, variance, self.state.step_factor, num_scored = packed.unpack()
        runner.count_calls(guide, int(num_scored) * self.size)
        return Exploration(points, Estimate(log_mass, max(variance, 0) ** 0.5))

    def _tries(self, guide: Guide, effort: Effort) -> Scored:
        tries, done = self._try(guide, 1), 1
        while (wanted := int(effort.num_tries(effective_share(tries.excess), np))) > done:
            tries, done = concatenated(tries, self._try(guide, wanted - done)), wanted
        return tries

    def _try(self, guide: Guide, count: int) -> Scored:
        """So many draws of the mixture for each explorer."""
        position = cover_mixture(guide.mixture, self.context.generator, self.size, count)
        return self.runner.score(guide, position)

    def _move(
        self, guide: Guide, points: Scored, parents: np.ndarray, effort: Effort, hop_share: float
    ) -> tuple[Scored, float]:
        """Move on the blend until most have left their copies. Returns how many did, too."""
        lengths = np.full(self.size, min(self.length(guide), SWEEP))
        movement = Movement(points.position, guide.mixture)
        movement.moved |= np.bincount(parents)[parents] == 1

        def rescaled(points: Scored, factor: float) -> Scored:
            excess = factor * points.excess
            return points._replace(log_guide=points.log_mixture + excess)

        points = rescaled(points, guide.blend)
        sweeps = effort.max_sweeps if guide.blend == 1 else SWEEPS_ON_THE_WAY
        for _ in range(min(sweeps, self.length(guide))):
            points, hops, _ = self.walk(guide, points, lengths, hop_share)
            movement.update(points.position, np.asarray(hops) > 0)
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
        points, rows = concatenated(*parts), np.arange(count)
        size, generator = len(points.position), self.explorer.context.generator
        if self.effort.balances and count:
            rows = balanced_rows(points.position, np.ones(size), count, generator)
        self.unused = points.rows(np.delete(np.arange(size), rows))
        return points.rows(rows)

    @property
    def log_mass(self) -> Estimate:
        values, errors = np.array(self.masses).T
        error = np.linalg.norm(errors) / len(errors)
        return Estimate(log_mean(values), float(error))
