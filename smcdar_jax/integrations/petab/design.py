"""The experiments and the measurements, in one form for both versions of the format."""

import math
import re
from typing import NamedTuple

from smcdar_jax.integrations.petab.formulas import Formula, names_in, substituted
from smcdar_jax.integrations.petab.priors import LOG_BASES
from smcdar_jax.integrations.petab.tables import Files, Row, by_id

_NOISES = {
    f"{prefix}{family}": (family, scale)
    for prefix, scale in (("", "lin"), ("log-", "log"), ("log10-", "log10"))
    for family in ("normal", "laplace")
}


class Change(NamedTuple):
    value: Formula
    row: Row


class Period(NamedTuple):
    start: float  # -inf for a pre-equilibration
    changes: dict[str, Change]


class Measurement(NamedTuple):
    observable: str
    experiment: str
    time: float
    value: float
    formula: Formula
    noise: Formula
    family: str
    scale: str  # on which the noise is added
    row: Row


class Design:
    """`aliases` are the model's names for the tables'. `local` adds to the mapping table's."""

    def __init__(self, files: Files, local: dict[str, str] | None = None) -> None:
        self.version, tables = files.version, files.tables
        pairs = (
            (name, row.text("modelEntityId", ""))
            for name, row in by_id(tables["mapping"], "petabEntityId").items()
        )
        self.aliases = (local or {}) | {name: other for name, other in pairs if other}
        self.observables = by_id(tables["observable"], "observableId")
        self.conditions = self._conditions(tables["condition"])
        self.experiments: dict[str, list[Period]] = self._experiments(tables["experiment"])
        self.measurements = [self._measurement(row) for row in tables["measurement"]]

    @property
    def mentioned(self) -> set[str]:
        """The names that any formula of the tables reads, whether it is measured or not."""
        formulas = [c.value for each in self.conditions.values() for c in each.values()]
        formulas += [f for each in self.measurements for f in (each.formula, each.noise)]
        for row in self.observables.values():
            texts = (row.text(f"{kind}Formula", "0") for kind in ("observable", "noise"))
            formulas += re.findall(r"[^\W\d]\w*", " ".join(texts))
        return set().union(*map(names_in, formulas))

    def _formula(self, row: Row, column: str, text: str | None = None) -> Formula:
        return substituted(row.formula(column, text), self.aliases)

    def _conditions(self, rows: list[Row]) -> dict[str, dict[str, Change]]:
        if self.version == 1:
            return {
                name: {
                    self.aliases.get(column, column): Change(self._formula(row, column), row)
                    for column in row.cells
                    if column.lower() not in ("conditionid", "conditionname")
                    and row.text(column, "")
                }
                for name, row in by_id(rows, "conditionId").items()
            }
        found: dict[str, dict[str, Change]] = {}
        for row in rows:
            target = self.aliases.get(name := row.text("targetId"), name)
            change = {target: Change(self._formula(row, "targetValue"), row)}
            _add(found.setdefault(row.text("conditionId"), {}), change, row)
        return found

    def _changes(self, row: Row, column: str) -> dict[str, Change]:
        name = row.text(column, "")
        if name and name not in self.conditions:
            raise row.fault(f"{column} {name!r} is not in the condition table. Add it there.")
        return self.conditions.get(name, {})

    def _experiments(self, rows: list[Row]) -> dict[str, list[Period]]:
        found: dict[str, dict[float, dict[str, Change]]] = {"": {0.0: {}}}
        for row in rows:
            start = row.number("time")
            if start == math.inf:
                raise row.fault("a period cannot start at inf. A pre-equilibration starts at -inf.")
            periods = found.setdefault(row.text("experimentId"), {})
            _add(periods.setdefault(start, {}), self._changes(row, "conditionId"), row)
        for periods in found.values():
            if list(periods) == [-math.inf]:
                periods[0.0] = {}
        return {
            name: [Period(start, each[start]) for start in sorted(each)]
            for name, each in found.items()
        }

    def _experiment_of(self, row: Row) -> str:
        if self.version == 2:
            name = row.text("experimentId", "")
            if name not in self.experiments:
                raise row.fault(f"experimentId {name!r} is not in the experiment table. Add it.")
            return name
        name = row.text("simulationConditionId")
        before = row.text("preequilibrationConditionId", "")
        periods = [Period(0.0, self._changes(row, "simulationConditionId"))]
        if before:
            name = f"{name} after {before}"
            periods.insert(0, Period(-math.inf, self._changes(row, "preequilibrationConditionId")))
        self.experiments[name] = periods
        return name

    def _measurement(self, row: Row) -> Measurement:
        name = row.text("observableId")
        if name not in self.observables:
            raise row.fault(f"observableId {name!r} is not in the observable table. Add it there.")
        observable, experiment = self.observables[name], self._experiment_of(row)
        time, value = row.number("time"), row.number("measurement")
        first = min(each.start for each in self.experiments[experiment] if each.start > -math.inf)
        if time < first:
            raise row.fault(
                f"time is {time:g}, but the simulation starts at {first:g}. Correct it."
            )
        if self.version == 1:
            family = observable.choice("noiseDistribution", ("normal", "laplace"), "normal")
            scale = observable.choice("observableTransformation", LOG_BASES, "lin")
        else:
            family, scale = _NOISES[observable.choice("noiseDistribution", _NOISES, "normal")]
        if not math.isfinite(value) or (scale != "lin" and value <= 0):
            raise row.fault(
                f"measurement is {value:g}, which has no density on the scale {scale}. Correct or "
                "remove it."
            )
        formula, noise = (
            self._formula(observable, f"{kind}Formula") for kind in ("observable", "noise")
        )
        given = self._overrides(row, "observable", names_in(formula) | names_in(noise))
        given |= self._overrides(row, "noise", names_in(noise))
        formula = substituted(formula, given)
        noise = substituted(noise, given | {name: formula})
        if isinstance(noise, float) and not noise > 0:
            raise row.fault(
                f"its noise is {noise:g}, where a positive level is needed. Correct it."
            )
        return Measurement(name, experiment, time, value, formula, noise, family, scale, row)

    def _overrides(self, row: Row, kind: str, names: set[str]) -> dict[str, Formula]:
        observable, column = row.text("observableId"), f"{kind}Parameters"
        placeholders = self.observables[observable].parts(f"{kind}Placeholders")
        if self.version == 1:
            matches = (
                re.fullmatch(rf"{kind}Parameter(\d+)_{re.escape(observable)}", n) for n in names
            )
            count = max((int(match[1]) for match in matches if match), default=0)
            placeholders = [f"{kind}Parameter{n + 1}_{observable}" for n in range(count)]
        given = row.parts(column)
        if len(given) != len(placeholders):
            raise row.fault(
                f"{column} has {len(given)} values, but {observable} has {len(placeholders)} "
                "placeholders for them. Give one for each, with semicolons between."
            )
        return {
            name: self._formula(row, column, text)
            for name, text in zip(placeholders, given, strict=True)
        }


def _add(changes: dict[str, Change], more: dict[str, Change], row: Row) -> None:
    twice = changes.keys() & more.keys()
    if twice:
        raise row.fault(f"{min(twice)} is set twice at once. Remove one of the changes.")
    changes |= more
