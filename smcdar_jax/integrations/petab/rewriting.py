"""An SBML model, rewritten so that libroadrunner sees only smooth equations.

Its events become rules that we read, since its own lose one at the start and outlive an experiment.
A jump in time becomes a parameter that we set, so that no step crosses it.
"""

from itertools import pairwise
from typing import Any

import libsbml

from smcdar_jax.integrations.petab.dynamics import (
    RUNNING,
    STOPPED,
    WATCHES_RATES,
    Dynamics,
    Event,
    Scheduled,
    Watched,
)
from smcdar_jax.integrations.petab.formulas import TIME, Formula, names_in, substituted
from smcdar_jax.integrations.petab.mathml import built, children, names, nodes, with_children
from smcdar_jax.integrations.petab.parsing import of_mathml

_ROUNDINGS = (
    libsbml.AST_FUNCTION_FLOOR,
    libsbml.AST_FUNCTION_CEILING,
    libsbml.AST_FUNCTION_QUOTIENT,
)
_EQUATIONS = {libsbml.AST_RELATIONAL_EQ: "==", libsbml.AST_RELATIONAL_NEQ: "!="}


class Rewriter:
    """It changes the `document`. It raises ValueError, with the cause, for what it cannot do."""

    def __init__(self, document: Any) -> None:
        self._document = document
        self._model = model = document.getModel()
        self._rates = [
            *(each for each in model.getListOfRules() if each.isRate()),
            *(
                each.getKineticLaw()
                for each in model.getListOfReactions()
                if each.isSetKineticLaw()
            ),
        ]
        self._rates = [each for each in self._rates if each.isSetMath()]
        self._rules = {
            each.getVariable(): each.getMath().deepCopy()
            for each in model.getListOfRules()
            if each.isAssignment()
        }
        self._homes = {
            each.getId(): each.getCompartment()
            for each in model.getListOfSpecies()
            if not each.getHasOnlySubstanceUnits()
        }
        self._moving = self._find_moving()
        self._scheduled: dict[Formula, Scheduled] = {}
        self._watched: dict[str, tuple[Watched, bool]] = {}  # with whether a trigger reads it
        self._may_pulse = False

    def dynamics(self) -> Dynamics:
        model = self._model
        events = [e for e in model.getListOfEvents() if _math(e.getTrigger()) is not None]
        triggers = [each.getTrigger() for each in events]
        for each in triggers:
            self._refuse_equations(each.getMath())
        # A rule for a compartment or a stoichiometry acts on the rates without being named in them.
        structural = {n for n in self._rules if model.getParameter(n) is None} - {*self._homes}
        in_triggers = self._read_by([each.getMath() for each in triggers])
        in_rates = self._read_by([each.getMath() for each in self._rates], structural)
        for name in sorted((in_triggers | in_rates) & self._rules.keys()):
            rule = model.getRuleByVariable(name)
            rule.setMath(self._smoothed(rule.getMath(), name in in_triggers))
        for each in self._rates:
            each.setMath(self._smoothed(each.getMath(), False))
        listed = [self._event(each, number) for number, each in enumerate(events, 1)]
        model.getListOfEvents().clear()
        if self._watched:
            self._add_brake()
        return Dynamics(
            libsbml.writeSBMLToString(self._document),
            tuple(self._scheduled.values()),
            [each for each, _ in self._watched.values()],
            listed,
            self._homes,
            self._may_pulse,
        )

    def _find_moving(self) -> set[str]:
        """The symbols that may change between events, other than by a rule."""
        model = self._model
        moving = {each.getVariable() for each in model.getListOfRules() if each.isRate()}
        for reaction in model.getListOfReactions():
            parts = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            species = [model.getSpecies(each.getSpecies()) for each in parts]
            moving |= {each.getId() for each in species if each and not each.getBoundaryCondition()}
            moving.add(reaction.getId())
        varying = moving | self._rules.keys()
        return moving | {name for name, home in self._homes.items() if home in varying}

    def _read_by(self, trees: list[Any], more: Any = ()) -> set[str]:
        """The symbols in them, and in the rules of those."""
        found, waiting = set[str](), [*more, *(name for each in trees for name in names(each))]
        while waiting:
            name = waiting.pop()
            if name not in found and name in self._rules:
                waiting += names(self._rules[name])
            found.add(name)
        return found

    def _flows(self, node: Any) -> bool:
        """Whether it can change with the state, and not only by jumps."""
        if _is_switch(node):
            return False
        if node.getType() != libsbml.AST_NAME:
            return any(map(self._flows, children(node)))
        name = node.getName()
        return self._flows(self._rules[name]) if name in self._rules else name in self._moving

    def _refuse_equations(self, trigger: Any) -> None:
        for node in nodes(trigger):
            if node.getType() == libsbml.AST_RELATIONAL_EQ and any(
                map(self._flows, children(node))
            ):
                raise ValueError(
                    f"an event's trigger has {libsbml.formulaToL3String(node)}, which a quantity "
                    "that changes smoothly never meets exactly. Write it with >= or <="
                )

    def _smoothed(self, node: Any, is_in_trigger: bool, is_compared: bool = False) -> Any:
        """A copy in which each scheduled switch is a parameter. Any other is watched."""
        parts = children(node)
        if node.getType() == libsbml.AST_NAME_TIME and not is_compared:
            self._may_pulse = True
        if node.getType() == libsbml.AST_FUNCTION_REM:
            return self._smoothed(
                built("a - b * quotient(a, b)", a=parts[0], b=parts[1]), is_in_trigger
            )
        if node.isRelational() and len(parts) > 2:
            both = libsbml.ASTNode(libsbml.AST_LOGICAL_AND)
            for pair in pairwise(parts):
                both.addChild(with_children(built(f"{node.getName()}(a, b)"), [*pair]).deepCopy())
            return self._smoothed(both, is_in_trigger)
        is_switch = _is_switch(node)
        read = self._read_by([node]) if is_switch else set()
        level = self._foreseen(node) if TIME in read and not read & self._moving else None
        is_compared |= level is not None
        inner = with_children(node, [self._smoothed(p, is_in_trigger, is_compared) for p in parts])
        if level is not None:
            return self._held(node, level)
        if TIME in read or read & self._moving:
            self._watch(inner, is_in_trigger)
        return inner

    def _foreseen(self, node: Any) -> Formula | None:
        """Its level, in terms of the time and of constants. None if we cannot evaluate it."""
        try:
            level = of_mathml(node)
            while ruled := names_in(level) & self._rules.keys():
                level = substituted(level, {name: of_mathml(self._rules[name]) for name in ruled})
        except ValueError:
            return None
        if node.getType() in _EQUATIONS:
            return ("sign", ("+", level[1], ("*", -1.0, level[2])))
        return level

    def _held(self, node: Any, level: Formula) -> Any:
        if level not in self._scheduled:
            is_sign = node.getType() in _EQUATIONS
            sides = level[1:] if node.isRelational() else (level, level[1])
            gap = level if is_sign else ("+", sides[0], ("*", -1.0, sides[1]))
            self._scheduled[level] = Scheduled(self._parameter(), level, gap, is_sign)
        name = self._scheduled[level].name
        if node.getType() in _EQUATIONS:
            return built(f"{name} {_EQUATIONS[node.getType()]} 0")
        return built(f"{name} > 0.5" if node.isRelational() else name)

    def _watch(self, node: Any, is_in_trigger: bool) -> None:
        text = libsbml.writeMathMLToString(node)
        if text not in self._watched:
            level = built("piecewise(1, a, 0)", a=node) if node.isRelational() else node
            self._watched[text] = Watched(self._rule(level), self._parameter()), False
        switch, was_in_trigger = self._watched[text]
        self._watched[text], self._may_pulse = (switch, was_in_trigger or is_in_trigger), True

    def _event(self, event: Any, number: int) -> Event:
        trigger = event.getTrigger()
        delay, priority = _math(event.getDelay()), _math(event.getPriority())
        changes = {a.getVariable(): a.getMath() for a in event.getListOfEventAssignments()}
        changes = {symbol: each for symbol, each in changes.items() if each is not None}
        reads_at_trigger = event.getUseValuesFromTriggerTime()
        late = [] if reads_at_trigger else [*changes.values()]
        late += [] if trigger.getPersistent() else [trigger.getMath()]
        return Event(
            event.getId() or f"number {number}",
            self._rule(built("piecewise(1, a, 0)", a=self._smoothed(trigger.getMath(), True))),
            delay and self._rule(delay),
            priority and self._rule(priority),
            {symbol: self._rule(each) for symbol, each in changes.items()},
            trigger.getInitialValue(),
            TIME in self._read_by([trigger.getMath()]),
            trigger.getPersistent(),
            reads_at_trigger,
            frozenset(self._read_by(late)),
        )

    def _add_brake(self) -> None:
        """The one event that is left. It freezes the state when a watched switch jumps."""
        for name in (RUNNING, STOPPED, WATCHES_RATES):
            self._parameter(name)
        for each in self._rates:
            each.setMath(built(f"piecewise(a, {RUNNING} > 0, 0)", a=each.getMath()))
        jumps = " || ".join(
            f"({each.level} != {each.last}"
            + (")" if is_in_trigger else f" && {WATCHES_RATES} > 0)")
            for each, is_in_trigger in self._watched.values()
        )
        event = self._model.createEvent()
        event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setMath(built(f"{RUNNING} > 0 && ({jumps})"))
        trigger.setInitialValue(True)
        trigger.setPersistent(True)
        for name, value in ((RUNNING, "0"), (STOPPED, "time")):
            change = event.createEventAssignment()
            change.setVariable(name)
            change.setMath(built(value))

    def _parameter(self, name: str | None = None) -> str:
        parameter = self._model.createParameter()
        parameter.setId(name or f"smcdar_{self._model.getNumParameters()}")
        parameter.setValue(0.0)
        parameter.setConstant(False)
        return parameter.getId()

    def _rule(self, formula: Any) -> str:
        rule = self._model.createAssignmentRule()
        rule.setVariable(self._parameter())
        rule.setMath(formula)
        return rule.getVariable()


def _is_switch(node: Any) -> bool:
    return node.isRelational() or node.getType() in _ROUNDINGS


def _math(element: Any) -> Any:
    return None if element is None else element.getMath()
