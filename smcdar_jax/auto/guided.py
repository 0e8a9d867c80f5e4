"""The mutation of "auto": sweeps of guided moves, until the particles have moved and settled."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner, Itinerary
from smcdar_jax.auto.guide import Guide
from smcdar_jax.auto.guide_builder import GuideBuilder
from smcdar_jax.auto.guided_rounds import Rounds, Tally
from smcdar_jax.auto.movement import Movement, has_drifted
from smcdar_jax.auto.multiple_try import Trial, conclude, fidelity
from smcdar_jax.auto.outposts import outlying_components
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.particles import POSTERIOR, Population, Target, log_density, to_host
from smcdar_jax.kernels.mutator import Findings, Moves, Resampled
from smcdar_jax.methods import Method

_CHEAP_STEPS = 10  # between refits of the mixture, when no full evaluation follows
_MAX_CHEAP_ROUNDS = 20
_MAX_SWEEPS, _MAX_FINAL_SWEEPS = 4, 16
_BLOCK = 256  # the first slice of the final population is a multiple of this
_FAITHFUL = 0.85  # the fidelity of a guide that can be taken at its word
_NEGLIGIBLE = 0.003  # a share of the posterior


@dataclass
class _Work:
    """One stage's particles and guide, and what has been spent on them."""

    population: Population
    guide: Guide
    movement: Movement
    tallies: list[Tally] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)  # of the latest sweep

    @property
    def position(self) -> np.ndarray:
        return np.asarray(self.population.position)

    def features(self) -> np.ndarray:
        return np.column_stack([self.position, log_density(self.population, self.guide.target)])


