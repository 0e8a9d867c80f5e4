"""What every format is turned into, the reader's options and its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from smcdar_jax.errors import InputError

MAX_BYTES = 100_000_000  # also after unpacking
MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000
MAX_LINES = MAX_ROWS + 1000  # room for titles and footnotes

Cell = str | float  # stripped text, or a number that the format itself typed
_Item = TypeVar("_Item")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each settles something that a file may leave open. Messages name them as flags."""

    column: str | None = None  # a name, or a position from 1
    sheet: str | None = None  # likewise
    delimiter: str | None = None  # one character, "tab", "space" or "none"
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    header: bool | None = None
    first_line: int | None = None
    last_line: int | None = None
    ignore_times: bool = False

    def includes(self, line: int) -> bool:
        return (self.first_line or 1) <= line <= (self.last_line or line)


class Row(NamedTuple):
    line: int
    cells: Sequence[Cell]  # without the empty ones at the end
    comment: bool = False

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Table:
    rows: list[Row]
    unit: str = "line"  # what a row is called in messages
    delimiter: str | None = None  # " " for runs of blanks
    sheet: str | None = None
    bare: bool = False  # it can hold nothing but a header and data: no titles or totals
    notes: list[str] = field(default_factory=list)  # what was assumed or left out

    def place(self, row: Row) -> str:
        return f"{self.unit} {row.line}"

    def span(self, rows: Sequence[Row]) -> str:
        if rows[0].line == rows[-1].line:
            return self.place(rows[0])
        return f"{self.unit}s {rows[0].line} to {rows[-1].line}"


def trimmed(cells: list[Cell]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def spread(items: Sequence[_Item], size: int = 200) -> Sequence[_Item]:
    """A sample from all over, so that a long preamble cannot outvote the data."""
    return items[:: len(items) // size + 1]


def quote(cell: Cell) -> str:
    """A cell in a message: short, and with control characters spelled out."""
    if isinstance(cell, float):
        return f"{cell:.12g}"
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def too_large(what: str) -> InputError:
    return InputError(
        f"{what}. The limit is {MAX_ROWS:,} rows, {MAX_CELLS:,} cells and "
        f"{MAX_BYTES // 10**6} MB. Save only the column that you need, or a shorter stretch."
    )
