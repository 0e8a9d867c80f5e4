"""What a problem needs to know of its SBML model.

Initial assignments are taken out and done by us, since the simulator compiles again for each.
"""

import graphlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import libsbml

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.dynamics import Dynamics
from smcdar_jax.integrations.petab.formulas import Formula, names_in
from smcdar_jax.integrations.petab.mathml import built, names, nodes, with_math
from smcdar_jax.integrations.petab.parsing import of_mathml
from smcdar_jax.integrations.petab.rewriting import Rewriter
from smcdar_jax.integrations.petab.tables import read_text


class Sbml:
    """The symbols are the species, the compartments and the global parameters.

    Attributes:
        selections: Each symbol's name in the simulator; the compartments come first.
        initial: The formula for each symbol's first value, but for those that a rule sets.
        ruled: Those that an assignment rule sets at all times.
        states: Those that change as time goes on.
        driving: Those that the dynamics read or set.
        mentioned: Those that any of its mathematics reads.
        local: For the name of a reaction's own parameter, the symbols that those of that name are.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._document = path, _read(path)
        self._model = model = self._document.getModel()
        lacking = sorted(set(self._unsupported()))
        if lacking:
            raise InputError(
                f"{path} has {' and '.join(lacking)}, which cannot be simulated. Rewrite the model "
                "without."
            )
        self.local = _make_parameters_global(model)
        _make_stoichiometries_parameters(model)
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
        self._refuse_circles()
        changes = [
            each for event in model.getListOfEvents() for each in event.getListOfEventAssignments()
        ]
        self.states = {*species, *(each.getVariable() for each in [*rules, *changes])} - self.ruled
        self.initial = {name: self._default(name) for name in symbols if name not in self.ruled}
        for each in model.getListOfInitialAssignments():
            if each.getSymbol() not in self.selections:
                raise InputError(
                    f"{path} has an initial assignment to {each.getSymbol()}, which is not a "
                    "species, compartment or parameter. Check its spelling."
                )
            self.initial[each.getSymbol()] = self._formula(
                each, f"the initial assignment of {each.getSymbol()}"
            )
        laws = [
            each
            for each in with_math(model)
            if not isinstance(each, libsbml.AssignmentRule | libsbml.InitialAssignment)
        ]
        read = {name for each in laws for name in names(each.getMath())}
        stoichiometries = {
            name
            for v, r in self._rules.items()
            if v not in self.selections
            for name in names(r.getMath())
        }
        self.driving = (
            read | stoichiometries | self.states | self._factors() | {*self.compartments}
        ) & {*symbols}
        self.mentioned = self._factors().union(*(names(e.getMath()) for e in with_math(model)))

    def rule(self, name: str) -> Formula:
        return self._formula(self._rules[name], f"the rule for {name}")

    def needed_by(self, symbols: set[str]) -> set[str]:
        """These symbols, and all that their rules and first values read."""
        found, waiting = set[str](), list(symbols)
        while waiting:
            name = waiting.pop()
            if name in self.selections and name not in found:
                found.add(name)
                waiting += (
                    names(self._rules[name].getMath())
                    if name in self.ruled
                    else names_in(self.initial[name])
                )
        return found

    def _refuse_circles(self) -> None:
        graph = {name: names(rule.getMath()) for name, rule in self._rules.items()}
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            raise InputError(
                f"{self.path}: the assignment rules of {', '.join(error.args[1][1:])} go round in "
                "a circle. Break it."
            ) from None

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
            for e in with_math(model)
            for node in nodes(e.getMath())
        ):
            yield "the delay function"
        used = {each.getPackageName() for each in document.getListOfAllElements()}
        for plugin in map(document.getPlugin, range(document.getNumPlugins())):
            name = plugin.getPackageName()
            if (
                document.getLevel() > 2
                and name != "l3v2extendedmath"
                and document.getPackageRequired(name)
                and name in used
            ):
                yield f"the SBML package {name}"

    def dynamics(self) -> Dynamics:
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
        try:
            return Rewriter(document).dynamics()
        except ValueError as error:
            raise InputError(f"{self.path}: {error}.") from None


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
    if "stoichiometryMath" in text:  # which level 3 writes as a rule
        document.setApplicableValidators(0)
        document.setLevelAndVersion(3, 1, False)
    model = document.getModel()
    for listed in (model.getListOfRules(), model.getListOfInitialAssignments()):
        for index in reversed(range(len(listed))):
            if not listed[index].isSetMath():  # which does nothing
                listed.remove(index)
    return document


def _make_parameters_global(model: Any) -> dict[str, list[str]]:
    """A reaction's own parameter k becomes reaction_k, so that the tables can set it."""
    found: dict[str, list[str]] = {}
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        while law is not None and law.getNumParameters():
            own = law.getParameter(0)
            old = own.getId()
            new = _new_parameter(model, f"{reaction.getId()}_{old}", own.getValue())
            (law.removeLocalParameter if model.getLevel() > 2 else law.removeParameter)(0)
            law.renameSIdRefs(old, new)
            found.setdefault(old, []).append(new)
    return found


def _make_stoichiometries_parameters(model: Any) -> None:
    """One that is named gives its name to a parameter, which it follows by a rule."""
    targets = [*model.getListOfRules(), *model.getListOfInitialAssignments()]
    targets += [a for each in model.getListOfEvents() for a in each.getListOfEventAssignments()]
    used = {e.getSymbol() if hasattr(e, "getSymbol") else e.getVariable() for e in targets}
    used = used.union(*(names(each.getMath()) for each in with_math(model)))
    for reaction in model.getListOfReactions():
        for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            name = part.getId()
            if name in used and model.getLevel() > 2:
                part.setId(f"smcdar_{name}")
                part.setConstant(False)
                rule = model.createAssignmentRule()
                rule.setVariable(part.getId())
                rule.setMath(built(_new_parameter(model, name, part.getStoichiometry())))


def _new_parameter(model: Any, name: str, value: float) -> str:
    while model.getElementBySId(name) is not None:
        name += "_"
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setValue(value)
    parameter.setConstant(False)
    return name
