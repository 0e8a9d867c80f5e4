"""Two ways to run a stage's cycles: in one compiled loop, or call by call through the ledger."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Array, BaseDensities, Population
from smcdar_jax.evaluation.compiled.inline import Bill, Inline, Spending, inline_likelihood
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.evaluation.ledger import Ledger, group_components
from smcdar_jax.kernels.selection import Leg, Particles, Selection, Weighing, selected
from smcdar_jax.paper.calibration import Calibration
from smcdar_jax.paper.cycle import Kernel, Rules, Style, Summary, Walk, begin, cycle
from smcdar_jax.paper.modes import Shape


class Orders(NamedTuple):
    """What the host gives a mutation. With no shape, it takes the selection's."""

    rules: Packed[Rules]
    style: Style
    shape: Shape | None = None
    calibration: Calibration = Calibration()
    screen_values: Array | None = None


class Functions(NamedTuple):
    base: BaseDensities
    likelihood: Inline
    surrogate: Inline | None


class Report(NamedTuple):
    """All that the host needs of a stage, so that the particles can stay on the device."""

    weighing: Weighing
    summary: Summary
    bill: Bill
    culprit: Any
    cholesky: Any
    first_coordinates: Array  # which tell the particles apart


class Walked(NamedTuple):
    population: Population
    screen_values: Array
    report: Packed[Report]


def walk_inline(
    selection: Selection, orders: Orders, functions: Functions, is_wanted: Any = True
) -> Walked:
    kernel, walk, spending = _start(selection, orders)

    def step(carry: tuple[Walk, Spending]) -> tuple[Walk, Spending]:
        calls = _InlineCalls(functions, orders.calibration, kernel.rules.allowance, carry[1])
        return cycle(carry[0], kernel, functions.base, calls), calls.spending

    def goes_on(carry: tuple[Walk, Spending]) -> jax.Array:
        return carry[0].summary.goes_on & ~carry[1].bill.is_exhausted & is_wanted

    return _end(selection, *jax.lax.while_loop(goes_on, step, (walk, spending)))


def stage_inline(
    particles: Particles,
    request: Packed[tuple[Leg, Rules]],
    functions: Functions,
    is_wanted: Any = True,
    *,
    style: Style,
    **options: Any,
) -> tuple[Particles, Packed[Report]]:
    """A selection with these `options`, and then a walk that has the shape of its particles."""
    leg, rules = request.unpack()
    selection = selected(particles, Packed.of(leg), **options)
    walked = walk_inline(selection, Orders(Packed.of(rules), style), functions, is_wanted)
    return Particles(walked.population, selection.ancestors), walked.report


walk_compiled = jit_by_code(walk_inline, is_small=True)
stage_compiled = jit_by_code(stage_inline, is_small=True)


def walk_stepwise(
    selection: Selection, orders: Orders, base: BaseDensities, ledger: Ledger
) -> Walked:
    """Each evaluation is counted and saved as it arrives, and may run on any core or worker."""
    kernel, walk, spending = _start(selection, orders)
    calls = _LedgerCalls(ledger, jax.device_get(orders.calibration))
    while jax.device_get(walk.summary.goes_on):
        walk = cycle(walk, kernel, base, calls)
        ledger.retain(walk.population.position)
    return _end(selection, walk, spending)


@jax.jit
def _start(selection: Selection, orders: Orders) -> tuple[Kernel, Walk, Spending]:
    shape = orders.shape or Shape(selection.cholesky)
    kernel = Kernel(shape, selection.target, selection.seed, orders.rules.unpack(), orders.style)
    walk = begin(selection.population, orders.screen_values, kernel)
    return kernel, walk, Spending.blank(len(selection.cholesky))


@jax.jit
def _end(selection: Selection, walk: Walk, spending: Spending) -> Walked:
    seen = selection.cholesky, walk.population.position[:, 0]
    report = Report(selection.weighing.unpack(), walk.summary, *spending, *seen)
    return Walked(walk.population, walk.screen_values, Packed.of(report))


class _InlineCalls:
    def __init__(
        self, functions: Functions, calibration: Calibration, allowance: Any, spending: Spending
    ) -> None:
        self.functions, self.calibration, self.allowance = functions, calibration, allowance
        self.spending = spending

    def restrict(self, proposal: Population) -> Population:
        return proposal  # a constraint that JAX can run is part of the prior

    def surrogate(self, position: Array, wanted: Array) -> Array:
        total = self._weighted(position, wanted, None)
        return jnp.where(jnp.isfinite(total), total, jnp.nan)

    def calibrated(self, position: Array, wanted: Array) -> Array:
        shift, weights = self.calibration
        return self._weighted(
            position if shift is None else position - shift[None], wanted, weights
        )

    def likelihood(self, position: Array, wanted: Array) -> Array:
        rows, self.spending = inline_likelihood(
            self.functions.likelihood, position, wanted, self.spending, self.allowance
        )
        return rows[:, 0]

    def _weighted(self, position: Array, wanted: Array, weights: Array | None) -> jax.Array:
        surrogate = self.functions.surrogate
        if surrogate is None:
            return jnp.full(len(wanted), jnp.nan, float)
        self.spending = self.spending.with_surrogate(surrogate.cost(wanted))
        if weights is None:
            return surrogate.at(position, wanted, lambda parts: parts.sum(axis=1))
        return surrogate.at(position, wanted, lambda parts: group_components(parts) @ weights)


class _LedgerCalls:
    def __init__(self, ledger: Ledger, calibration: Calibration) -> None:
        self.ledger, self.calibration = ledger, calibration

    def restrict(self, proposal: Population) -> Population:
        if self.ledger.is_allowed is None:
            return proposal
        position, log_prior = jax.device_get(proposal[:2])
        log_prior = np.where(self.ledger.is_allowed(position), log_prior, -np.inf)
        return proposal._replace(log_prior=jax.device_put(log_prior))

    def surrogate(self, position: Array, wanted: Array) -> Array:
        return _in_rows(self.ledger.surrogate, position, wanted)

    def calibrated(self, position: Array, wanted: Array) -> Array:
        return _in_rows(lambda at: self.calibration.apply(self.ledger, at), position, wanted)

    def likelihood(self, position: Array, wanted: Array) -> Array:
        return _in_rows(self.ledger.log_likelihood, position, wanted)


def _in_rows(function: Any, position: Array, wanted: Array) -> jax.Array:
    rows, values = jax.device_get(wanted), np.full(len(position), np.nan)
    if rows.any():
        values[rows] = function(jax.device_get(position)[rows])
    return jax.device_put(values)
