"""One experiment's course in time. libroadrunner integrates from each interruption to the next."""

import math
import os
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.integrations.petab.dynamics import RUNNING, STOPPED, WATCHES_RATES, Dynamics
from smcdar_jax.integrations.petab.events import Agenda
from smcdar_jax.integrations.petab.failures import Impossible, NeverRests, SolverFailed
from smcdar_jax.integrations.petab.formulas import TIME, names_in, value_of
from smcdar_jax.integrations.petab.schedule import levels_and_next_jump

USUAL_RTOL = 1e-8
_HORIZONS = (10.0 ** np.arange(3, 20, 2)).tolist()  # a steady state is the same at two of these
_MOMENT = 1e-13  # of the time: too short to integrate over
_MOST_STOPS, _MOST_BEFORE_REST = 20_000, 1000  # in a period, and on the way to a steady state
_CHATTER = 1000  # stops, after which a switch in a rate is left to the solver's error control
_IDLE_JUMPS = 64  # in a row, after which a schedule is taken to leave a steady state alone
_STRIDE = 64  # longest steps between two looks at whether the state has been frozen
_PROBES = np.geomspace(1e-6, 1, 25).tolist()  # shares of an interval at which sizes are read


class Accuracy(NamedTuple):
    rtol: float = USUAL_RTOL
    atol: float | None = None  # in each quantity's own unit; None follows their sizes
    most_steps: int = 20_000  # between two times

    @property
    def share_of_size(self) -> float:
        """The absolute tolerance over a quantity's size, which falls faster than `rtol`."""
        return self.rtol * min(1e-4, 1e4 * self.rtol)

    @property
    def least_steps(self) -> int:
        """Through a period, where a long step could miss something."""
        return math.ceil(256 * max(USUAL_RTOL / self.rtol, 1) ** 0.5)

    def finer(self, factor: float) -> "Accuracy":
        rtol = max(self.rtol / factor, 1e-14)
        return Accuracy(rtol, self.atol and self.atol / factor**2, 10 * self.most_steps)


