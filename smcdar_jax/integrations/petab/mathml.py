"""Walking and building libSBML's trees of mathematics."""

from collections.abc import Iterator
from typing import Any

import libsbml

from smcdar_jax.integrations.petab.formulas import TIME


def children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def nodes(node: Any) -> Iterator[Any]:
    yield node
    for child in children(node):
        yield from nodes(child)


def names(node: Any) -> set[str]:
    """Of the symbols in it, with `TIME` for the time."""
    return {
        TIME if each.getType() == libsbml.AST_NAME_TIME else each.getName()
        for each in nodes(node)
        if each.getType() in (libsbml.AST_NAME, libsbml.AST_NAME_TIME)
    }


def built(text: str, **parts: Any) -> Any:
    """A new tree from one of our own formulas, with copies of `parts` in place of their names."""

    def filled(node: Any) -> Any:
        if node.getType() == libsbml.AST_NAME and node.getName() in parts:
            return parts[node.getName()].deepCopy()
        return with_children(node, [filled(child) for child in children(node)])

    return filled(libsbml.parseL3Formula(text))


def with_children(node: Any, new: list[Any]) -> Any:
    copy = node.deepCopy()
    for index, child in enumerate(new):
        copy.replaceChild(index, child.deepCopy(), True)
    return copy


def with_math(model: Any) -> list[Any]:
    return [e for e in model.getListOfAllElements() if hasattr(e, "getMath") and e.isSetMath()]