class GuidedMutator:
    def __init__(self, method: Method, runner: ChainRunner, num_scouts: int) -> None:
        self.method, self.runner = method, runner
        self.memory: dict[str, Any] = {}
        self.rounds = Rounds(method, runner, self.memory)
        self.builder = GuideBuilder(self.rounds, num_scouts)
        self.findings = Findings()

    def __call__(self, start: Resampled, target: Target) -> tuple[Population, Moves]:
        population = to_host(start.population)
        if target.powers == POSTERIOR:
            self.builder.revisit_leads(population, target)
        guide = self.builder.fresh_guide(population, target)
        movement = Movement(np.asarray(population.position), start.parents, guide.mixture)
        work = _Work(population, guide, movement)
        if target.powers.likelihood == 0:
            self._follow_surrogate(work)
        elif target.powers == POSTERIOR:
            self._settle_at_posterior(work)
        else:
            self._follow_likelihood(work)
        proposed, passed, accepted = (sum(column) for column in zip(*work.tallies, strict=True))
        return work.population, Moves(
            step_size=self.rounds.step_size(work.guide),
            num_cycles=len(work.tallies),
            screen_acceptance=passed / proposed,
            second_acceptance=accepted / max(passed, 1),
            acceptance=accepted / proposed,
            moved=float(np.mean(movement.moved | work.movement.moved)),
            num_modes=int(np.count_nonzero(work.guide.mixture.weights)),
        )

    def _follow_surrogate(self, work: _Work) -> None:
        """The guide is the target, so nothing needs confirming."""
        size, length = len(work.position), min(self.rounds.length(work.guide), _CHEAP_STEPS)
        wanted = max(self.method.moved_share, 0.8 if self.runner.on_host else 0.9)
        families = work.movement.families
        for done in range(min(self.method.max_cycles, _MAX_CHEAP_ROUNDS * _CHEAP_STEPS // length)):
            if done and done * length % _CHEAP_STEPS < length:
                work.guide = self.builder.fresh_guide(work.population, work.guide.target)
            before = work.features()
            chain = self.rounds.walk(work.guide, work.position, Itinerary.uniform(size, length))
            work.population = chain.point.particles._replace(log_likelihood=np.full(size, np.nan))
            work.movement.update(work.position, np.asarray(chain.jumps) > 0)
            accepted = int((chain.jumps + chain.local_moves).sum())
            work.tallies.append(Tally(size * length, size * length, accepted))
            moved = work.movement.shortfall(wanted) <= 1
            if moved and not has_drifted(before, work.features(), families):
                break
        self.builder.enlist_scouts(work.position, np.asarray(chain.point.log_guide))

    def _follow_likelihood(self, work: _Work) -> None:
        for sweep in range(_MAX_SWEEPS):
            if sweep:
                self._begin_again(work)
            before = work.features()
            self._move(work, final=False)
            if self._is_spent(work) or not has_drifted(
                before, work.features(), work.movement.families
            ):
                break

    def _settle_at_posterior(self, work: _Work) -> None:
        """One sweep does if the guide proves faithful. If not, sweep until nothing changes."""
        families, history = work.movement.families, [work.features()]
        span, settled = 1, False  # the number of latest sweeps over which nothing may drift
        while not settled and len(history) <= _MAX_FINAL_SWEEPS and not self._is_spent(work):
            if first := len(history) == 1:
                self._try_in_slices(work, _BLOCK * max(len(families) // (8 * _BLOCK), 1))
            else:
                self._begin_again(work)
                self._try_in_slices(work, len(families))
            self._move(work, final=True)
            history.append(work.features())
            from_copies = len(history) <= span + 1
            groups = families if from_copies else work.movement.families
            drifted = has_drifted(history[max(-span - 1, -len(history))], history[-1], groups)
            settled = not drifted and (not first or self._was_faithful(work))
            # A slow creep, as into a funnel's neck, shows only over several sweeps.
            span = min(span + 1, 3) if drifted and not first else span
        self.findings = conclude(self.runner, work.trials, work.population, work.movement.families)
        self.findings = self.findings._replace(settled=settled)

    def _was_faithful(self, work: _Work) -> bool:
        """Fidelity is an average, so it cannot vouch for a minor mode that holds particles."""
        trial = work.trials[-1]
        labels = outlying_components(trial.tries.guide.mixture, Cloud.of(work.position))
        # A tail shares its points with the body's components, and a mode of its own does not.
        apart = np.asarray(trial.tries.pick.responsibilities)[:, labels].sum(axis=1) > 0.97
        return fidelity(trial) > _FAITHFUL and apart.mean() < _NEGLIGIBLE

    def _begin_again(self, work: _Work) -> None:
        work.guide = self.builder.fresh_guide(work.population, work.guide.target)
        work.movement = Movement(work.position, np.arange(len(work.position)), work.guide.mixture)

    def _try_in_slices(self, work: _Work, first_slice: int) -> None:
        """Multiple tries for every particle. A few go first, to mend a poor guide early."""
        size, done, work.trials = len(work.position), 0, []
        while done < size:
            faithful = done > 0 and fidelity(work.trials[-1]) > _FAITHFUL
            if done and not faithful:
                work.guide = self.builder.fresh_guide(work.population, work.guide.target)
            rows = np.arange(done, size if faithful else min(3 * done + first_slice, size))
            work.population, tally, trial = self.rounds.tries(
                work.guide, work.population, rows, work.movement
            )
            work.tallies.append(tally)
            work.trials.append(trial)
            done += len(rows)

    def _move(self, work: _Work, final: bool) -> None:
        """Rounds of subchains, until enough particles have really moved."""
        size, done = len(work.position), int(final)
        while (shortfall := work.movement.shortfall(self.method.moved_share, final)) > 1:
            if self._is_spent(work):
                return
            rows = np.arange(size)
            if done:
                # Rows are chosen blindly: a second go for the unmoved alone would be biased.
                rate = 0.7 * work.tallies[-1].accepted / work.tallies[-1].proposed + 1e-9
                share = np.clip((1 - 0.95 / shortfall) / rate, 0.2, 1.0)
                rows = self.runner.workshop.generator.permutation(size)[: math.ceil(share * size)]
                thorough = done in (2, 4, 7) or done % 10 == 0
                rebuild = self.builder.fresh_guide if thorough else self.builder.calibrated_guide
                work.guide = rebuild(work.population, work.guide.target)
            work.population, tally = self.rounds.subchains(
                work.guide, work.population, rows, work.movement
            )
            work.tallies.append(tally)
            done += 1

    def _is_spent(self, work: _Work) -> bool:
        return len(work.tallies) >= self.method.max_cycles
