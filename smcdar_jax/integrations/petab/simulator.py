"""The forward model: experiments, simulated by libroadrunner. It imports neither JAX nor SymPy."""

import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.integrations.petab.formulas import TIME, Formula, value_of

_RELATIVE, _ABSOLUTE = 1e-8, 1e-12  # the solver's tolerances
_MOST_STEPS = 20_000  # between two times
_HORIZONS = 10.0 ** np.arange(3, 16, 2)  # a steady state is one that two of these agree on
_STEADY = (1e-6, 1e-10)  # relative and absolute
_MOST_EVENTS = 100  # in a cascade
_MOMENT = 1e-10  # the solver needs an interval, even for the first values
ORIGIN = "smcdar_time_origin"  # the parameter that has the solver's clock at the model's time 0


class Event(NamedTuple):
    trigger: Formula
    changes: dict[str, Formula]
    reads_at_trigger: bool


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


class NoSteadyState(RuntimeError):
    pass


@dataclass
class Simulator:
    sbml: str
    selections: dict[str, str]
    held: list[str]  # concentrations, which a change of compartment leaves as they are
    states: list[str]
    watched: list[str]
    events: list[Event]  # if an experiment has several periods
    fixed: dict[str, float]
    inputs: dict[
        str, tuple[str, float]
    ]  # each one's name in the formulas, and its scale's log base
    experiments: list[list[Stretch]]
    num_outputs: int
    _own: threading.local = field(default_factory=threading.local, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_own"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _own=threading.local())

    def __call__(self, params: Mapping[str, Any]) -> np.ndarray:
        """All NaN if the solver fails, or if an output is not finite."""
        solver, outputs = self.solver(), np.empty(self.num_outputs)
        with np.errstate(all="ignore"):
            values = self.fixed | {
                symbol: np.exp(base * params[name]) if base else params[name]
                for name, (symbol, base) in self.inputs.items()
            }
            try:
                for stretches in self.experiments:
                    solver.reset()
                    for stretch in stretches:
                        self._enter(solver, stretch, values, stretch is stretches[0])
                        rows = self._run(solver, stretch, stretch is stretches[-1])
                        self._read(stretch, rows, values, outputs)
            except RuntimeError:
                outputs[:] = np.nan
        return outputs if np.isfinite(outputs).all() else outputs * np.nan

    def solver(self) -> Any:
        """Each thread and each process compiles its own."""
        if not hasattr(self._own, "solver"):
            for level in ("ERROR", "WARNING"):  # a failed solve is counted, and need not print
                os.environ.setdefault(f"SUNLOGGER_{level}_FILENAME", os.devnull)
            import roadrunner

            roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
            solver = roadrunner.RoadRunner(self.sbml)
            solver.integrator.relative_tolerance = _RELATIVE
            solver.integrator.absolute_tolerance = _ABSOLUTE
            solver.integrator.maximum_num_steps = _MOST_STEPS
            solver.timeCourseSelections = [TIME, *(self.selections[n] for n in self.watched)]
            self._own.solver = solver
        return self._own.solver

    def _enter(self, solver: Any, stretch: Stretch, given: dict[str, Any], is_first: bool) -> None:
        """The solver fires events at the very start and on its way, but not between periods."""
        model, start = solver.model, stretch.start if np.isfinite(stretch.start) else 0.0
        were_true = [] if is_first else self._triggers(model, given)
        # At a time of 0 or less it would fire the first events again, so its clock is its own.
        model.setTime(clock := float(not is_first))
        model.setValue(ORIGIN, clock - start)
        values = given | {TIME: start}
        for name, formula in stretch.afresh:
            values[name] = value_of(formula, values, np)
        new = {name: values[name] for name in stretch.assigned} | self._at(
            model, given, stretch.changes
        )
        self._set(model, new | {n: model[self.selections[n]] for n in self.held if n not in new})
        for _ in range(0 if is_first else _MOST_EVENTS):
            are_true = self._triggers(model, given)
            due = [
                each
                for each, *pair in zip(self.events, were_true, are_true, strict=True)
                if pair == [0, 1]
            ]
            if not due:
                break
            for event, early in [(each, self._at(model, given, each.changes)) for each in due]:
                self._set(
                    model,
                    early if event.reads_at_trigger else self._at(model, given, event.changes),
                )
            were_true = are_true

    def _triggers(self, model: Any, given: dict[str, Any]) -> list[bool]:
        triggers = dict(enumerate(each.trigger for each in self.events))
        return [bool(each) for each in self._at(model, given, triggers).values()]

    def _at(
        self, model: Any, given: dict[str, Any], formulas: dict[Any, Formula]
    ) -> dict[Any, Any]:
        """In the state that the model has now."""
        if not formulas:
            return {}
        now = given | {name: model[selection] for name, selection in self.selections.items()}
        now[TIME] = model.getTime() - model[ORIGIN]
        return {key: value_of(formula, now, np) for key, formula in formulas.items()}

    def _set(self, model: Any, values: dict[str, Any]) -> None:
        for name, selection in self.selections.items():
            if name in values:
                model.setValue(selection, float(values[name]))

    def _run(self, solver: Any, stretch: Stretch, is_last: bool) -> np.ndarray:
        """The watched symbols at its times."""
        start = stretch.start if np.isfinite(stretch.start) else 0.0
        times = np.unique([start, *stretch.times, stretch.end])
        clock = solver.model.getTime() + (times[np.isfinite(times)] - start)
        if self.events and not is_last and np.isfinite(stretch.end):
            clock[-1] -= 10 * _MOMENT * (clock[-1] - clock[-2])  # the next condition comes first
        rows = self._simulate(solver, clock)
        if np.isinf(times[-1]):
            rows = np.vstack([rows, self._steady(solver)])
        return rows[times.searchsorted(stretch.times), 1:]

    def _simulate(self, solver: Any, clock: np.ndarray) -> np.ndarray:
        times = clock.tolist() if len(clock) > 1 else [clock[0], clock[0] + _MOMENT]
        return np.array(solver.simulate(times=times))[: len(clock)]

    def _steady(self, solver: Any) -> np.ndarray:
        start, before = solver.model.getTime(), np.full(len(self.states), np.nan)
        for end in start + _HORIZONS:
            row, start = self._simulate(solver, np.array([start, end]))[-1], end
            now = np.array([solver.model[self.selections[name]] for name in self.states])
            if np.isclose(now, before, *_STEADY).all():
                return row
            before = now
        raise NoSteadyState

    def _read(
        self, stretch: Stretch, rows: np.ndarray, values: dict[str, Any], outputs: np.ndarray
    ) -> None:
        values = values | dict(zip(self.watched, rows.T, strict=True))
        for formula, places, steps in stretch.readings:
            outputs[places] = np.broadcast_to(value_of(formula, values, np), len(rows))[steps]
