"""A stage of the paper's methods: select, then move by Algorithms 2 and 4."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Population, Powers, distinct_rows, distinct_share, take
from smcdar_jax.kernels.selection import Leg, Particles, Selection
from smcdar_jax.kernels.stage import Context, Moves, Place, Step, arrival, next_target
from smcdar_jax.paper.calibration import Calibration, calibrate
from smcdar_jax.paper.cycle import Rules, Style
from smcdar_jax.paper.modes import proposal_shape
from smcdar_jax.paper.tuning import Goal, chi_squared_quantile
from smcdar_jax.paper.walks import (
    Functions,
    Orders,
    Report,
    stage_compiled,
    walk_compiled,
    walk_stepwise,
)

# Of a normal target's jumps. A compiled pilot that makes less has the host look for modes, which
# takes as long as dozens of cycles.
_LEAST_EFFICIENCY = 0.35


@dataclass
class WalkState:
    cholesky: np.ndarray | None = None  # the last, for when the particles collapse
    least_travel: float = np.inf  # a stage's mean accepted squared jump over the usual threshold
    needs_modes: bool = False  # whether one covariance has failed to fit the particles


class RandomWalk:
    def __init__(self, context: Context, state: WalkState, leg: Leg) -> None:
        self.method, self.context, self.ledger = context.method, context, context.ledger
        self.state, self.leg, self.functions = state, leg, inline_functions(context)
        self.calibrated: np.ndarray | None = None  # the screen's values at the moved particles
        self._num_modes = 1

    @property
    def stays_on_device(self) -> bool:
        """Whether the mutation can follow the selection with no word from the host."""
        return self.functions is not None and not (self._screens or self.state.needs_modes)

    @property
    def options(self) -> dict[str, Any]:
        """What a stage on the device is compiled for."""
        return {"style": self._style, **self.context.resampling(self.context.num_particles)}

    def request(self, dimension: int) -> Packed[tuple[Leg, Rules]]:
        """What it is then given."""
        return Packed.of((self.leg, self._rules(dimension)))

    def advance(self, place: Place) -> Step:
        if self.functions is not None and self.stays_on_device:
            request = jax.device_put(self.request(place.population.position.shape[1]))
            moved, report = stage_compiled(
                place.on_device(), request, self.functions, **self.options
            )
            step = self.read(jax.device_get(report), place.holding(moved))
            if step is not None:
                return step
        selection = self.context.select(place, self.leg, self.context.num_particles)
        orders = jax.device_put(self._informed(selection))
        if self.functions is None:
            walked = walk_stepwise(selection, orders, self.context.base, self.ledger)
        else:
            walked = walk_compiled(selection, orders, self.functions)
        if self._screens and not self._calibration.is_identity:
            self.calibrated = jax.device_get(walked.screen_values)
        moved = Particles(walked.population, selection.ancestors)
        step = self.read(jax.device_get(walked.report), place.holding(moved))
        assert step is not None
        return step

    def read(self, packed: Packed[Report], moved: Place) -> Step | None:
        """`moved` has the old target and evidence. None if the stage needs the host's help."""
        weighing, summary, bill, *_ = report = packed.unpack()
        self.ledger.settle(bill, report.culprit)
        size = len(report.first_coordinates)
        place = arrival(moved, self.leg, weighing, size)
        if summary.has_given_up:
            self.state.needs_modes = True
            return None
        if self.stays_on_device:
            self.state.cholesky = report.cholesky
        travel = summary.travel / size / _usual_threshold(len(report.culprit))
        self.state.least_travel = min(self.state.least_travel, travel)
        moves = Moves(
            step_size=summary.step_size,
            num_cycles=int(summary.cycles),
            screen_acceptance=summary.passed / (size * summary.cycles),
            second_acceptance=summary.accepted / max(summary.passed, 1),
            acceptance=summary.accepted / (size * summary.cycles),
            moved=summary.moved,
            num_modes=self._num_modes,
        )
        return Step(place, weighing.ess, moves, distinct_share(report.first_coordinates[:, None]))

    def _rules(self, dimension: int, reuses_surrogate: bool = False) -> Rules:
        method, ledger = self.method, self.ledger
        goal = Goal(
            method.jump_threshold or _usual_threshold(dimension),
            method.min_probability,
            method.max_cycles,
            1 / self.context.cost_ratio if self._screens else 0.0,
        )
        least = _LEAST_EFFICIENCY if self.stays_on_device and method.max_modes > 1 else 0.0
        allowance = (ledger.max_evaluations or np.inf) - ledger.num_full
        return Rules(goal, method.screen_bound, reuses_surrogate, least, allowance)

    @property
    def _style(self) -> Style:
        method = self.method
        rule = "one_move" if method.criterion == "one_move" else method.tuning_rule
        return Style(method.step_sizes, rule, method.stopping == "monitor", self._screens)

    @property
    def _screens(self) -> bool:
        return self.method.kernel == "delayed" and self.leg.destination.likelihood > 0

    def _informed(self, selection: Selection) -> Orders:
        """Orders with what scikit-learn and optax find on the host: modes and a calibration."""
        generator = self.context.generator
        population, parents, weighted, weighing = jax.device_get(
            (selection.population, selection.parents, selection.weighted, selection.weighing)
        )
        powers: Powers = next_target(self.leg, weighing.unpack()).powers
        distinct = take(population, generator.permutation(np.unique(parents, return_index=True)[1]))
        shape = proposal_shape(
            weighted,
            np.asarray(distinct.position),
            self.method.max_modes,
            self.state.cholesky,
            generator,
        )
        cholesky = self.state.cholesky = shape.cholesky
        self._num_modes = shape.num_pieces
        if not self._screens:
            return Orders(Packed.of(self._rules(len(cholesky))), self._style, shape)
        calibration = self._calibration = self._calibrate(distinct, cholesky)
        reuses = powers.surrogate > 0 and calibration.is_identity
        values = (
            population.surrogate if reuses else calibration.apply(self.ledger, population.position)
        )
        filled = calibration.filled(len(cholesky), self.ledger.account.num_components)
        rules = Packed.of(self._rules(len(cholesky), reuses))
        return Orders(rules, self._style, shape, filled, values)

    def _calibrate(self, distinct: Population, cholesky: np.ndarray) -> Calibration:
        method = self.method
        if not (method.calibrate_shift or method.calibrate_weights):
            return Calibration()
        distinct = take(distinct, distinct_rows(distinct.position))
        return calibrate(
            self.ledger,
            np.asarray(distinct.position),
            np.asarray(distinct.log_likelihood),
            cholesky,
            shift=method.calibrate_shift,
            weights=method.calibrate_weights,
        )


def inline_functions(context: Context) -> Functions | None:
    """The user's functions for a compiled stage, or None if they have to go through the ledger."""
    ledger = context.ledger
    likelihood, surrogate = ledger.likelihood_evaluator.inline, ledger.surrogate_evaluator
    cheap = None if surrogate is None else surrogate.inline
    if likelihood is None or (surrogate is not None and cheap is None):
        return None
    if ledger.is_allowed is not None or context.method.cost_ratio == "measure":
        return None
    return Functions(context.base, likelihood, cheap)


def _usual_threshold(dimension: int) -> float:
    return chi_squared_quantile(dimension, 0.2)
