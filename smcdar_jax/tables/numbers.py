"""Numbers in cells, with either decimal mark and with separators of thousands."""

import itertools
import re
from collections.abc import Iterable

_SIGNS = str.maketrans("−–－＋．，\u00a0\u202f\u2009’", "---+.,   '")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other} '])(?:\d{{2,3}}\1)*\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_HALVES = re.compile(r"[-+−]?\d+,(\d+([eE][-+]?\d+)?|\d{3}\.\d*)")


def number(cell: str, mark: str) -> float | None:
    """The value of `cell`, if it is a number with this decimal `mark`."""
    text = cell if cell.isascii() else cell.translate(_SIGNS)
    if text.endswith((")", "-")):  # an accountant's minus
        text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text)
    return float(text.translate(_PLAIN[mark])) if _NUMBERS[mark].fullmatch(text) else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[tuple[int, str]]) -> tuple[str, str]:
    """The decimal mark of these `cells`, each with its line, and the doubt if none settles it."""
    mark, doubt = ".", ""
    for line, cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            return "," if point is None else ".", ""
        if point != comma and (not doubt or (mark == "." and "," in cell)):
            mark = "," if "," in cell else "."
            doubt = (
                f"line {line}: {cell!r} can mean {point:.12g} or {comma:.12g}, and no other value "
                "tells which. Pass --decimal '.' for the first, or --decimal ',' for the second."
            )
    return mark, doubt


def split_number(cells: Iterable[str]) -> str | None:
    """Two neighbours among these `cells` that could be one number, cut at its comma."""
    return next(filter(_HALVES.fullmatch, map(",".join, itertools.pairwise(cells))), None)
