"""Formulas as plain trees, which NumPy or JAX evaluates. No text is ever run as code.

A formula is a number, a name, or a tuple of an operation and its arguments.
"""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

Formula = Any

TIME = "time"
FUNCTIONS = (  # which have these names in NumPy
    *("exp", "log", "abs", "sign", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "logical_not", "power", "trunc"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "where"),
)
_CHAINS = {"+": operator.add, "*": operator.mul, "/": operator.truediv}


def value_of(formula: Formula, values: Mapping[Any, Any], xp: Any) -> Any:
    if isinstance(formula, float):
        return formula
    if not isinstance(formula, tuple):
        return values[formula]
    name, *parts = formula
    found = [value_of(part, values, xp) for part in parts]
    if name in FUNCTIONS:
        return getattr(xp, name)(*found) * 1.0
    return reduce(_CHAINS.get(name) or getattr(xp, name), found[1:], xp.asarray(found[0])) * 1.0


def names_in(formula: Formula) -> set[str]:
    if isinstance(formula, tuple):
        return set().union(*map(names_in, formula[1:]))
    return {formula} if isinstance(formula, str) else set()


def with_leaves(formula: Formula, change: Callable[[Any], Formula]) -> Formula:
    if isinstance(formula, tuple):
        return (formula[0], *(with_leaves(part, change) for part in formula[1:]))
    return change(formula)


def substituted(formula: Formula, given: Mapping[str, Formula]) -> Formula:
    return with_leaves(formula, lambda leaf: given.get(leaf, leaf))
