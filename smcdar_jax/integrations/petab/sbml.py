"""What a problem needs to know of its SBML model.

Initial assignments are taken out and done by us, since the simulator compiles again for each.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import libsbml

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.formulas import Formula, names_in
from smcdar_jax.integrations.petab.parsing import of_mathml
from smcdar_jax.integrations.petab.simulator import ORIGIN, Event
from smcdar_jax.integrations.petab.tables import read_text


class Sbml:
    """The symbols are the species, the compartments and the global parameters.

    Attributes:
        selections: Each symbol's name in the simulator; the compartments come first.
        initial: The formula for each symbol's first value, but for those that a rule sets.
        ruled: Those that an assignment rule sets at all times.
        states: Those that change as time goes on.
        driving: Those that the dynamics read or set.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._document = path, _read(path)
        self._model = model = self._document.getModel()
        if lacking := sorted(set(self._unsupported())):
            raise InputError(
                f"{path} has {' and '.join(lacking)}, which cannot be simulated. Rewrite the model "
                "without."
            )
        self.concentrations = [
            s.getId() for s in model.getListOfSpecies() if not s.getHasOnlySubstanceUnits()
        ]
        self.compartments = [each.getId() for each in model.getListOfCompartments()]
        species = [each.getId() for each in model.getListOfSpecies()]
        symbols = [
            *self.compartments,
            *(each.getId() for each in model.getListOfParameters()),
            *species,
        ]
        self.selections = {n: f"[{n}]" if n in self.concentrations else n for n in symbols}
        self.reactions = [each.getId() for each in model.getListOfReactions()]
        rules = list(model.getListOfRules())
        self._rules = {each.getVariable(): each for each in rules if each.isAssignment()}
        self.ruled = set(self._rules)
        changes = [
            each for event in model.getListOfEvents() for each in event.getListOfEventAssignments()
        ]
        self.states = {*species, *(each.getVariable() for each in [*rules, *changes])} - self.ruled
        self.initial = {name: self._default(name) for name in symbols if name not in self.ruled}
        for each in model.getListOfInitialAssignments():
            if each.getSymbol() not in self.selections:
                raise InputError(
                    f"{path} assigns the stoichiometry {each.getSymbol()}, which is not supported. "
                    "Write it as a number."
                )
            self.initial[each.getSymbol()] = self._formula(
                each, f"the initial assignment of {each.getSymbol()}"
            )
        laws = [
            each
            for each in _with_math(model)
            if not isinstance(each, libsbml.AssignmentRule | libsbml.InitialAssignment)
        ]
        read = {name for each in laws for name in _names(each.getMath())}
        stoichiometries = {
            name
            for v, r in self._rules.items()
            if v not in self.selections
            for name in _names(r.getMath())
        }
        self.driving = (
            read | stoichiometries | self.states | self._factors() | {*self.compartments}
        ) & {*symbols}
        self.text = self._for_simulator()

    def rule(self, name: str) -> Formula:
        return self._formula(self._rules[name], f"the rule for {name}")

    def events(self) -> list[Event]:
        """For the moments between periods, when we fire them ourselves."""
        found = []
        for each in self._model.getListOfEvents():
            what = f"the event {each.getId()}".strip()
            if each.isSetDelay() or each.isSetPriority():
                raise InputError(
                    f"{self.path}: {what} has a delay or a priority, which is not supported in an "
                    "experiment of several periods. Rewrite it without."
                )
            changes = {
                a.getVariable(): self._formula(a, what) for a in each.getListOfEventAssignments()
            }
            trigger = self._formula(each.getTrigger(), what)
            found.append(Event(trigger, changes, each.getUseValuesFromTriggerTime()))
        return found

    def needed_by(self, names: set[str]) -> set[str]:
        """These symbols, and all that their rules and first values read."""
        found, waiting = set[str](), list(names)
        while waiting:
            if (name := waiting.pop()) in self.selections and name not in found:
                found.add(name)
                waiting += (
                    _names(self._rules[name].getMath())
                    if name in self.ruled
                    else names_in(self.initial[name])
                )
        return found

    def _default(self, name: str) -> Formula:
        element = self._model.getElementBySId(name)
        if isinstance(element, libsbml.Compartment):
            return element.getSize() if element.isSetSize() else 1.0
        if not isinstance(element, libsbml.Species):
            return (
                self._model.getParameter(name).getValue()
                if self._model.getParameter(name).isSetValue()
                else math.nan
            )
        is_concentration, size = name in self.concentrations, element.getCompartment()
        if element.isSetInitialAmount():
            amount = element.getInitialAmount()
            return ("/", amount, size) if is_concentration else amount
        value = (
            element.getInitialConcentration() if element.isSetInitialConcentration() else math.nan
        )
        return value if is_concentration or math.isnan(value) else ("*", value, size)

    def _formula(self, element: Any, what: str) -> Formula:
        try:
            return of_mathml(element.getMath())
        except (ValueError, AttributeError) as error:
            raise InputError(f"{self.path}: {what} cannot be evaluated: {error}.") from None

    def _factors(self) -> set[str]:
        return {
            each.getConversionFactor() for each in (self._model, *self._model.getListOfSpecies())
        }

    def _unsupported(self) -> Iterator[str]:
        model, document = self._model, self._document
        if any(each.isAlgebraic() for each in model.getListOfRules()):
            yield "algebraic rules"
        if any(each.getFast() for each in model.getListOfReactions()):
            yield "fast reactions"
        if model.getNumConstraints():
            yield "constraints"
        if any(
            node.getType() == libsbml.AST_FUNCTION_DELAY
            for e in _with_math(model)
            for node in _nodes(e.getMath())
        ):
            yield "the delay function"
        for plugin in map(document.getPlugin, range(document.getNumPlugins())):
            name = plugin.getPackageName()
            if (
                document.getLevel() > 2
                and name != "l3v2extendedmath"
                and document.getPackageRequired(name)
            ):
                yield f"the SBML package {name}"

    def _for_simulator(self) -> str:
        """The simulator wants a value for every symbol, though we will set them all."""
        document = self._document.clone()
        model = document.getModel()
        model.getListOfInitialAssignments().clear()
        for each in model.getListOfParameters():
            each.setValue(each.getValue() if each.isSetValue() else 1.0)
        for each in model.getListOfCompartments():
            each.setSize(each.getSize() if each.isSetSize() else 1.0)
        for each in model.getListOfSpecies():
            if not (each.isSetInitialAmount() or each.isSetInitialConcentration()):
                each.setInitialAmount(1.0)
        origin = model.createParameter()
        origin.setId(ORIGIN)
        origin.setValue(0.0)
        origin.setConstant(True)
        for each in _with_math(model):
            each.setMath(_from_origin(each.getMath().deepCopy()))
        return libsbml.writeSBMLToString(document)


