"""Drawing a large, cheap population from a proposal, and measuring the proposal's mass.

Explorers never meet the likelihood. Each population starts afresh from candidates that the mixture
draws, so the weights of its modes are always those of the latest emulator. The same loop serves a
CPU, which takes explorers in blocks, and an accelerator, which takes them all in each call.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.auto.explore.effort import MAX_LENGTH, Effort
from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.explore.subchain import Chain
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, importance, lineage_variance
from smcdar_jax.core.mixture import cover_mixture
from smcdar_jax.core.particles import concatenated
from smcdar_jax.core.weights import draw_rows, effective_share, highest_power, log_mean, normalised
from smcdar_jax.kernels.stage import Moves

_SLOW_LENGTH, _MANY_OUTPUTS = 8, 2048  # cheap steps, for a misfit in Python or of so many outputs
_WALK, _WALKS_ON_THE_WAY = 5, 3  # steps between looks at how far explorers have moved
_KEPT_SHARE = 0.5  # of effective explorers, in a step from the mixture towards the proposal
_INDEPENDENT_SHARES = (0.05, 0.4)  # of the steps: the least, and the most


class Exploration(NamedTuple):
    points: Scored  # equally weighted, in random order
    log_mass: Estimate


@dataclass
class ExplorerState:
    step_factor: float = 1.0  # of local steps, over the size that suits a normal distribution


class Explorer:
    def __init__(self, runner: Runner, size: int, state: ExplorerState) -> None:
        self.runner, self.context, self.size, self.state = runner, runner.context, size, state

    def length(self, proposal: Proposal) -> int:
        """Cheap steps for each draw: at most a tenth of the cost of a full evaluation."""
        if self.context.method.subchain_length is not None:
            return self.context.method.subchain_length
        if proposal.outputs is not None and not proposal.outputs.coarse_level:
            is_slow = (
                self.runner.is_on_host(proposal) or len(proposal.outputs.level) > _MANY_OUTPUTS
            )
            return _SLOW_LENGTH if is_slow else MAX_LENGTH
        if not proposal.emulator.uses_surrogate:
            return MAX_LENGTH
        return int(np.clip(self.context.cost_ratio / 10, 2, MAX_LENGTH))

    def step_size(self, proposal: Proposal) -> float:
        dimension = proposal.mixture.means.shape[1]
        gradients = self.runner.takes_gradients(proposal)
        for_a_normal = 1.8 / dimension ** (1 / 6) if gradients else 2.8 / dimension**0.5
        return self.state.step_factor * for_a_normal

    def moves(self, proposal: Proposal, rounds: int, share: float, moved: float) -> Moves:
        """The record of a stage made of a proposal's draws, of which this `share` counted."""
        modes = int(np.count_nonzero(proposal.mixture.weights))
        return Moves(self.step_size(proposal), rounds, 1.0, share, share, moved, modes)

    def walk(
        self, proposal: Proposal, start: Scored, lengths: np.ndarray, independent_share: float
    ) -> Chain:
        """Run subchains, and adapt the size of later local steps to how these fared."""
        chain = self.runner.run(
            proposal, start, lengths, independent_share, self.step_size(proposal)
        )
        rate = chain.local_moves.sum() / (lengths.sum() * (1 - independent_share))
        wanted = 0.7 if self.runner.takes_gradients(proposal) else 0.45
        factor = self.state.step_factor * math.exp(2 * (rate - wanted))
        self.state.step_factor = float(np.clip(factor, 1e-3, 1.3))
        return chain

    def explore(self, proposal: Proposal, effort: Effort) -> Exploration:
        """SMC from the mixture to the proposal. Usually one step of importance sampling will do."""
        effort = effort.within(self.length(proposal))
        candidates = self._candidates(proposal, effort)
        if effort.balances and (thinned := self._thinned(candidates, effort)) is not None:
            return thinned
        return self._anneal(proposal, candidates, effort)

    def _candidates(self, proposal: Proposal, effort: Effort) -> Scored:
        def draw(count: int) -> Scored:
            position = cover_mixture(proposal.mixture, self.context.generator, self.size, count)
            return self.runner.score(proposal, position)

        found, done = draw(1), 1
        while True:
            share = max(effective_share(found.excess), 1e-3)
            if (wanted := min(math.ceil(effort.worth / share), effort.max_candidates)) <= done:
                return found
            found, done = concatenated(found, draw(wanted - done)), wanted

    def _thinned(self, candidates: Scored, effort: Effort) -> Exploration | None:
        """Explorers that are worth nearly as much as all the candidates.

        None if they have more copies than moves would leave.
        """
        if not np.isfinite(excess := candidates.excess).any():
            return None
        weights = normalised(excess)
        rows = balanced_rows(candidates.position, weights, self.size, self.context.generator)
        if (np.bincount(rows)[rows] - 1).mean() > 1 - effort.moved:
            return None
        return Exploration(candidates.rows(rows), importance(excess, len(weights) // self.size))

    def _anneal(self, proposal: Proposal, points: Scored, effort: Effort) -> Exploration:
        # Steps to new draws of the mixture are accepted about as often as those draws count.
        independent = float(np.clip(2 * effective_share(points.excess), *_INDEPENDENT_SHARES))
        log_mass, blend, moved = Estimate(0.0, 0.0), 0.0, 1.0
        ancestors, neutral = np.arange(len(points.position)), 1 / len(points.position)
        while blend < 1:
            remaining = (1 - blend) * points.excess
            power = highest_power(remaining, _KEPT_SHARE * self.size / len(remaining))
            step = power if effort.anneals else 1.0
            blend = 1.0 if step == 1 else blend + step * (1 - blend)
            value, error = importance(step * remaining)
            # Copies that did not part count twice.
            log_mass = log_mass.times(Estimate(value, error * (3 - 2 * moved) ** 0.5))
            weights = normalised(power * remaining)
            parents = draw_rows(weights, self.size, self.context.generator)
            drawn = np.bincount(parents, minlength=len(weights)) / self.size
            ancestors, neutral = ancestors[parents], neutral + ((drawn - weights) ** 2).sum()
            points, moved = self._move(
                proposal._replace(blend=blend), points.rows(parents), parents, effort, independent
            )
        variance = lineage_variance(((np.bincount(ancestors) / self.size) ** 2).sum(), neutral)
        error = math.sqrt(max(variance, log_mass.standard_error**2))
        return Exploration(points, log_mass._replace(standard_error=error))

    def _move(
        self,
        proposal: Proposal,
        points: Scored,
        parents: np.ndarray,
        effort: Effort,
        independent_share: float,
    ) -> tuple[Scored, float]:
        """Move on the blend until most have left their copies. Returns how many did, too."""
        lengths = np.full(self.size, min(self.length(proposal), _WALK))
        travel = Travel(points.position, proposal.mixture)
        travel.update(points.position, np.bincount(parents)[parents] == 1)

        def rescaled(points: Scored, factor: float) -> Scored:
            return points._replace(log_proposal=points.log_mixture + factor * points.excess)

        points = rescaled(points, proposal.blend)
        walks = effort.max_walks if proposal.blend == 1 else _WALKS_ON_THE_WAY
        for _ in range(min(walks, self.length(proposal))):
            points, independent_moves, _ = self.walk(proposal, points, lengths, independent_share)
            travel.update(points.position, np.asarray(independent_moves) > 0)
            if travel.share_arrived >= effort.moved:
                break
        return rescaled(points, 1 / proposal.blend), travel.share_arrived


class Draws:
    """As many draws of one proposal as are asked for, from as many explorations as that takes."""

    def __init__(
        self, explorer: Explorer, proposal: Proposal, first: Exploration, effort: Effort
    ) -> None:
        self.explorer, self.proposal, self.effort = explorer, proposal, effort
        self.unused, self.masses = first.points, [first.log_mass]

    def take(self, count: int) -> Scored:
        parts = [self.unused]
        while sum(len(part.position) for part in parts) < count:
            points, log_mass = self.explorer.explore(self.proposal, self.effort)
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
