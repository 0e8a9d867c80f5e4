"""When and where the gradient is checked: before its first use, and then wherever it has led.

A wrong gradient leaves every Hamiltonian step exact. But the work of a false force is an error in
the energy that no smaller step cures, so the tuning shrinks the steps until nothing moves. The
differences are therefore taken once the steps are small, at those that made the largest errors.
"""

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.plan import MANY_PARAMETERS, Plan
from smcdar_jax.core.covariance import robust_spread
from smcdar_jax.core.particles import Population
from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.gradient_check import COST, Claims, GradientCheck
from smcdar_jax.evaluation.ledger import NoGradient
from smcdar_jax.evaluation.noise import JITTER

NUM_POINTS = 3
_FIRST_WAY = 0.01  # of the prior's spread
_FIRST_SLOPE, _FIRST_VALUE = 0.02, 0.01  # errors: over the gradient's length, and absolute
# Errors that do not matter later: over one width of the posterior, and in the value. From about
# 0.4 in the first, no size of step is accepted as often as the tuning asks.
_HARMLESS_SLOPE, _HARMLESS_VALUE = 0.25, 0.1
_PRECISE, _PRECISE_POINTS = 0.01, 4  # an error over one width, and the draws that must keep to it
_ROOM = 4  # times a check's cost, which leaves enough to name the parameter
_DEPTH = 20.0  # with the dimension added: a fall in log density to where nothing matters


class WrongGradient(Exception):
    """It has been set aside, and whatever moves by it must stop."""


class GradientWatch:
    """Each check sets a gradient that fails aside, for the rest of the run, and says why."""

    def __init__(self, runner: Runner, plan: Plan) -> None:
        self.runner, self.context, self.plan = runner, runner.context, plan
        self.ledger, self.account = runner.ledger, runner.ledger.account
        self.check = GradientCheck(self.ledger, runner.space.labels, self._is_possible)

    def check_first(self, draws: Population) -> None:
        """At the best of the search's `draws`, along a random way from each."""
        try:
            fault = self._first_fault(draws)
        except NoGradient as reason:
            fault = str(reason)
        self.account.gradient_fault = ""
        if fault:
            self._set_aside(fault)

    def check_around(self, position: np.ndarray, ways: np.ndarray, log_likelihood: float) -> bool:
        """Whether it is sound beside some optima, if a budget has room to see.

        Args:
            position: The points beside them.
            ways: For each, a step of the posterior's width.
            log_likelihood: That of the lowest optimum. Points far below it do not count.
        """
        if self.plan.remaining < _ROOM * COST * len(position):
            return True
        floor, claims = self._floor(log_likelihood, 1.0), self.check.claims(position)
        fault = self.check.fault_of_values(claims, floor, _HARMLESS_VALUE)
        fault = fault or self.check.fault_of_slopes(claims, ways, floor, _HARMLESS_SLOPE)
        self._set_aside_late(fault)
        return not fault

    def check_values(self, position: np.ndarray, start: Population, temperature: float) -> None:
        """An adjoint's, at points that paths from `start` reached. It may raise `WrongGradient`."""
        if self._is_given:
            floor = self._floor(np.median(start.log_likelihood), temperature)
            claims = self.check.claims(position)
            self._stop_for(self.check.fault_of_values(claims, floor, _HARMLESS_VALUE), start)

    def check_steps(
        self, ends: np.ndarray, sizes: np.ndarray, start: Population, temperature: float
    ) -> None:
        """Its slopes at both `ends` of some leapfrog steps. It may raise `WrongGradient`."""
        floor = self._floor(np.median(start.log_likelihood), temperature)
        claims = self.check.claims(ends.reshape(-1, ends.shape[-1]))
        ways = np.repeat((ends[:, 1] - ends[:, 0]) / sizes[:, None], 2, axis=0)
        allowed = _HARMLESS_SLOPE / temperature
        self._stop_for(self.check.fault_of_slopes(claims, ways, floor, allowed, least=2), start)

    def is_precise(self, particles: Population, gradient: np.ndarray) -> bool:
        """Whether it may weight these draws, which would shift them by as much as its error."""
        rows, position = slice(_PRECISE_POINTS), np.asarray(particles.position)
        claims = Claims(position[rows], np.asarray(particles.log_likelihood)[rows], gradient[rows])
        ways = (position[::-1][rows] - position[rows]) / 2**0.5
        return not self.check.fault_of_slopes(claims, ways, -np.inf, _PRECISE, tolerance=0.0)

    def _first_fault(self, draws: Population) -> str | None:
        position, values = np.asarray(draws.position), np.asarray(draws.log_likelihood)
        best = position[np.argsort(-values)[: min(NUM_POINTS, np.isfinite(values).sum())]]
        if self.ledger.noise > JITTER:
            return "the log-likelihood is random"
        try:
            claims = self.check.claims(best)
        except LikelihoodError:
            if self._is_given:
                raise
            return "it fails to run"
        widths = _FIRST_WAY * robust_spread(position)
        ways = widths * self.context.generator.standard_normal(best.shape)
        allowed = _FIRST_SLOPE * np.linalg.norm(claims.gradient * widths, axis=1)
        fault = self.check.fault_of_values(claims, -np.inf, _FIRST_VALUE)
        return fault or self.check.fault_of_slopes(claims, ways, -np.inf, allowed)

    def _stop_for(self, fault: str | None, particles: Population) -> None:
        if not fault:
            return
        self._set_aside_late(fault)
        # The emulator and the climbers go on from the best places that the paths have found.
        best = np.argsort(-particles.log_likelihood)[: self.plan.num_scouts]
        self.ledger.log_likelihood_once(particles.position[best])
        raise WrongGradient

    def _set_aside_late(self, fault: str | None) -> None:
        if fault:
            self._set_aside(f"from evaluation {self.ledger.num_full:,} on, since {fault}")

    def _set_aside(self, fault: str) -> None:
        self.account.gradient_fault = fault
        if self._is_given:  # the values that came with it may be false too
            known = self.ledger.history(self.plan.dimension).values
            self.account.best_log_likelihood = float(known.max(initial=-np.inf))
        # If the user neither gave it nor asked for it, a small problem gets only a note.
        is_wanted = self.context.method.gradients or self.plan.dimension > MANY_PARAMETERS
        if self._is_given or is_wanted:
            self.context.alert(
                f"The gradient was not used: {fault}. That costs evaluations and time, but "
                "not accuracy. Mend it, or pass method=smc.Method(gradients=False)."
            )

    def _floor(self, log_likelihood: float, temperature: float) -> float:
        return log_likelihood - (_DEPTH + self.plan.dimension) / temperature

    def _is_possible(self, position: np.ndarray) -> np.ndarray:
        rows = np.isfinite(position).all(axis=1)
        if rows.any():
            rows[rows] = np.isfinite(self.runner.as_particles(position[rows]).log_prior)
        return rows

    @property
    def _is_given(self) -> bool:
        return self.ledger.likelihood_evaluator.traced is None
