"""Dividing a problem into what needs a solve, the forward model, and what does not, the misfit."""

import difflib
import graphlib
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.design import Design, Measurement, Period
from smcdar_jax.integrations.petab.formulas import TIME, Formula, names_in, substituted
from smcdar_jax.integrations.petab.misfit import Misfit, Term
from smcdar_jax.integrations.petab.priors import LOG_BASES, Parameter
from smcdar_jax.integrations.petab.sbml import Sbml
from smcdar_jax.integrations.petab.simulator import Reading, Simulator, Stretch
from smcdar_jax.integrations.petab.tables import Row


class Division:
    """In a misfit's formula, a whole number stands for that output.

    Attributes:
        inputs: The estimated parameters that the simulator reads.
        unread: Those that the model declares, and nothing reads.
    """

    def __init__(self, sbml: Sbml, design: Design, parameters: dict[str, Parameter]) -> None:
        self.sbml, self.design = sbml, design
        self.table = {design.aliases.get(name, name): each for name, each in parameters.items()}
        self.names = {design.aliases.get(name, name): name for name in parameters}
        self.fixed = {name: each.nominal for name, each in self.table.items() if each.prior is None}
        self.used = list(dict.fromkeys(each.experiment for each in design.measurements))
        changes = [
            pair
            for name in self.used
            for each in design.experiments[name]
            for pair in each.changes.items()
        ]
        self._check(changes)
        # A change that reads the model must be made by the simulator.
        reading = [
            {t, *names_in(c.value)} for t, c in changes if names_in(c.value) - self.table.keys()
        ]
        assigned = {
            name for name, each in sbml.initial.items() if names_in(each) and name not in self.table
        }
        self.simulated = sbml.needed_by(sbml.driving.union(assigned, *reading))
        read = self.simulated.union(*(names_in(c.value) for t, c in changes if t in self.simulated))
        self.inputs = [name for name in self.table if name in read and name not in self.fixed]
        self._outputs: dict[tuple[str, Formula, float], int] = {}
        terms = [self._term(each) for each in design.measurements]
        estimated = {
            n: (self.names[n], p.scale) for n, p in self.table.items() if n not in self.fixed
        }
        self.misfit = Misfit(terms, self.fixed, estimated)

    def simulator(self) -> Simulator:
        sbml, symbols = self.sbml, self.simulated - self.sbml.ruled
        watched = set().union(*(names_in(formula) for _, formula, _ in self._outputs))
        selections = {n: s for n, s in sbml.selections.items() if n in self.simulated}
        selections |= {name: name for name in sbml.reactions}
        return Simulator(
            sbml.dynamics(),
            selections,
            [name for name in sbml.concentrations if name in symbols],
            sorted(watched & selections.keys()),
            self.fixed,
            {self.names[name]: (name, LOG_BASES[self.table[name].scale]) for name in self.inputs},
            [
                self._stretches(name)
                for name in self.used
                if any(key[0] == name for key in self._outputs)
            ],
            len(self._outputs),
        )

    def _check(self, changes: list[tuple[str, Any]]) -> None:
        sbml = self.sbml
        for name, each in self.table.items():
            if name in sbml.ruled | sbml.states | {TIME}:
                raise each.row.fault(
                    f"{name} changes in the model, so it cannot be a parameter. Set its first "
                    "value in the condition table."
                )
        read = sbml.mentioned | {*sbml.compartments} | self.design.mentioned
        for name in self.table.keys() & sbml.local.keys() - sbml.selections.keys():
            if name in read:
                raise self.table[name].row.fault(
                    f"a formula of the tables reads {name!r}, and a reaction has its own of that "
                    f"name. If they are one, call it {sbml.local[name][0]} in the tables; if not, "
                    "rename it there."
                )
        unread = [name for name in self.table if name not in read]
        for name in unread:
            if name in sbml.local or name not in sbml.selections:
                raise self.table[name].row.fault(
                    f"{name!r} would not reach the model or any formula. {self._hint(name)}"
                )
        self.unread = [self.names[name] for name in unread if name not in self.fixed]
        observed = {
            name
            for each in self.design.measurements
            for name in names_in(each.formula) | names_in(each.noise)
        }
        for target, (value, row) in changes:
            if target in sbml.ruled or target in self.table:
                where = (
                    "by a rule of the model" if target in sbml.ruled else "in the parameter table"
                )
                raise row.fault(
                    f"{target} is set {where}, so a condition cannot set it. Remove one."
                )
            if target not in sbml.selections and (
                target not in observed or names_in(value) - self.table.keys()
            ):
                raise row.fault(
                    f"{target} is not a species, compartment or parameter of the model. "
                    + self._hint(target)
                )
            self._require_known(names_in(value), sbml.selections, row)

    def _hint(self, name: str) -> str:
        """For a name that the model's equations do not know."""
        if name in self.sbml.local:
            return (
                f"Reactions have parameters of their own by that name. Write "
                f"{' or '.join(self.sbml.local[name])}, or make it a global parameter alone."
            )
        known = {each.lower(): each for each in (*self.sbml.selections, *self.design.mentioned)}
        near = difflib.get_close_matches(name.lower(), known, 1)
        return f"Did you mean {known[near[0]]}?" if near else "Check its spelling, or remove it."

    def _require_known(self, names: set[str], others: Iterable[str], row: Row) -> None:
        unknown = names - {TIME, *self.table, *others}
        if unknown:
            raise row.fault(
                f"{min(unknown)!r} is neither in the model nor in the parameter table. Check its "
                "spelling, or add it to the table."
            )

    def _term(self, measurement: Measurement) -> Term:
        formula, noise = (
            self._resolved(each, measurement) for each in (measurement.formula, measurement.noise)
        )
        is_whole = self._needs_solve(formula) and not self._is_adjustable(formula)
        if measurement.scale != "lin":
            formula = ("/", ("log", formula), LOG_BASES[measurement.scale])
        if is_whole and measurement.scale != "lin":  # a logarithm is the smoother thing to emulate
            plain = ("exp", ("*", LOG_BASES[measurement.scale], self._split(formula, measurement)))
            noise = _with_part(noise, formula[1][1], plain)
        formula, noise = (self._split(each, measurement) for each in (formula, noise))
        return Term(formula, noise, measurement.value, measurement.family, measurement.scale)

    def _resolved(self, formula: Formula, measurement: Measurement) -> Formula:
        """In terms of the simulated symbols and the table's parameters alone."""
        sbml, periods = self.sbml, self.design.experiments[measurement.experiment]
        periods = [each for each in periods if each.start <= measurement.time]
        in_force = periods[-1:] if self.design.version == 1 else periods
        changes = {t: c.value for each in in_force for t, c in each.changes.items()}
        for _ in range(len(sbml.selections) + 2):
            names = names_in(formula) - self.simulated - self.table.keys() - {TIME, *sbml.reactions}
            if not names:
                return substituted(formula, {TIME: measurement.time})
            self._require_known_in(measurement, names, [*sbml.selections, *changes])
            given = {name: changes[name] if name in changes else self._own(name) for name in names}
            self._require_values(given)
            formula = substituted(formula, given)
        raise InputError(f"{sbml.path}: its first values go round in a circle. Break it.")

    def _own(self, name: str) -> Formula:
        """What the model itself gives a symbol."""
        return self.sbml.rule(name) if name in self.sbml.ruled else self.sbml.initial[name]

    def _require_known_in(
        self, measurement: Measurement, names: set[str], known: list[str]
    ) -> None:
        """The fault is in the measurement's row if the name is, or else in the observable's."""
        text = " ".join(measurement.row.cells.values())
        in_row = {name for name in names if name in text and name != measurement.observable}
        self._require_known(in_row, known, measurement.row)
        self._require_known(names, known, self.design.observables[measurement.observable])

    def _require_values(self, formulas: dict[str, Formula]) -> None:
        unset = [n for n, each in formulas.items() if isinstance(each, float) and math.isnan(each)]
        if unset:
            raise InputError(
                f"{self.sbml.path}: {min(unset)} has no value. Give it one there, or in the "
                "parameter or condition table."
            )

    def _needs_solve(self, formula: Formula) -> bool:
        return bool(names_in(formula) - self.table.keys())

    def _is_adjustable(self, formula: Formula) -> bool:
        """Whether it reads an estimated parameter that the simulator is not given."""
        unread = self.table.keys() - {*self.inputs, *self.fixed}
        return bool(names_in(formula) & unread) or _has_output(formula)

    def _split(self, formula: Formula, measurement: Measurement) -> Formula:
        """With an output in place of each largest part that the simulator can give."""
        if not self._needs_solve(formula):
            return formula
        if not self._is_adjustable(formula):
            key = measurement.experiment, formula, measurement.time
            return self._outputs.setdefault(key, len(self._outputs))
        name, *parts = formula
        solved = [
            each for each in parts if self._needs_solve(each) and not self._is_adjustable(each)
        ]
        if name in ("+", "*") and len(solved) > 1:  # together, they take one output
            parts = [(name, *solved), *(part for part in parts if part not in solved)]
        return (name, *(self._split(part, measurement) for part in parts))

    def _stretches(self, experiment: str) -> list[Stretch]:
        periods, found = self.design.experiments[experiment], []
        own = {key[1:]: place for key, place in self._outputs.items() if key[0] == experiment}
        last = max(time for _, time in own)
        periods = [each for each in periods if each.start <= last]
        for index, (period, after) in enumerate(zip(periods, [*periods[1:], None], strict=True)):
            due = {key: place for key, place in own.items() if _falls_in(period, after, key[1])}
            times = np.unique([time for _, time in due])
            places = defaultdict[Formula, dict[int, float]](dict)
            for (formula, time), place in due.items():
                places[formula][place] = time
            readings = [
                Reading(f, np.array([*at]), times.searchsorted([*at.values()]))
                for f, at in places.items()
            ]
            end = math.inf if period.start == -math.inf else last if after is None else after.start
            found.append(Stretch(period.start, end, *self._entry(period, index), times, readings))
        return found

    def _entry(
        self, period: Period, index: int
    ) -> tuple[list[tuple[str, Formula]], list[str], dict[str, Formula]]:
        """In version 1 every condition starts from the model's own values, but for its states."""
        sbml = self.sbml
        changes = {t: c.value for t, c in period.changes.items() if t in self.simulated}
        if index and self.design.version == 2:
            return [], [], changes
        assigned = [name for name in sbml.initial if name in self.simulated]
        formulas = {
            name: sbml.initial[name] for name in assigned if name not in self.table
        } | changes
        self._require_values(formulas)
        while (
            ruled := set().union(*map(names_in, formulas.values())) & sbml.ruled - formulas.keys()
        ):
            formulas |= {name: sbml.rule(name) for name in ruled}
        rates = set().union(*map(names_in, formulas.values())) - {TIME, *self.table, *formulas}
        if rates:
            raise InputError(
                f"{sbml.path}: a first value reads the rate of {min(rates)}, which is not "
                "supported. Write the rate out."
            )
        try:
            order = graphlib.TopologicalSorter(
                {n: names_in(f) for n, f in formulas.items()}
            ).static_order()
            afresh = [(name, formulas[name]) for name in order if name in formulas]
        except graphlib.CycleError as error:
            circle = error.args[1]
            cause = (
                f"the first values of {', '.join(circle[1:])} depend on themselves. Break the "
                "circle."
            )
            rows = [period.changes[name].row for name in circle if name in period.changes]
            raise (rows[0].fault(cause) if rows else InputError(f"{sbml.path}: {cause}")) from None
        carried = sbml.states - changes.keys() if index else set()
        return afresh, [name for name in assigned if name not in carried], {}


def _falls_in(period: Period, after: Period | None, time: float) -> bool:
    """Nothing is measured during a pre-equilibration."""
    return -math.inf < period.start <= time and (after is None or time < after.start)


def _has_output(formula: Formula) -> bool:
    if isinstance(formula, tuple):
        return any(map(_has_output, formula[1:]))
    return isinstance(formula, int)


def _with_part(formula: Formula, old: Formula, new: Formula) -> Formula:
    if formula == old:
        return new
    if isinstance(formula, tuple):
        return (formula[0], *(_with_part(part, old, new) for part in formula[1:]))
    return formula
