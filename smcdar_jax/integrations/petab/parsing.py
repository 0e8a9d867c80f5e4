"""PEtab's text and SBML's MathML, as formulas. Each raises ValueError for what it cannot take."""

import math
import re
from functools import lru_cache
from itertools import pairwise
from typing import Any

import libsbml
import sympy
from petab.v1.math import sympify_petab

from smcdar_jax.integrations.petab.formulas import FUNCTIONS, TIME, Formula

_SYMPY = {
    **{"Add": "+", "Mul": "*", "Pow": "power", "Abs": "abs", "ceiling": "ceil"},
    **{"Max": "maximum", "Min": "minimum", "Equality": "equal", "Unequality": "not_equal"},
    **{"StrictLessThan": "less", "LessThan": "less_equal", "Not": "logical_not"},
    **{"StrictGreaterThan": "greater", "GreaterThan": "greater_equal"},
    **{"And": "logical_and", "Or": "logical_or", "ITE": "where"},
}
_MATHML = {
    **{"plus": "+", "times": "*", "divide": "/", "ln": "log", "ceiling": "ceil"},
    **{"max": "maximum", "min": "minimum", "eq": "equal", "neq": "not_equal", "lt": "less"},
    **{"leq": "less_equal", "gt": "greater", "geq": "greater_equal", "not": "logical_not"},
    **{"and": "logical_and", "or": "logical_or", "xor": "logical_xor"},
}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}


@lru_cache(maxsize=4096)
def parsed(text: str) -> Formula:
    """Tables of version 1 may write a power as ** or as pow()."""
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    try:
        return _of_sympy(sympify_petab(_without_pow(text.replace("**", "^"))))
    except (TypeError, AssertionError, NotImplementedError, RecursionError, OverflowError) as error:
        raise ValueError(str(error) or "it cannot be parsed") from error


def _without_pow(text: str) -> str:
    while match := re.search(r"\bpow\s*\(", text):
        depth, comma = 1, None
        for end in range(match.end(), len(text)):
            depth += (text[end] == "(") - (text[end] == ")")
            comma = end if text[end] == "," and depth == 1 else comma
            if not depth:
                break
        if depth or comma is None:
            raise ValueError("pow takes two arguments")
        base, power = text[match.end() : comma], text[comma + 1 : end]
        text = f"{text[: match.start()]}(({base})^({power})){text[end + 1 :]}"
    return text


def _of_sympy(node: Any) -> Formula:
    if node.is_Symbol:
        return node.name
    if node in (sympy.true, sympy.false):
        return float(bool(node))
    if node.is_number:
        return float(node)
    if isinstance(node, sympy.Piecewise):
        return _piecewise([_of_sympy(part) for pair in node.args for part in pair])
    name = type(node).__name__
    return _call(_SYMPY.get(name, name), [*map(_of_sympy, node.args)], _SYMPY)


def of_mathml(node: Any) -> Formula:
    parts = [of_mathml(node.getChild(index)) for index in range(node.getNumChildren())]
    if node.getType() == libsbml.AST_NAME:
        return node.getName()
    if node.getType() == libsbml.AST_NAME_TIME:
        return TIME
    if node.isNumber() or node.isConstant():
        return float(node.getValue())
    name = node.getOperatorName() if node.isOperator() else node.getName()
    if node.getType() == libsbml.AST_POWER:
        name = "power"
    match name, parts:
        case "minus", [only]:
            return ("*", -1.0, only)
        case "minus", [first, second]:
            return ("+", first, ("*", -1.0, second))
        case "plus" | "times" | "and" | "or" | "xor", []:
            return float(name in ("times", "and"))
        case "root", [*degree, radicand]:
            return ("power", radicand, ("/", 1.0, *(degree or [2.0])))
        case "log", [*base, argument]:
            return ("/", ("log", argument), ("log", *(base or [10.0])))
        case "quotient", [first, second]:
            return ("trunc", ("/", first, second))
        case "rem", [first, second]:
            return ("+", first, ("*", -1.0, second, ("trunc", ("/", first, second))))
        case "implies", [first, second]:
            return ("logical_or", ("logical_not", first), second)
        case "piecewise", _:
            return _piecewise(parts)
    if node.isRelational() and len(parts) > 2:
        pairs = pairwise(parts)
        return ("logical_and", *((_MATHML[name], *pair) for pair in pairs))
    return _call(_MATHML.get(name, re.sub("^arc", "a", str(name))), parts, _MATHML)


def _call(name: str, parts: list[Formula], known: dict[str, str]) -> Formula:
    if name in _RECIPROCALS:
        return ("/", 1.0, (_RECIPROCALS[name], *parts))
    if name.startswith("a") and name[1:] in _RECIPROCALS:
        return ("a" + _RECIPROCALS[name[1:]], ("/", 1.0, *parts))
    if name == "log" and len(parts) == 2:
        return ("/", ("log", parts[0]), ("log", parts[1]))
    if name not in FUNCTIONS and name not in known.values():
        raise ValueError(f"the function {name} is not supported")
    return (name, *parts)


def _piecewise(parts: list[Formula]) -> Formula:
    """Values and their conditions in turn, and then perhaps a value for any other case."""
    if len(parts) < 2:
        return parts[0] if parts else math.nan
    return ("where", parts[1], parts[0], _piecewise(parts[2:]))