class Solver:
    """`selections` are the symbols' names in libroadrunner, with the compartments first.

    Attributes:
        states: The names of what is integrated. A species is integrated as an amount.
        peaks: If it is an array, it is raised to the largest size that each state is seen to have.
        used_up: Constants that an event in time was seen to change for good in a pre-equilibration.
    """

    def __init__(self, dynamics: Dynamics, selections: dict[str, str], read: list[str]) -> None:
        self._dynamics, self._selections = dynamics, selections
        self._runner = _compiled(dynamics.sbml)
        self._runner.timeCourseSelections = [TIME, *(selections[name] for name in read)]
        self.model, self._integrator = self._runner.model, self._runner.integrator
        ruled = {*self._runner.getAssignmentRuleIds(), *self._runner.getRateRuleIds()}
        count = self.model.getNumRateRules() + len({*self.model.getFloatingSpeciesIds()} - ruled)
        self.states: list[str] = [self.model.getStateVectorId(index) for index in range(count)]
        self.peaks: np.ndarray | None = None
        self._is_due, self._next_jump = False, math.inf
        self.used_up: set[str] = set()
        self._first_timed: dict[str, float] = {}
        timed = {name for each in dynamics.events if each.reads_time for name in each.changes}
        self._timed = sorted(timed - {*self.states})
        levels = (each.level for each in dynamics.scheduled)
        self._constants = sorted(set().union(*map(names_in, levels)) - {TIME})

    def begin_experiment(self, accuracy: Accuracy, sizes: np.ndarray, slack: float) -> None:
        """`sizes` are the states' usual ones, or NaN. `slack` multiplies absolute tolerances."""
        self._accuracy, self._sizes, self._slack = accuracy, sizes, slack
        self._agenda = Agenda(self._dynamics.events, self.model)
        self._integrator.relative_tolerance = accuracy.rtol
        self._integrator.maximum_num_steps = accuracy.most_steps + accuracy.least_steps
        if self._dynamics.watched:
            self.model[RUNNING] = self.model[WATCHES_RATES] = 1.0

    def set_clock(self, start: float, end: float, duration: float) -> None:
        """For a new period. One that runs on to a steady state has no `end`."""
        self.time, self._end, self._num_stops = (
            start,
            min(end + _MOMENT * abs(end), start + _HORIZONS[-1]),
            0,
        )
        self._num_idle: int | None = None  # counted only on the way to a steady state
        self.model.setTime(start)
        self._limit_step(duration / self._accuracy.least_steps)

    def rewind(self, new: dict[str, Any]) -> None:
        """A pre-equilibration has ended, and the next period will begin with `new` values."""
        lasting = self.values(self._timed).items()
        self.used_up |= {n for n, v in lasting if n not in new and v != self._first_timed[n]}
        self._hold_levels()
        self._agenda.rewind()

    def enter(self, new: dict[str, Any], kept: dict[str, float]) -> None:
        """Begin a period with `new` values, and with concentrations that are `kept` as they are."""
        self._assign(kept | new)
        if self._dynamics.scheduled:  # a compartment's rule may read a switch that has just moved
            self._assign(kept | new)
        self._set_tolerances(new)
        self._first_timed = self.values(self._timed)
        self._settle()

    def flow(self, until: float) -> None:
        """Events that are due at `until` itself are left waiting."""
        if self.peaks is not None:
            start = self.time
            for share in _PROBES[:-1]:
                self.peaks = np.fmax(self.peaks, abs(self._state()))
                self._flow(start + share * (until - start))
        self._flow(until)

    def row_at(self, time: float) -> np.ndarray:
        """The time, and then the symbols that are read."""
        if time == math.inf:
            self.equilibrate()
        else:
            self.flow(time)
        if self._is_due:
            self._settle()
        while (
            self._next_jump - time <= _MOMENT * abs(time) < math.inf and self._is_late_by_rounding()
        ):
            self.flow(self._next_jump)
            self._settle()
        return self._runner.getSelectedValues()

    def equilibrate(self) -> None:
        """Run on until the state stays the same, and no event or switch is still to come."""
        start, before = self.time, np.full(len(self.states), np.nan)
        share = min(max(100 * self._accuracy.rtol, 1e-9), 1e-6)
        self._limit_step(math.inf)
        self._num_idle, self._num_stops = 0, 0
        for horizon in _HORIZONS:
            self.flow(start + horizon)
            now = self._state()
            is_quiet = min(self._next_jump, self._agenda.next_time) == math.inf
            is_steady = abs(now - before) <= share * abs(now) + 100 * self._atol
            if is_quiet and is_steady.all():
                return
            before = now
        moving = ", ".join(np.array(self.states)[~is_steady][:3]) or "an input"
        raise Impossible(f"it reaches no steady state, since {moving} keeps changing")

    def values(self, names: Iterable[str]) -> dict[str, float]:
        return {name: self.model[self._selections[name]] for name in names}

    def _is_late_by_rounding(self) -> bool:
        """As `time >= 0.1 + 0.2` is at 0.3. `time > 0.3` is not, since its sides are equal then."""
        values = self.values(self._constants) | {TIME: self.time}
        return not any(
            value_of(each.gap, values, np) == 0
            and value_of(each.level, values | {TIME: self._next_jump}, np) != self.model[each.name]
            for each in self._dynamics.scheduled
        )

    def _state(self) -> np.ndarray:
        return np.array([self.model[name] for name in self.states])

    def _motion(self) -> list[float]:
        return [*self._state(), *(self.model[f"{name}'"] for name in self.states)]

    def _assign(self, values: dict[str, Any]) -> None:
        for name, selection in self._selections.items():
            if name in values:
                self.model.setValue(selection, float(values[name]))
        self._hold_levels()

    def _execute(self, values: dict[str, float]) -> None:
        """An event's concentrations are those in the compartments as they were before it."""
        for name in reversed(self._selections):
            if name in values:
                self.model.setValue(self._selections[name], values[name])
        self._hold_levels()

    def _set_tolerances(self, new: dict[str, Any]) -> None:
        """A state that is set far below its usual size may be a seed, whose errors would grow."""
        accuracy, state = self._accuracy, abs(self._state())
        is_set = np.array([name in new for name in self.states], bool) & (state > 0)
        sizes = self._sizes = np.fmin(self._sizes, np.where(is_set, state, np.nan))
        if accuracy.atol is not None:
            atol = accuracy.atol * self._amounts_of_one()
        elif np.isnan(sizes).any():
            guess = np.fmin(self._amounts_of_one(), np.fmin.reduce(sizes))
            atol = accuracy.share_of_size * np.where(np.isnan(sizes), guess, sizes)
        else:
            atol = accuracy.share_of_size * sizes
        self._atol = np.maximum(self._slack * atol, 1e-140)  # whose square must be a number
        if self.states:
            self._integrator.setValue("absolute_tolerance", self._atol.tolist())

    def _amounts_of_one(self) -> np.ndarray:
        """Of each state, in the unit in which the model reads it."""
        homes = self._dynamics.homes
        return np.array([self.model[homes[n]] if n in homes else 1.0 for n in self.states])

    def _limit_step(self, longest: float) -> None:
        self._longest = longest if self._dynamics.may_pulse and longest else math.inf
        self._integrator.maximum_time_step = 0.0 if self._longest == math.inf else self._longest
        self._needs_restart = True

    def _flow(self, until: float) -> None:
        while self.time < until:
            if self._is_due:
                self._settle()
            due = min(self._next_jump, self._agenda.next_time)
            stride = _STRIDE * self._longest if self._dynamics.watched else math.inf
            was_stopped = self._integrate(min(until, due, self.time + stride))
            self._is_due = was_stopped or self.time >= due

    def _integrate(self, until: float) -> bool:
        """Returns whether a watched switch stopped it."""
        start, model, is_watching = self.time, self.model, bool(self._dynamics.watched)
        if until - start > _MOMENT * max(abs(start), abs(until), 1e-2):
            if self._needs_restart:
                self._restart()
            try:
                self._integrator.integrate(start, until - start)
            except RuntimeError:
                if not is_watching or model[RUNNING]:  # it may stop too near its end to go on
                    raise
        was_stopped = is_watching and not model[RUNNING]
        self.time = min(model[STOPPED], until) if was_stopped else until
        model.setTime(self.time)
        if was_stopped:
            model[RUNNING] = 1.0
        return was_stopped

    def _restart(self) -> None:
        """libroadrunner tests its triggers at time 0 as it restarts, so ours is disarmed."""
        if self._dynamics.watched:
            self.model[RUNNING] = 0.0
        self._integrator.restart(self.time)
        if self._dynamics.watched:
            self.model[RUNNING] = 1.0
        self._needs_restart = False

    def _settle(self) -> None:
        """Move the switches and execute the events of this moment."""
        self._num_stops += 1
        if self._num_idle is not None and self._num_stops > _MOST_BEFORE_REST:
            raise NeverRests("it reaches no steady state, since its events or doses go on for ever")
        if self._num_stops > _MOST_STOPS:
            raise SolverFailed(f"events or switches interrupt it over {_MOST_STOPS:,} times")
        before = None if self._num_idle is None else self._motion()
        if self._hold_levels(pauses_at_zero=True):
            self._agenda.execute(self.time, self._execute)
            self._hold_levels()
        self._agenda.execute(self.time, self._execute)
        if self._num_idle is not None:  # a dose of 0 every day must not rule out a steady state
            self._num_idle = self._num_idle + 1 if self._motion() == before else 0
            self._next_jump = self._next_jump if self._num_idle < _IDLE_JUMPS else math.inf
        if self._dynamics.watched:
            self.model[WATCHES_RATES] = float(self._num_stops < _CHATTER)
            for each in self._dynamics.watched:
                self.model[each.last] = self.model[each.level]
        self._is_due, self._needs_restart = False, True

    def _hold_levels(self, pauses_at_zero: bool = False) -> bool:
        """Returns whether an equation is held true, having been passed between two floats."""
        switches, has_paused = self._dynamics.scheduled, False
        if not switches:
            self._next_jump = math.inf
            return False
        constants = tuple(self.values(self._constants).items())
        levels, self._next_jump = levels_and_next_jump(
            switches, constants, self.time, self._end, 16 * self._accuracy.least_steps
        )
        for each, level in zip(switches, levels, strict=True):
            is_passed = pauses_at_zero and each.is_sign and level * self.model[each.name] < 0
            self.model[each.name] = 0.0 if is_passed else level
            has_paused |= is_passed
        return has_paused


def _compiled(sbml: str) -> Any:
    for level in ("ERROR", "WARNING"):  # a failed solve is counted, and need not print
        os.environ.setdefault(f"SUNLOGGER_{level}_FILENAME", os.devnull)
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Model id .* matches an attribute")
        return roadrunner.RoadRunner(sbml)