def _read(path: Path) -> Any:
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path))  # which may name another encoding
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    errors = map(document.getError, range(document.getNumErrors()))
    grave = next((each for each in errors if each.isFatal() or each.isXML()), None)
    if grave is not None or document.getModel() is None:
        cause = f", line {grave.getLine()}: {grave.getShortMessage()}" if grave else " has no model"
        raise InputError(f"{path}{cause}. It must be an SBML file.")
    if document.getModel().getNumFunctionDefinitions():
        options = libsbml.ConversionProperties()
        options.addOption("expandFunctionDefinitions", True)
        document.setApplicableValidators(0)
        document.convert(options)
    return document


def _with_math(model: Any) -> list[Any]:
    return [e for e in model.getListOfAllElements() if hasattr(e, "getMath") and e.isSetMath()]


def _from_origin(node: Any) -> Any:
    """With the time less our origin, wherever it has the time."""
    if node.getType() == libsbml.AST_NAME_TIME:
        difference = libsbml.parseL3Formula(f"time - {ORIGIN}")
        difference.getChild(0).setType(libsbml.AST_NAME_TIME)
        return difference
    for index in range(node.getNumChildren()):
        if any(each.getType() == libsbml.AST_NAME_TIME for each in _nodes(node.getChild(index))):
            node.replaceChild(index, _from_origin(node.getChild(index).deepCopy()).deepCopy(), True)
    return node


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for index in range(node.getNumChildren()):
        yield from _nodes(node.getChild(index))


def _names(math_: Any) -> list[str]:
    return [node.getName() for node in _nodes(math_) if node.getType() == libsbml.AST_NAME]
