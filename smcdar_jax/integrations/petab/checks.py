"""The simulator is not trusted until it agrees with a much finer simulation."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smcdar_jax.errors import InputError, SamplingError, SmcWarning
from smcdar_jax.integrations.petab.failures import Impossible, NeverRests, SolverFailed
from smcdar_jax.integrations.petab.misfit import Misfit
from smcdar_jax.integrations.petab.simulator import Simulator
from smcdar_jax.integrations.petab.solver import Accuracy
from smcdar_jax.results.records import RunRecord

Point = Mapping[str, float]

NUM_DRAWS = 12  # of the prior, among which the best fits are checked
_NUM_CHECKED, _NUM_AFTER = 3, 4
_TIGHTER, _FINER, _TIGHTEST = 100.0, 1000.0, 1e-12
_ALLOWED = 0.05  # in log-likelihood
_ALLOWED_SHARE = 1e-4  # of the misfit, at a point that may be far from the data
_MOST_FAILED = 0.01  # of the solves among the samples


class Comparison(NamedTuple):
    point: Point
    gap: float  # in log-likelihood; 0 if the finer simulation failed, and so says nothing
    misfit: float  # half the sum of the squared residuals

    @property
    def differs(self) -> bool:
        """At a point that may be far from the data."""
        return not self.gap <= _ALLOWED + _ALLOWED_SHARE * self.misfit

    def __str__(self) -> str:
        where = ", ".join(f"{name}={value:.6g}" for name, value in self.point.items())
        return f"at {where}, a much finer simulation changes the log-likelihood by {self.gap:.3g}"


@dataclass
class Checker:
    simulator: Simulator
    misfit: Misfit

    def prepare(self, believed: list[Point], draws: list[Point]) -> None:
        """Fit the simulator's tolerances to the model, at likely points and the best draws."""
        if not self.simulator.inputs:  # every point gives the same solve
            draws = []
        self._refuse_endless(believed[0])
        values = [-self._fit(self.simulator, each)[0] for each in draws]
        points = [*believed, *(draws[row] for row in np.argsort(values)[:_NUM_CHECKED])]
        self._measure_sizes(points)
        self._tighten(points)
        if not np.isfinite(self.simulator(believed[0])).all() and not np.isfinite(values).any():
            _warn(
                "No point that was tried before the run could be simulated. At the nominal values, "
                f"{self._cause_at(believed[0], Impossible)}."
            )
        used_up = sorted(self.simulator.solver().used_up)
        if used_up:
            _warn(
                f"An event that is triggered by the time changes {', '.join(used_up)} during the "
                "pre-equilibration, whose clock runs on from 0, so the experiment starts with that "
                f"change made. If it should not, set {used_up[0]} in the simulation's condition, "
                "or give the trigger a switch that the pre-equilibration's condition turns off."
            )

    def review(self, result: RunRecord) -> Iterator[str]:
        """Raise if the simulation is not accurate at the samples. Yields any lesser doubts."""
        rows = np.linspace(0, result.num_particles - 1, _NUM_AFTER).astype(int)
        names = [name for name, _ in self.misfit.estimated.values()]
        points: list[Point] = [
            {name: float(result.particles[name][row]) for name in names} for row in rows
        ]
        # An emulated draw may be far from the data, where small errors count for much.
        is_exact = result.status == "complete"
        for each in self._compared(points):
            if each.differs or (is_exact and each.gap > 2 * _ALLOWED):
                rtol = self.simulator.accuracy.finer(_TIGHTER).rtol
                raise SamplingError(
                    f"The simulation is not accurate enough at the posterior: {each}. Run it again "
                    f"with rtol={rtol:.0e}, and with no atol, which tightens the solver's other "
                    "tolerances too. It needs a new checkpoint."
                )
        yield from self._doubts_of_failures(result)

    def _fit(self, simulator: Simulator, point: Point) -> tuple[float, float]:
        """The log-likelihood, and half the sum of the squared residuals."""
        outputs = simulator(point)
        with np.errstate(all="ignore"):
            predicted, noise = self.misfit.predictions(point, outputs, np)
            squares = ((predicted - self.misfit.observed) / noise) ** 2
            return float(self.misfit(point, outputs, np)), float(squares.sum() / 2)

    def _compared(self, points: list[Point]) -> list[Comparison]:
        finer = replace(self.simulator, accuracy=self.simulator.accuracy.finer(_FINER))
        found = []
        for point in points:
            (ours, _), (theirs, misfit) = self._fit(self.simulator, point), self._fit(finer, point)
            is_known = math.isfinite(theirs)
            found.append(Comparison(point, *((abs(ours - theirs), misfit) if is_known else (0, 0))))
        return found

    def _measure_sizes(self, points: list[Point]) -> None:
        """Each state's peak, at its median point. The first pass has only a guess to go by."""
        simulator, solver = self.simulator, self.simulator.solver()
        for _ in range(2):
            peaks = []
            for point in points:
                solver.peaks = np.zeros(len(solver.states))
                if np.isfinite(simulator(point)).all():
                    peaks.append(solver.peaks)
            solver.peaks = None
            if not peaks:
                return
            logs = np.ma.median(np.ma.log10(peaks), axis=0)
            # In whole decades, so that every machine finds the same.
            simulator.sizes = 10 ** np.floor(np.ma.filled(logs, np.nan) + 0.25)

    def _refuse_endless(self, point: Point) -> None:
        """Each such solve is slow, and a schedule is the same throughout the prior."""
        if not self.simulator.dynamics.scheduled or self.simulator.dynamics.watched:
            return
        try:
            with suppress(SolverFailed):
                self.simulator.solve(point)
        except NeverRests as error:
            raise InputError(
                f"The problem needs a steady state, but {error}. Turn the doses off in that "
                "condition, or simulate enough of them and measure at a finite time."
            ) from None
        except Impossible:
            return

    def _cause_at(self, point: Point, *other: type[Exception]) -> str | None:
        """Why the solver fails there, if it does, or why it raises one of the `other` kinds."""
        try:
            self.simulator.solve(point)
        except (SolverFailed, Impossible) as error:
            return str(error) if isinstance(error, (SolverFailed, *other)) else None
        return None

    def _tighten(self, points: list[Point]) -> None:
        """To the loosest setting that is as good as any. A far point may be chaotic under all."""
        simulator = self.simulator
        tried: dict[Accuracy, list[Comparison]] = {}
        while True:
            compared = self._compared(points)
            tried[simulator.accuracy] = [each for each in compared if each.differs]
            if not tried[simulator.accuracy] or simulator.accuracy.rtol <= 2 * _TIGHTEST:
                break
            simulator.accuracy = simulator.accuracy.finer(_TIGHTER)
        simulator.accuracy = min(tried, key=lambda each: len(tried[each]))
        if len(tried[simulator.accuracy]) == len(points):
            raise InputError(
                f"The simulation does not converge, even at rtol={_TIGHTEST:g}: "
                f"{tried[simulator.accuracy][0]}. Look for chaos, for a pulse that is far shorter "
                "than the experiment, or for the logarithm of an amount that has died out."
            )

    def _doubts_of_failures(self, result: RunRecord) -> Iterator[str]:
        """Failed solves far from the posterior cost nothing. Those amid it may have cut it."""
        kept, names = result.evaluations, list(self.simulator.inputs)
        if kept is None or not names or np.isfinite(kept.log_likelihood).all():
            return
        samples, runs = (
            np.column_stack([each[name] for name in names])
            for each in (result.particles, kept.parameters)
        )
        precision = np.linalg.pinv(np.atleast_2d(np.cov(samples.T)))

        def distances(points: np.ndarray) -> np.ndarray:
            offsets = points - samples.mean(axis=0)
            return np.einsum("ij,jk,ik->i", offsets, precision, offsets)

        is_amid = distances(runs) <= distances(samples).max()
        impossible = runs[is_amid & ~np.isfinite(kept.log_likelihood)]
        if len(impossible) <= _MOST_FAILED * is_amid.sum():
            return
        for row in impossible[:_NUM_AFTER]:
            point = dict(zip(names, row.tolist(), strict=True))
            cause = self._cause_at(point)
            if cause is not None:
                yield (
                    "The solver failed amid the posterior, under each of its settings, so the "
                    f"samples may lack a part: {len(impossible):,} of the {is_amid.sum():,} solves "
                    f"there gave no result. At {point}: {cause}. Unless the model has no solution "
                    "there, smooth its jumps, or try another rtol or atol."
                )
                return


def _warn(message: str) -> None:
    warnings.warn(message, SmcWarning, stacklevel=4)
