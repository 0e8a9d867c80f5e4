"""The forward model: the outputs of all experiments. It imports neither JAX nor SymPy."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.integrations.petab.dynamics import Dynamics
from smcdar_jax.integrations.petab.failures import Impossible, SolverFailed
from smcdar_jax.integrations.petab.formulas import TIME, Formula, value_of
from smcdar_jax.integrations.petab.solver import Accuracy, Solver

# Factors on rtol, on the absolute tolerances and on the number of steps, to try in turn. A tight
# tolerance can stall at a jump, and a loose one can let an amount go negative.
_ATTEMPTS = ((1, 1, 1), (1, 1e3, 1), (0.1, 1e-4, 5), (100, 1, 1))


class Reading(NamedTuple):
    """The outputs that one formula gives in one period."""

    formula: Formula
    places: np.ndarray  # among the outputs
    steps: np.ndarray  # among the period's times


class Stretch(NamedTuple):
    """A period of an experiment."""

    start: float
    end: float  # inf if it ends at a steady state
    # In order, the formulas that give symbols their values afresh; and those that are then set.
    afresh: list[tuple[str, Formula]]
    assigned: list[str]
    changes: dict[str, Formula]  # all at once, from the state that it has reached
    times: np.ndarray
    readings: list[Reading]


@dataclass
class Simulator:
    dynamics: Dynamics
    selections: dict[str, str]
    held: list[str]  # concentrations, which a change of compartment leaves as they are
    read: list[str]  # by the outputs
    fixed: dict[str, float]
    inputs: dict[str, tuple[str, float]]  # each one's name in the formulas, and its log base
    experiments: list[list[Stretch]]
    num_outputs: int
    accuracy: Accuracy = field(default_factory=Accuracy)
    sizes: np.ndarray | None = None  # of the solver's states; NaN where one is not known
    _own: threading.local = field(default_factory=threading.local, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_own"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _own=threading.local())

    def __call__(self, params: Mapping[str, Any]) -> np.ndarray:
        """All NaN if `solve` raises."""
        try:
            return self.solve(params)
        except (SolverFailed, Impossible):
            return np.full(self.num_outputs, np.nan)

    def solve(self, params: Mapping[str, Any]) -> np.ndarray:
        """The outputs. It raises `SolverFailed` or `Impossible`."""
        outputs = np.zeros(self.num_outputs)
        with np.errstate(all="ignore"):
            values = self.fixed | {
                symbol: np.exp(base * params[name]) if base else params[name]
                for name, (symbol, base) in self.inputs.items()
            }
            for stretches in self.experiments:
                self._attempt(stretches, values, outputs)
        return outputs

    def solver(self) -> Solver:
        """Each thread and each process compiles its own."""
        if not hasattr(self._own, "solver"):
            self._own.solver = Solver(self.dynamics, self.selections, self.read)
        return self._own.solver

    def _attempt(self, stretches: list[Stretch], values: dict[str, Any], out: np.ndarray) -> None:
        solver, (rtol, atol, steps), faults = self.solver(), self.accuracy, []
        sizes = np.full(len(solver.states), np.nan) if self.sizes is None else self.sizes
        for on_rtol, slack, on_steps in _ATTEMPTS:
            solver.begin_experiment(Accuracy(on_rtol * rtol, atol, on_steps * steps), sizes, slack)
            try:
                self._run(solver, stretches, values, out)
            except RuntimeError as error:
                faults.append(str(error))
            else:
                if np.isfinite(out).all():
                    return
        if len(faults) == len(_ATTEMPTS):
            raise SolverFailed(faults[0])
        raise Impossible("an observable is not a finite number")

    def _run(
        self, solver: Solver, stretches: list[Stretch], values: dict[str, Any], out: np.ndarray
    ) -> None:
        for index, stretch in enumerate(stretches):
            start = stretch.start if math.isfinite(stretch.start) else 0.0
            last = max([start, *filter(math.isfinite, [*stretch.times, stretch.end])])
            solver.set_clock(start, stretch.end, last - start)
            new = self._entry(solver, stretch, values | {TIME: start})
            if index and stretches[index - 1].end == math.inf:
                solver.rewind(new)
            solver.enter(new, solver.values(name for name in self.held if name not in new))
            if stretch.readings:
                rows = np.array([solver.row_at(time) for time in stretch.times.tolist()])
                found = values | dict(zip(self.read, rows.T[1:], strict=True))
                for formula, places, steps in stretch.readings:
                    out[places] = np.broadcast_to(value_of(formula, found, np), len(rows))[steps]
            if stretch.start == -math.inf:
                solver.equilibrate()
            elif stretch is not stretches[-1]:
                solver.flow(stretch.end)  # the next condition comes before that moment's events

    def _entry(self, solver: Solver, stretch: Stretch, values: dict[str, Any]) -> dict[str, Any]:
        """What a period sets as it begins."""
        now = values | solver.values(self.selections) if stretch.changes else {}
        for name, formula in stretch.afresh:
            values[name] = value_of(formula, values, np)
        changed = {name: value_of(formula, now, np) for name, formula in stretch.changes.items()}
        return {name: values[name] for name in stretch.assigned} | changed
