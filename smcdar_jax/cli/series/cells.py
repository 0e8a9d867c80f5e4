"""What one cell holds: a number in either convention, a date, nothing, or other text."""

import math
import re
from typing import Literal

from smcdar_jax.cli.series.table import Cell

Kind = Literal["number", "date", "missing", "text"]

_MISSING = re.compile(
    r"|[-+]?nan|n/?a|n\.[ad]\.?|<na>|nat|null|none|nil|missing|[-–—.?*]+|#+"
    r"|#(n/a|nv|div/0!|(value|ref|num|null|wert)!|name\?)",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
_SIGN_AND_SPACE = str.maketrans("−–－＋．，\u00a0\u202f\u2009’", "---+.,   '", "\u200b\u200e\u200f")
_SYMBOL = re.compile(r" ?([$€£¥₹%]) ?")
_WRAPPED = re.compile(r"""="(.*)"|"(.*)"|'(.*?)'?""")


def _pattern(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{separators}])(?:\d{{2,3}}(?P=by))*\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?P<whole>\d*|{grouped})(?:[{mark}](?P<part>\d*))?"
        r"(?:[eEdD](?P<power>[-+]?\d+))?"
    )


_NUMBERS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}
_MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d:?\d\d)?"
_DAY = "|".join(
    [
        r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}",
        r"\d{4}[-/m]\d{1,2}|\d{1,2}[-/]\d{4}",
        r"\d{4}[- :]?[qw]\d{1,2}|q[1-4][- /]?\d{4}",
        rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}\.?[- /]?)?{_MONTH}[- /]?(?:\d{{1,2}},?[- /])?\d{{2,4}}",
        rf"\d{{4}}[- /]{_MONTH}",
        r"\d{4}年\d{1,2}月(?:\d{1,2}日)?",
    ]
)
_DATE = re.compile(rf"(?:{_DAY})(?:(?:t|,? ){_CLOCK})?|{_CLOCK}", re.IGNORECASE)
_NEARLY_A_NUMBER = re.compile(
    r"[-+−<>~≈ ]*(?:inf(?:inity)?|∞|[.,]?\d[\d.,]*(?:\D{0,2}[\d.,]*| ?\(?[a-z*]{1,2}\)?))",
    re.IGNORECASE,
)


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value if it is a number with this decimal mark. It may overflow to infinity."""
    if isinstance(cell, float):
        return None if math.isnan(cell) else cell
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if len(cell) > 400:
        return None
    text = cell.translate(_SIGN_AND_SPACE)
    if wrapped := _WRAPPED.fullmatch(text):  # how spreadsheets keep a number as text
        text = wrapped[wrapped.lastindex or 0]
    text = _SYMBOL.sub("", text, count=1).strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _NUMBERS[decimal].fullmatch(text)
    if match is None or not (match["whole"] or match["part"]):
        return None
    whole = match["whole"].replace(match["by"] or " ", "")
    return float(f"{match['sign']}{whole}.{match['part'] or 0}e{match['power'] or 0}")


def any_number(cell: Cell) -> float | None:
    value = to_number(cell, ".")
    return to_number(cell, ",") if value is None else value


def symbol(cell: Cell) -> str:
    """The currency or percent sign on a number, if it has one."""
    match = _SYMBOL.search(cell) if isinstance(cell, str) else None
    return match[1] if match else ""


def kind(cell: Cell) -> Kind:
    if any_number(cell) is not None:
        return "number"
    if isinstance(cell, float) or _MISSING.fullmatch(cell):
        return "missing"
    return "date" if len(cell) < 60 and _DATE.fullmatch(cell) else "text"


def is_damaged_number(cell: Cell) -> bool:
    """Text such as "1.2.", "<0.5" or "inf", which must not pass for a title or a footnote."""
    text = str(cell)
    return kind(cell) == "text" and len(text) < 40 and bool(_NEARLY_A_NUMBER.fullmatch(text))
