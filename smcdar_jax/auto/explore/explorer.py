"""Lasting Markov chains on a proposal, the explorers that they give, and the proposal's mass.

The chains never meet the likelihood. Their states are pooled with draws of the mixture, under the
weights of the optimal bridge. So the mixture's even draws do most of the work where it covers the
proposal, and the chains where it does not.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.effort import MAX_LENGTH, Effort
from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.explore.subchain import JUMP, LOCAL, Chain, Shares
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.covariance import standardised
from smcdar_jax.core.drift import has_drifted
from smcdar_jax.core.evidence import Estimate, bridge
from smcdar_jax.core.mixture import cover_mixture
from smcdar_jax.core.particles import concatenated
from smcdar_jax.core.weights import draw_rows, effective_share, kinship, log_mean, normalised
from smcdar_jax.kernels.stage import Moves

_SLOW_LENGTH, _MANY_OUTPUTS = 8, 2048  # cheap steps, for a misfit in Python or of so many outputs
_LEAST_CHAINS, _STATES = 128, 8  # in a population; and of each chain, if that allows
_JUMPS = 2.0  # that a chain should take, between two of its states that are kept
_JUMP_SHARES = (0.3, 0.8)  # of the straight steps: the least, and the most
_LIFTED_SHARE, _LIFTED_COST = 0.5, 0.08  # of steps, if no jump is taken; the rate that halves it
# The emulator then interpolates the tails. Outputs stay gentle further out than a likelihood does.
_FLATTENING, _OUTPUT_FLATTENING = 0.6, 0.5
_OUTWARD_STEPS, _OUTWARD_SHARE = 4, 0.75  # between the states of flattened chains; those lifted
_MOST_KINSHIP, _MOST_RUNS = 1.0, 4  # over an explorer's own variance; runs of chains to get there


class Exploration(NamedTuple):
    points: Scored  # equally weighted, in random order
    log_mass: Estimate
    chains: np.ndarray  # where they stand
    kinship: float  # the variance of a mean, in sds, that comes from states of the same chain


class Race(NamedTuple):
    """Two populations of chains on one proposal."""

    inner: Scored  # the states of those that began at draws, with the latest last
    outer: Scored  # those of the ones that began at the outskirts
    agrees: bool


@dataclass
class ExplorerState:
    step_factor: float = 1.0  # of local steps, over the size that suits a normal distribution
    jump_rate: float = 0.5  # the share that were accepted lately


class Explorer:
    def __init__(self, runner: Runner, size: int, state: ExplorerState) -> None:
        self.runner, self.context, self.size, self.state = runner, runner.context, size, state
        self.num_chains = max(size // _STATES, min(_LEAST_CHAINS, size // 4))
        self.num_states = size // self.num_chains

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

    def walk(self, proposal: Proposal, start: Scored, lengths: np.ndarray, jumps: bool) -> Chain:
        """Run chains, and adapt later steps to how these fared."""
        state = self.state
        lifted = _LIFTED_SHARE / (1 + state.jump_rate / _LIFTED_COST)
        shares = Shares(self._jump_share, lifted) if jumps else Shares(0.0, _OUTWARD_SHARE)
        chain = self.runner.run(proposal, start, lengths, shares, self.step_size(proposal))
        tried, accepted = chain.tried.sum(axis=0), chain.accepted.sum(axis=0)
        if tried[JUMP]:
            state.jump_rate = float(accepted[JUMP] / tried[JUMP])
        if tried[LOCAL] and proposal.flattening == 1:
            wanted = 0.7 if self.runner.takes_gradients(proposal) else 0.45
            factor = state.step_factor * math.exp(accepted[LOCAL] / tried[LOCAL] - wanted)
            state.step_factor = float(np.clip(factor, 1e-3, 1.3))
        return chain

    def outskirts(self, proposal: Proposal, effort: Effort, starts: np.ndarray) -> np.ndarray:
        """States of chains that keep to their own part of a flattened proposal, the latest last."""
        power = _FLATTENING if proposal.outputs is None else _OUTPUT_FLATTENING
        # A flattened floor would have no edge.
        flat = self._as_needed(proposal, effort).floorless._replace(flattening=power)
        steps = min(self.length(proposal), _OUTWARD_STEPS)
        states = self._states(flat, starts, self.num_states // 2, steps, jumps=False)
        return concatenated(*(each.point for each in states)).position

    def race(
        self, proposal: Proposal, effort: Effort, inner: np.ndarray, outer: np.ndarray
    ) -> Race:
        """Run two populations, from the last rows of these, and see if they end alike."""
        count, proposal = self.num_chains, self._as_needed(proposal, effort)
        starts, steps = np.vstack([inner[-count:], outer[-count:]]), self._stride(proposal, effort)
        states = self._states(proposal, starts, self.num_states // 2, steps)
        has_jumped = np.any([each.accepted[:, JUMP] for each in states], axis=0)
        first, last, families = states[0].point, states[-1].point, np.arange(count)
        watched = np.column_stack([last.position, last.log_proposal, last.excess, has_jumped])
        is_drifting = has_drifted(first.position[:count], last.position[:count], families)
        differs = has_drifted(watched[:count], watched[count:], families)
        inside, outside = (
            concatenated(*(each.point.rows(rows) for each in states))
            for rows in (slice(count), slice(count, None))
        )
        return Race(inside, outside, agrees=not (is_drifting or differs))

    def explore(self, proposal: Proposal, effort: Effort, chains: np.ndarray) -> Exploration:
        """Let chains go on from the last rows of these. For final draws, until they forget."""
        draws, runs = self._mixture_draws(proposal, effort), list[Scored]()
        while True:
            steps = self._stride(proposal, effort)
            states = self._states(
                self._as_needed(proposal, effort),
                chains[-self.num_chains :],
                self.num_states,
                steps,
            )
            runs += [each.point for each in states]
            found, chains = self._pooled(draws, concatenated(*runs), effort), runs[-1].position
            is_long = len(runs) >= _MOST_RUNS * self.num_states
            if not effort.is_final or is_long or found.kinship * self.size < _MOST_KINSHIP:
                return found

    def left_by(self, proposal: Proposal, effort: Effort, race: Race) -> Exploration:
        """The explorers that a race's own states give."""
        states = concatenated(race.outer, race.inner) if race.agrees else race.inner
        return self._pooled(self._mixture_draws(proposal, effort), states, effort)

    def _as_needed(self, proposal: Proposal, effort: Effort) -> Proposal:
        """Without its lift, if jumps do well enough. Lifted steps are slow to compile and take."""
        return proposal if self.state.jump_rate <= effort.thin else proposal._replace(lift=None)

    @property
    def _jump_share(self) -> float:
        return float(np.clip(2 * self.state.jump_rate, *_JUMP_SHARES))

    def _stride(self, proposal: Proposal, effort: Effort) -> int:
        wanted = _JUMPS / (self._jump_share * self.state.jump_rate + 1e-9)
        return min(math.ceil(wanted), effort.within(self.length(proposal)).most_steps)

    def _states(
        self, proposal: Proposal, starts: np.ndarray, count: int, steps: int, jumps: bool = True
    ) -> list[Chain]:
        points = self.runner.score(proposal, starts)
        lengths, states = np.full(len(starts), steps), []
        for _ in range(count):
            states.append(self.walk(proposal, points, lengths, jumps))
            points = states[-1].point
        return states

    def _mixture_draws(self, proposal: Proposal, effort: Effort) -> Scored:
        def draw(count: int) -> Scored:
            position = cover_mixture(proposal.mixture, self.context.generator, self.size, count)
            return self.runner.score(proposal, position)

        found, done, most = draw(1), 1, effort.within(self.length(proposal)).most_draws
        while True:
            wanted = min(math.ceil(effort.worth / max(effective_share(found.excess), 1e-3)), most)
            if wanted <= done:
                return found
            found, done = concatenated(found, draw(wanted - done)), wanted

    def _pooled(self, draws: Scored, states: Scored, effort: Effort) -> Exploration:
        chains, count = states.position[-self.num_chains :], len(draws.position)
        is_possible = np.isfinite(states.log_proposal)
        families = np.resize(np.arange(self.num_chains), len(is_possible))[is_possible]
        states = states.rows(is_possible)
        log_mass = bridge(draws.excess, states.excess, families, count // self.size)
        pool = concatenated(draws, states)
        weights = normalised(
            -np.logaddexp(np.log(count) + log_mass.value - pool.excess, np.log(len(families)))
        )
        generator = self.context.generator
        if not effort.is_final:
            rows = draw_rows(weights, self.size, generator)
            return Exploration(pool.rows(rows), log_mass, chains, 0.0)
        points = pool.rows(balanced_rows(pool.position, weights, self.size, generator))
        scores = standardised(states.position, points.position)
        return Exploration(points, log_mass, chains, kinship(scores, weights[count:], families))


class Draws:
    """As many draws of one proposal as are asked for, from as many explorations as that takes."""

    def __init__(
        self, explorer: Explorer, proposal: Proposal, first: Exploration, effort: Effort
    ) -> None:
        self.explorer, self.proposal, self.effort = explorer, proposal, effort
        self.unused, self.chains = first.points, first.chains
        self.masses, self.kinships = [first.log_mass], [first.kinship]

    def take(self, count: int) -> Scored:
        parts = [self.unused]
        while sum(len(part.position) for part in parts) < count:
            found = self.explorer.explore(self.proposal, self.effort, self.chains)
            parts.append(found.points)
            self.chains = found.chains
            self.masses.append(found.log_mass)
            self.kinships.append(found.kinship)
        points, rows = concatenated(*parts), np.arange(count)
        size, generator = len(points.position), self.explorer.context.generator
        if self.effort.is_final and count:
            rows = balanced_rows(points.position, np.ones(size), count, generator)
        self.unused = points.rows(np.delete(np.arange(size), rows))
        return points.rows(rows)

    @property
    def kinship(self) -> float:
        return float(np.mean(self.kinships) / len(self.kinships))

    @property
    def log_mass(self) -> Estimate:
        values, errors = np.array(self.masses).T
        error = np.linalg.norm(errors) / len(errors)
        return Estimate(log_mean(values), float(error))
