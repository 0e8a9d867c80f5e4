"""The paper's mutation: a pilot run over step sizes, then cycles of MH or delayed acceptance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.particles import Population, Target, distinct_rows, take
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.stage import Moves, Resampled, Workshop
from smcdar_jax.paper.calibration import Calibration, calibrate
from smcdar_jax.paper.modes import covariance_about_modes
from smcdar_jax.paper.tuning import Pilot, chi_squared_quantile, choose_step


class Cycle(NamedTuple):
    """One proposal for every particle, and what became of it."""

    distance: np.ndarray  # squared, of the proposal
    acceptance: np.ndarray  # α, imputed where the screen rejected
    pass_probability: np.ndarray  # α₁
    passed: np.ndarray
    accepted: np.ndarray


class RandomWalk:
    """One stage's kernel: Metropolis-Hastings, or delayed acceptance if given a calibration."""

    def __init__(
        self,
        workshop: Workshop,
        population: Population,
        target: Target,
        cholesky: np.ndarray,
        calibration: Calibration | None,
        bound: float,
    ) -> None:
        self.workshop, self.population, self.target = workshop, population, target
        self.cholesky, self.calibration, self.bound = cholesky, calibration, bound
        self.screen_values = np.empty(0)
        if calibration is not None:
            known = target.powers.surrogate > 0 and calibration.is_identity
            self.screen_values = (
                np.asarray(population.surrogate)
                if known
                else calibration.apply(workshop.ledger, np.asarray(population.position))
            )

    def cycle(self, step_sizes: np.ndarray) -> Cycle:
        generator, ledger, powers = (
            self.workshop.generator,
            self.workshop.ledger,
            self.target.powers,
        )
        size = len(step_sizes)
        noise = generator.standard_normal((size, len(self.cholesky)))
        log_uniforms = -generator.standard_exponential((2, size))
        proposal, distance = metropolis.propose(
            self.population.position, self.cholesky, step_sizes, noise, self.workshop.base
        )
        position = np.asarray(proposal.position)
        if ledger.is_allowed is not None:
            log_prior = np.where(ledger.is_allowed(position), proposal.log_prior, -np.inf)
            proposal = proposal._replace(log_prior=log_prior)
        passed = inside = np.isfinite(np.asarray(proposal.log_prior))
        if powers.surrogate > 0:
            proposal = proposal._replace(surrogate=_where(inside, ledger.surrogate, position))

        credit = np.zeros(size)
        if self.calibration is not None:
            screen_values = self._screen_values(self.calibration, proposal, inside)
            screening = metropolis.first_stage(
                self.population._replace(log_likelihood=self.screen_values),
                proposal._replace(log_likelihood=screen_values),
                self.target,
                self.bound,
                log_uniforms[0],
            )
            passed, credit = np.asarray(screening.passed), np.asarray(screening.clipped)
        if powers.likelihood > 0:
            values = _where(passed, ledger.log_likelihood, position)
            proposal = proposal._replace(log_likelihood=values)
        self.population, accepted, log_ratio = metropolis.second_stage(
            self.population, proposal, self.target, passed, credit, log_uniforms[1]
        )

        if powers.likelihood > 0:
            ledger.retain(self.population.position)
        if self.calibration is None:
            acceptance = np.exp(np.minimum(np.asarray(log_ratio), 0))
        else:
            self.screen_values = np.where(accepted, screen_values, self.screen_values)
            acceptance = inside * np.asarray(
                metropolis.imputed_acceptance(screening, log_ratio, step_sizes)
            )
        pass_probability = inside * np.exp(np.minimum(credit, 0))
        return Cycle(
            np.asarray(distance), acceptance, pass_probability, passed, np.asarray(accepted)
        )

    def _screen_values(
        self, calibration: Calibration, proposal: Population, inside: np.ndarray
    ) -> np.ndarray:
        if calibration.is_identity and self.target.powers.surrogate > 0:
            return np.asarray(proposal.surrogate)
        ledger, position = self.workshop.ledger, np.asarray(proposal.position)
        return _where(inside, lambda points: calibration.apply(ledger, points), position)


