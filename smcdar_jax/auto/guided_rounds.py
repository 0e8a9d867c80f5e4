"""One round of guided moves: cheap work on the guide, then one full evaluation a particle."""

import math
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner, Itinerary
from smcdar_jax.auto.guide import Guide
from smcdar_jax.auto.movement import Movement
from smcdar_jax.auto.multiple_try import Trial, draw_tries
from smcdar_jax.auto.subchain import Chain
from smcdar_jax.core.particles import Population, log_density, take, to_host
from smcdar_jax.kernels import metropolis
from smcdar_jax.methods import Method

_MAX_LENGTH = 30
_LEAST_KIND_SHARE = 0.03


class Tally(NamedTuple):
    proposed: int
    passed: int
    accepted: int


class Rounds:
    """Each method moves the given rows, which must be chosen without looking at the particles."""

    def __init__(self, method: Method, runner: ChainRunner, memory: dict[str, Any]) -> None:
        self.method, self.runner, self.workshop = method, runner, runner.workshop
        self.memory = memory
        # The kinds of subchain: long with jumps, short and local, and one clipped step.
        memory.update(step_factor=1.0, kind_shares=np.array([0.94, 0.03, 0.03]), trust=1.0)

    def length(self, guide: Guide) -> int:
        """Steps in a subchain: at most a tenth of the cost of the evaluation that follows."""
        if self.method.subchain_length is not None:
            return self.method.subchain_length
        if not (self.runner.has_surrogate and self.runner.needs_surrogate(guide)):
            return _MAX_LENGTH
        return int(np.clip(self.workshop.cost_ratio / 10, 2, _MAX_LENGTH))

    def step_size(self, guide: Guide) -> float:
        dimension = guide.mixture.means.shape[1]
        optimal = 1.8 / dimension ** (1 / 6) if self.runner.gradients else 2.8 / dimension**0.5
        return self.memory["step_factor"] * optimal

    def walk(self, guide: Guide, position: np.ndarray, itinerary: Itinerary) -> Chain:
        """Run subchains, and adapt the size of later local steps to how these fared."""
        chain = self.runner.start(guide, position)
        chain = self.runner.run(guide, chain, itinerary, self.step_size(guide))
        rate = chain.local_moves.sum() / (itinerary.length @ (1 - itinerary.jump_share))
        wanted = 0.7 if self.runner.gradients else 0.45
        factor = self.memory["step_factor"] * math.exp(2 * (rate - wanted))
        self.memory["step_factor"] = float(np.clip(factor, 1e-3, 1.3))
        return chain

    def subchains(
        self, guide: Guide, population: Population, rows: np.ndarray, movement: Movement
    ) -> tuple[Population, Tally]:
        length = self.length(guide)
        kinds = self.workshop.generator.choice(3, len(rows), p=self.memory["kind_shares"])
        itinerary = Itinerary(
            np.array([length, min(length, 6), 1])[kinds],
            np.array([0.5, 0.0, 0.0])[kinds],
            np.array([np.inf, np.inf, -math.log(self.method.screen_bound)])[kinds],
        )
        origin = np.asarray(population.position)[rows]
        chain = self.walk(guide, origin, itinerary)
        passed = np.asarray(chain.jumps + chain.local_moves) > 0
        population, accepted, _ = self._confirm(
            guide, population, rows, chain.point.particles, passed, np.asarray(chain.credit)
        )
        position, jumped = np.asarray(population.position), accepted & (np.asarray(chain.jumps) > 0)
        movement.update(position, rows[jumped])
        gain = np.where(jumped, 1.0, movement.progress(position[rows], origin))
        self._adapt_kinds(kinds, gain, passed, accepted)
        return population, Tally(len(rows), int(passed.sum()), int(accepted.sum()))

    def tries(
        self, guide: Guide, population: Population, rows: np.ndarray, movement: Movement
    ) -> tuple[Population, Tally, Trial]:
        tries = draw_tries(self.runner, guide, len(rows), self.length(guide))
        credit = tries.credit(self.runner.score(guide, np.asarray(population.position)[rows]))
        passed = np.isfinite(tries.pick.log_guide)
        population, accepted, log_target = self._confirm(
            guide, population, rows, tries.pick.particles, passed, credit
        )
        movement.update(np.asarray(population.position), rows[accepted])
        tally = Tally(len(rows), int(passed.sum()), int(accepted.sum()))
        return population, tally, Trial(rows, tries, log_target)

    def _confirm(
        self,
        guide: Guide,
        population: Population,
        rows: np.ndarray,
        ends: Population,
        passed: np.ndarray,
        credit: np.ndarray,
    ) -> tuple[Population, np.ndarray, np.ndarray]:
        """Evaluate the ends that went anywhere, and accept or reject each for its row.

        Returns the particles, which rows accepted, and the log target at the ends.
        """
        values = np.full(len(rows), np.nan)
        position = np.asarray(ends.position)
        values[passed] = self.workshop.ledger.log_likelihood(position[passed], remember=True)
        # Spread over the whole population, the second stage keeps one compiled shape.
        slots = np.zeros(len(population.position), int)
        slots[rows] = np.arange(len(rows))
        offered = np.zeros(len(slots), bool)
        offered[rows] = passed
        ends = take(ends._replace(log_likelihood=values), slots)
        log_uniform = -self.workshop.generator.standard_exponential(len(slots))
        population, accepted, _ = metropolis.second_stage(
            population, ends, guide.target, offered, credit[slots], log_uniform
        )
        log_target = np.asarray(log_density(ends, guide.target))
        return to_host(population), np.asarray(accepted)[rows], log_target[rows]

    def _adapt_kinds(
        self, kinds: np.ndarray, gain: np.ndarray, passed: np.ndarray, accepted: np.ndarray
    ) -> None:
        """Favour the kinds of subchain that bought the most movement for their evaluations."""
        spent = np.bincount(kinds, passed, 3)
        worth = (np.bincount(kinds, gain, 3) + np.array([1.0, 0.1, 0.05])) / (spent + 3)
        shares = worth**4 / (worth**4).sum()
        self.memory["kind_shares"] = _LEAST_KIND_SHARE + (1 - 3 * _LEAST_KIND_SHARE) * shares
        long_acceptance = (accepted[kinds == 0].sum() + 1) / (spent[0] + 2)
        self.memory["trust"] = float(np.clip(1.2 * long_acceptance, 0.3, 1.0))
