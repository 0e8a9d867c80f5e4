"""Where the data begin and end among titles and footnotes, and what their columns are called."""

import re
from collections import Counter
from typing import NamedTuple

from smcdar_jax.cli.series.source import COMMENT
from smcdar_jax.cli.series.times import is_date
from smcdar_jax.errors import InputError
from smcdar_jax.tables.numbers import is_number, split_number
from smcdar_jax.tables.rows import Row

UNIT = re.compile(r" ?[$€£¥₹%] ?")
MISSING = re.compile(
    r"|[-+]?nan|n/?a|n\.[ad]\.?|<na>|null|none|missing|[-–—.?]|#(n/a|nv|\S+[!?])", re.I
)
# Such as "1.2.", "<0.5", "about 2.5" or "*****", which must not pass for a heading or a footnote.
_DAMAGED = re.compile(
    r"[-+−<>~≈ ]*(inf(inity)?|∞|[.,]?\d[\d.,]*\D{0,2}[\d.,]*)|#+|\*+"
    r"|([^\d\s]+ )?-?\d+[.,]\d+( ?[^\d\s]+)?",
    re.I,
)
_NAMES = re.compile(r"(?!na |nan )[^\W\d]+( [^\W\d]+)*( \d+)+", re.I)
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|median"
    r"|mittelwert|moyenne|min(imum)?|max(imum)?|count|std|sd|stdev|итого|合計|合计)\b.{0,20}",
    re.I,
)


class Layout(NamedTuple):
    body: list[Row]  # the rows of data
    kinds: list[str]  # of each column: "number", "date" or "text"
    headings: list[list[str]]  # the nearest row first; those above it may hold names over units
    left_out: list[list[Row]]  # above the heading, and below the data

    def name(self, column: int) -> str | None:
        names = (each[column] for each in self.headings if column < len(each))
        return next((name for name in names if name and name[0] not in "(["), None)

    def label(self, column: int) -> str:
        return repr(self.name(column) or column + 1)


def kind(cell: str) -> str:
    """Whether `cell` is a "number", a "date" or "text"."""
    return "number" if is_number(UNIT.sub("", cell)) else "date" if is_date(cell) else "text"


def find_layout(table: list[Row], delimiter: str | None, header: bool | None) -> Layout:
    """The parts of the `table`. `header` says whether a first row of numbers holds names."""
    rows = [row for row in table if row.cells and not COMMENT.match(row.cells[0])]
    kinds = _column_kinds(rows)
    # The leftmost column of numbers or dates tells data from the text around them.
    key = next(column for column, found in enumerate(kinds) if found != "text")

    def is_data(row: Row) -> bool:  # a title or a footnote may be a lone year or date
        return kind(row.at(key)) == kinds[key] and (len(row.cells) > 1 or len(kinds) == 1)

    def has_value(row: Row) -> bool:
        cells = [c for c, found in zip(row.cells, kinds, strict=False) if c and found == "number"]
        return any(
            kind(c) == "number" or MISSING.fullmatch(c) or _DAMAGED.fullmatch(c) for c in cells
        )

    def is_total(row: Row) -> bool:
        return any(map(_TOTAL.fullmatch, row.cells))

    start = next((at for at, row in enumerate(rows) if is_data(row)), 0)
    stop = next((at for at in range(len(rows), 0, -1) if is_data(rows[at - 1])), len(rows))
    while start and rows[start].line == rows[start - 1].line + 1 and has_value(rows[start - 1]):
        start -= 1
    while stop < len(rows) and rows[stop].line == rows[stop - 1].line + 1 and has_value(rows[stop]):
        stop += 1
    if not is_total(rows[(start + stop - 1) // 2]):  # else the word labels every row
        while is_total(rows[stop - 1]):
            stop -= 1
    if header is not False and not (start and len(rows[start - 1].cells) >= len(kinds)):
        # "year,2020" holds names, and so does the ",0" that pandas writes.
        first = " ".join(rows[start].cells)
        is_named = first == " 0" or (not is_data(rows[start]) and _NAMES.fullmatch(first))
        start += bool(header or is_named)
    body = rows[start:stop]
    if not body:
        raise InputError("it has a header and no data. Give a file with a column of numbers.")
    headings = [] if header is False else _headings(table, body, len(kinds), delimiter)
    if delimiter in (",", " "):
        _check_widths(body, kinds, headings, delimiter)
    return Layout(body, kinds, headings, [rows[: max(0, start - bool(headings))], rows[stop:]])


def _column_kinds(rows: list[Row]) -> list[str]:
    if not rows:
        raise InputError("it is empty. Give a file with a column of numbers.")
    sample = [[cell and kind(cell) for cell in row.cells] for row in rows[:: len(rows) // 200 + 1]]
    sample = [each for each in sample if "number" in each or "date" in each]
    sample = sample[len(sample) // 4 :]  # titles have numbers too
    kinds = []
    for column in range(max(map(len, sample), default=0)):
        counts = Counter(each[column] for each in sample if column < len(each))
        # A series with many bad values is still a series; a stray cell is not.
        is_series = counts["number"] > max(counts["date"], counts["text"] / 4, len(sample) / 10)
        is_dates = counts["date"] > len(sample) / 2
        is_filled = counts["text"] > len(sample) / 10
        kinds.append("number" if is_series else "date" if is_dates else "text" * is_filled)
    if "number" not in kinds:
        row = rows[len(rows) // 2]
        raise InputError(
            f"it has no column of numbers: line {row.line} is {row.text}. Check that it is the "
            "right file, or pass --delimiter if its columns have run together."
        )
    while not kinds[-1]:
        kinds.pop()
    return [found or "text" for found in kinds]


def _headings(
    table: list[Row], body: list[Row], width: int, delimiter: str | None
) -> list[list[str]]:
    above = [r.cells for r in table if r.line < body[0].line and re.search(r"\w", "".join(r.cells))]
    is_numbered = [row.at(0) for row in body[:2]] == ["1", "2"]
    has_row_names = is_numbered and not split_number(body[0].cells[1:])
    headings = []
    for names in sorted(above[::-1][:50], key=lambda cells: bool(COMMENT.match(cells[0])))[:3]:
        is_comment = COMMENT.match(names[0])  # as numpy.savetxt writes a header
        first = names[0].lstrip("#%/ ") if is_comment else names[0]
        names = [first] * bool(first or delimiter != " ") + names[1:]
        if len(names) == width - 1 > 0 and has_row_names and not is_comment:
            names = ["", *names]  # R's write.table gives them no heading
        if len(names) == width or (len(names) > 1 and delimiter != " " and not is_comment):
            headings.append(names)
    return headings


def _check_widths(
    body: list[Row], kinds: list[str], headings: list[list[str]], delimiter: str
) -> None:
    """A comma or a blank inside a number moves every cell after it into the wrong column."""
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    width = max(map(len, headings), default=usual)
    last = max(column for column, found in enumerate(kinds) if found == "number")
    has_points = "." in body[0].at(last) + body[-1].at(last)
    for row in body:
        is_ragged = delimiter == " " and 1 < len(row.cells) != width
        has_spilt = has_points and split_number(row.cells[last : last + 2])
        if is_ragged or has_spilt or any(map(is_number, row.cells[width:])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, which do not fit the table: "
                f"{row.text}. Fill in what is missing, put quotes around numbers with a comma, or "
                "give every column a name."
            )
