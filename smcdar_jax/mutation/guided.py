"""The mutation of "auto": long cheap subchains, each confirmed by one full evaluation."""

import math
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.covariance import Cloud, whitener
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import pooled_cholesky
from smcdar_jax.core.particles import POSTERIOR, Population, Target, log_density, take, to_host
from smcdar_jax.methods import Method
from smcdar_jax.mutation import kernel
from smcdar_jax.mutation.chain_runner import ChainRunner, Itinerary
from smcdar_jax.mutation.guide import Guide
from smcdar_jax.mutation.guide_builder import GuideBuilder
from smcdar_jax.mutation.multiple_try import Tries, bridge_evidence, draw_tries
from smcdar_jax.mutation.mutator import Findings, Moves, Resampled, Workshop
from smcdar_jax.mutation.subchain import Chain
from smcdar_jax.mutation.tuning import chi_squared_quantile

_LONG, _SHORT, _CLIPPED = range(3)  # kinds of subchain
_LEAST_KIND_SHARE = 0.03
_MAX_LENGTH = 30
_MAX_COPY_VARIANCE = 0.25  # that unmoved copies may add to the variance of a posterior mean


class _Round(NamedTuple):
    proposed: int
    passed: int
    accepted: int


class _Movement:
    """Which particles have really left the place where resampling put them."""

    def __init__(self, start: Resampled, mixture: Mixture) -> None:
        self.origin, self.parents = np.asarray(start.population.position), start.parents
        self.whiten = whitener(pooled_cholesky(mixture))
        # Nearly every independent draw from one mode would go this far.
        self.threshold = 2 * chi_squared_quantile(self.origin.shape[1], 0.05)
        self.moved = np.zeros(len(self.origin), bool)

    def distance(self, position: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return (((position - origin) @ self.whiten) ** 2).sum(axis=1)

    def update(self, position: np.ndarray, jumped: np.ndarray) -> None:
        self.moved |= jumped | (self.distance(position, self.origin) > self.threshold)

    def excess(self, wanted_share: float, final: bool) -> float:
        """The factor by which the number of unmoved particles is still too large."""
        factor = (1 - self.moved.mean()) / (1 - wanted_share)
        if not final:
            return factor
        copies = np.bincount(self.parents, ~self.moved)
        copy_variance = (copies * (copies - 1)).sum() / len(self.moved)
        return max(factor, math.sqrt(copy_variance / _MAX_COPY_VARIANCE))


class GuidedMutator:
    def __init__(
        self, method: Method, workshop: Workshop, runner: ChainRunner, num_scouts: int
    ) -> None:
        self.method, self.workshop, self.runner = method, workshop, runner
        self.num_scouts = num_scouts
        self.memory: dict[str, Any] = {
            "step_factor": 1.0,
            "kind_shares": np.array([0.94, 0.03, 0.03]),
            "trust": 0.5,
        }
        self.builder = GuideBuilder(runner, self.memory)
        self.findings = Findings()

    def __call__(self, start: Resampled, target: Target) -> tuple[Population, Moves]:
        start = start._replace(population=to_host(start.population))
        if target.powers.likelihood == 0:
            return self._follow_surrogate(start, target)
        return self._follow_likelihood(start, target)

    def _follow_surrogate(self, start: Resampled, target: Target) -> tuple[Population, Moves]:
        """The guide is the target, so nothing needs confirming."""
        self.builder.refit_mixture(start.weighted)
        guide = self.builder.exact_guide(target)
        movement = _Movement(start, guide.mixture)
        chain = self.runner.start(guide, np.asarray(start.population.position))
        size, length = len(start.parents), min(self._length(guide), 10)
        wanted = max(self.method.moved_share, 0.8 if self.runner.on_host else 0.9)
        for cycles in range(1, self.method.max_cycles + 1):  # noqa: B007
            chain = self._run(guide, chain, Itinerary.uniform(size, length))
            movement.update(np.asarray(chain.point.particles.position), np.asarray(chain.jumps) > 0)
            if movement.excess(wanted, final=False) <= 1 or cycles * length >= 200:
                break
        particles, scouts = chain.point.particles, slice(self.num_scouts)
        self.builder.enlist_scouts(particles.position[scouts], chain.point.log_guide[scouts])
        accepted = int((chain.jumps + chain.local_moves).sum())
        steps = size * cycles * length
        moves = self._moves([_Round(steps, steps, accepted)], movement, guide)
        unknown = np.full(size, np.nan)
        return particles._replace(log_likelihood=unknown), moves._replace(num_cycles=cycles)

    def _follow_likelihood(self, start: Resampled, target: Target) -> tuple[Population, Moves]:
        population, size = start.population, len(start.parents)
        final = target.powers == POSTERIOR
        guide = self._refresh(population, start.weighted, target)
        movement = _Movement(start, guide.mixture)
        rounds: list[_Round] = []
        if final:
            population, outcome, tries, log_weights = self._try_many(guide, population, movement)
            rounds.append(outcome)
        while (excess := movement.excess(self.method.moved_share, final)) > 1:
            if len(rounds) >= self.method.max_cycles:
                break
            rows = np.arange(size)
            if rounds:
                # Rows are chosen blindly: a second go for the unmoved alone would be biased.
                rate = 0.6 * rounds[-1].accepted / rounds[-1].proposed + 1e-9
                share = min(max((1 - 0.95 / excess) / rate, 0.2), 1.0)
                rows = self.workshop.generator.permutation(size)[: math.ceil(share * size)]
                if len(rounds) in (2, 4, 7) or len(rounds) % 10 == 0:
                    guide = self._refresh(population, Cloud.of(population.position), target)
                else:
                    guide = self.builder.calibrated_guide(population, target)
            population, outcome = self._subchain_round(guide, population, rows, movement)
            rounds.append(outcome)
        if final:
            self._conclude(population, tries, log_weights, start.parents)
        return population, self._moves(rounds, movement, guide)

    def _refresh(self, population: Population, cloud: Cloud, target: Target) -> Guide:
        """Bring the scouts to the target, then fit the mixture to them and to the particles."""
        builder, generator = self.builder, self.workshop.generator
        if builder.mixture is None:
            builder.refit_mixture(cloud)
        guide = builder.calibrated_guide(population, target)
        if "scout_position" not in self.memory:
            rows = generator.integers(len(population.position), size=self.num_scouts)
            position = np.asarray(population.position)[rows]
            builder.enlist_scouts(
                position, np.asarray(self.runner.score(guide, position).log_guide)
            )
        scouts = builder.move_scouts(guide, min(self._length(guide), 10), self._step_size(guide))
        share = min(self.memory["trust"], len(scouts) / (len(scouts) + cloud.ess))
        builder.refit_mixture(
            Cloud(
                np.vstack([scouts, cloud.position]),
                np.append(np.full(len(scouts), share / len(scouts)), (1 - share) * cloud.weights),
            )
        )
        return builder.calibrated_guide(population, target)

    def _subchain_round(
        self, guide: Guide, population: Population, rows: np.ndarray, movement: _Movement
    ) -> tuple[Population, _Round]:
        length = self._length(guide)
        kinds = self.workshop.generator.choice(3, len(rows), p=self.memory["kind_shares"])
        itinerary = Itinerary(
            np.array([length, min(length, 6), 1])[kinds],
            np.array([0.5, 0.0, 0.0])[kinds],
            np.array([np.inf, np.inf, -math.log(self.method.screen_bound)])[kinds],
        )
        origin = np.asarray(population.position)[rows]
        chain = self._run(guide, self.runner.start(guide, origin), itinerary)
        passed = np.asarray(chain.jumps + chain.local_moves) > 0
        population, accepted, _ = self._confirm(
            guide, population, rows, chain.point.particles, passed, np.asarray(chain.credit)
        )
        jumped = np.zeros(len(population.position), bool)
        jumped[rows] = accepted & (np.asarray(chain.jumps) > 0)
        movement.update(np.asarray(population.position), jumped)

        distance = movement.distance(np.asarray(population.position)[rows], origin)
        gain = np.where(jumped[rows], 1.0, np.minimum(distance / movement.threshold, 1.0))
        self._adapt_kinds(kinds, gain, passed, accepted)
        return population, _Round(len(rows), int(passed.sum()), int(accepted.sum()))

    def _try_many(
        self, guide: Guide, population: Population, movement: _Movement
    ) -> tuple[Population, _Round, Tries, np.ndarray]:
        size = len(population.position)
        tries = draw_tries(self.runner, guide, size, self._length(guide))
        credit = tries.credit(self.runner.score(guide, np.asarray(population.position)))
        passed = np.isfinite(tries.pick.log_guide)
        population, accepted, picks = self._confirm(
            guide, population, np.arange(size), tries.pick.particles, passed, credit
        )
        movement.update(np.asarray(population.position), accepted)
        log_weights = tries.log_weights(np.asarray(log_density(picks, guide.target)))
        return population, _Round(size, int(passed.sum()), int(accepted.sum())), tries, log_weights

    def _confirm(
        self,
        guide: Guide,
        population: Population,
        rows: np.ndarray,
        ends: Population,
        passed: np.ndarray,
        credit: np.ndarray,
    ) -> tuple[Population, np.ndarray, Population]:
        """Evaluate the ends that went anywhere, and accept or reject each for its row."""
        values = np.full(len(rows), np.nan)
        position = np.asarray(ends.position)
        values[passed] = self.workshop.ledger.log_likelihood(position[passed], remember=True)
        ends = ends._replace(log_likelihood=values)
        # Spread over the whole population, the second stage keeps one compiled shape.
        slots = np.zeros(len(population.position), int)
        slots[rows] = np.arange(len(rows))
        offered = np.zeros(len(slots), bool)
        offered[rows] = passed
        log_uniform = -self.workshop.generator.standard_exponential(len(slots))
        population, accepted, _ = kernel.second_stage(
            population, take(ends, slots), guide.target, offered, credit[slots], log_uniform
        )
        return to_host(population), np.asarray(accepted)[rows], ends

    def _conclude(
        self, population: Population, tries: Tries, log_weights: np.ndarray, families: np.ndarray
    ) -> None:
        scored = self.runner.score(tries.guide, np.asarray(population.position))
        evidence, ess = None, 0.0
        if np.isfinite(log_weights).any():
            evidence = bridge_evidence(tries, log_weights, population, scored, families)
            weights = np.exp(log_weights - log_weights.max())
            ess = float(weights.sum() ** 2 / (weights**2).sum() / len(weights))
        ignored = not tries.guide.emulator.component_weights.any()
        self.findings = Findings(
            evidence, np.asarray(scored.particles.log_likelihood), ess, ignored
        )

    def _length(self, guide: Guide) -> int:
        """Steps in a subchain: about a tenth of the cost of the full evaluation that follows."""
        if self.method.subchain_length is not None:
            return self.method.subchain_length
        if not (self.runner.has_surrogate and self.runner.needs_surrogate(guide)):
            return _MAX_LENGTH
        return int(np.clip(self.workshop.cost_ratio / 10, 2, _MAX_LENGTH))

    def _step_size(self, guide: Guide) -> float:
        dimension = guide.mixture.means.shape[1]
        optimal = 1.8 / dimension ** (1 / 6) if self.runner.gradients else 2.8 / dimension**0.5
        return self.memory["step_factor"] * optimal

    def _run(self, guide: Guide, chain: Chain, itinerary: Itinerary) -> Chain:
        """Run the chains, and adapt the size of later local steps to how these fared."""
        before = int(chain.local_moves.sum())
        chain = self.runner.run(guide, chain, itinerary, self._step_size(guide))
        rate = (chain.local_moves.sum() - before) / (itinerary.length @ (1 - itinerary.jump_share))
        wanted = 0.7 if self.runner.gradients else 0.45
        factor = self.memory["step_factor"] * math.exp(2 * (rate - wanted))
        self.memory["step_factor"] = float(np.clip(factor, 1e-3, 1.3))
        return chain

    def _adapt_kinds(
        self, kinds: np.ndarray, gain: np.ndarray, passed: np.ndarray, accepted: np.ndarray
    ) -> None:
        """Favour the kinds of subchain that bought the most movement for their evaluations."""
        spent = np.bincount(kinds, passed, 3)
        worth = (np.bincount(kinds, gain, 3) + np.array([1.0, 0.1, 0.05])) / (spent + 3)
        shares = worth**4 / (worth**4).sum()
        self.memory["kind_shares"] = _LEAST_KIND_SHARE + (1 - 3 * _LEAST_KIND_SHARE) * shares
        long_acceptance = (accepted[kinds == _LONG].sum() + 1) / (spent[_LONG] + 2)
        self.memory["trust"] = float(np.clip(1.2 * long_acceptance, 0.3, 0.9))

    def _moves(self, rounds: list[_Round], movement: _Movement, guide: Guide) -> Moves:
        proposed, passed, accepted = (sum(column) for column in zip(*rounds, strict=True))
        return Moves(
            step_size=self._step_size(guide),
            num_cycles=len(rounds),
            screen_acceptance=passed / proposed,
            second_acceptance=accepted / max(passed, 1),
            acceptance=accepted / proposed,
            moved=float(movement.moved.mean()),
            num_modes=int(np.count_nonzero(guide.mixture.weights)),
        )