def _where(rows: np.ndarray, function: Any, position: np.ndarray) -> np.ndarray:
    """Run the function in these rows only. A mask inside compiled code would save nothing."""
    if rows.all():
        return function(position)
    values = np.full(len(position), np.nan)
    values[rows] = function(position[rows])
    return values


@dataclass
class WalkState:
    cholesky: np.ndarray | None = None
    least_travel: float = np.inf  # a stage's mean accepted squared jump over the usual threshold


class RandomWalkMutator:
    """Algorithms 2 and 4 of the paper."""

    def __init__(self, workshop: Workshop, state: WalkState) -> None:
        self.method, self.workshop, self.state = workshop.method, workshop, state
        self.calibrated: np.ndarray | None = None  # the screen's values at the moved particles

    def __call__(self, start: Resampled, target: Target) -> tuple[Population, Moves]:
        method, generator = self.method, self.workshop.generator
        size, dimension = start.population.position.shape
        one_of_each = np.unique(start.parents, return_index=True)[1]
        distinct = take(start.population, generator.permutation(one_of_each))
        cholesky, num_modes = covariance_about_modes(
            start.weighted,
            np.asarray(distinct.position),
            method.max_modes,
            self.state.cholesky,
        )
        self.state.cholesky = cholesky
        calibration = self._calibrate(distinct, cholesky, target)
        walk = RandomWalk(
            self.workshop, start.population, target, cholesky, calibration, method.screen_bound
        )

        usual_threshold = chi_squared_quantile(dimension, 0.2)
        threshold = method.jump_threshold or usual_threshold
        groups = generator.permutation(size) % len(method.step_sizes)
        cycles = [cycle := walk.cycle(np.array(method.step_sizes)[groups])]
        jumps, moved = cycle.distance * cycle.acceptance, cycle.accepted
        pilot = Pilot(groups, jumps, cycle.acceptance, cycle.pass_probability)
        screen_cost = 0.0 if calibration is None else 1 / self.workshop.cost_ratio
        step_size, predicted = choose_step(pilot, method, threshold, screen_cost, generator)

        limit = predicted + 1 if method.stopping == "predicted" else method.max_cycles
        while len(cycles) < min(limit, method.max_cycles):
            diverse = moved if method.criterion == "one_move" else jumps >= threshold
            if method.stopping == "monitor" and diverse.mean() >= method.min_probability:
                break
            cycles.append(cycle := walk.cycle(np.full(size, step_size)))
            jumps, moved = jumps + cycle.distance * cycle.acceptance, moved | cycle.accepted

        travel = sum(cycle.distance @ cycle.accepted for cycle in cycles) / size / usual_threshold
        self.state.least_travel = min(self.state.least_travel, float(travel))
        if calibration is not None and not calibration.is_identity:
            self.calibrated = walk.screen_values
        passed = sum(int(cycle.passed.sum()) for cycle in cycles)
        accepted = sum(int(cycle.accepted.sum()) for cycle in cycles)
        proposed = size * len(cycles)
        return walk.population, Moves(
            step_size=step_size,
            num_cycles=len(cycles),
            screen_acceptance=passed / proposed,
            second_acceptance=accepted / max(passed, 1),
            acceptance=accepted / proposed,
            moved=float(moved.mean()),
            num_modes=num_modes,
        )

    def _calibrate(
        self, distinct: Population, cholesky: np.ndarray, target: Target
    ) -> Calibration | None:
        method = self.method
        if method.kernel != "delayed" or target.powers.likelihood == 0:
            return None
        if not (method.calibrate_shift or method.calibrate_weights):
            return Calibration()
        distinct = take(distinct, distinct_rows(distinct.position))
        return calibrate(
            self.workshop.ledger,
            np.asarray(distinct.position),
            np.asarray(distinct.log_likelihood),
            cholesky,
            shift=method.calibrate_shift,
            weights=method.calibrate_weights,
        )
