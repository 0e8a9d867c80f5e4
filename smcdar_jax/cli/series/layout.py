"""Where the data begin and end among titles, headers and footnotes."""

import re
from collections import Counter
from dataclasses import dataclass

from smcdar_jax.cli.series.cells import Kind, any_number, is_damaged_number, kind
from smcdar_jax.cli.series.table import Cell, Options, Row, Table, quote, spread
from smcdar_jax.errors import InputError

HEADER_OR_NOT = "Pass --header if it names the columns, or --no-header if it is data."
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|median"
    r"|mittelwert|moyenne|min(imum)?|max(imum)?|count|std|sd|stdev|итого|合計|合计)\b.{0,20}",
    re.IGNORECASE,
)


@dataclass
class Layout:
    body: list[Row]  # from the first row of data to the last, with any blanks and comments
    headers: list[list[str]]  # the nearest row first; those above may hold names over units
    kinds: list[Kind]  # of each column

    @property
    def width(self) -> int:
        return max([len(self.kinds), *map(len, self.headers[:1])])

    def aliases(self, column: int) -> list[str]:
        return [names[column] for names in self.headers if column < len(names) and names[column]]

    def name(self, column: int) -> str | None:
        aliases = self.aliases(column)
        return next((name for name in aliases if name[0] not in "(["), None)

    def label(self, column: int) -> str:
        name = self.name(column)
        return f"column {column + 1 if name is None else quote(name)}"


def find_layout(table: Table, options: Options) -> Layout:
    rows = table.rows
    kinds = _column_kinds(rows)
    if "number" not in kinds:
        raise _no_numbers(table)
    # The leftmost column of numbers or dates tells data from the text around them.
    key = next(column for column, found in enumerate(kinds) if found in ("number", "date"))

    def keyed(row: Row) -> bool:
        return not row.comment and kind(row.at(key)) == kinds[key]

    def is_data(row: Row) -> bool:  # a title or footnote may be a lone year or date
        return keyed(row) and (len(row.cells) > 1 or len(kinds) == 1)

    start = next((index for index, row in enumerate(rows) if is_data(row)), 0)
    stop = next((end for end in range(len(rows), 0, -1) if is_data(rows[end - 1])), len(rows))
    while start > 0 and (keyed(rows[start - 1]) or _is_hole(rows[start - 1], key)):
        start -= 1
    while stop < len(rows) and (keyed(rows[stop]) or _is_hole(rows[stop], key)):
        stop += 1
    start = _settle_start(table, start, kinds, options)
    stop = _settle_end(table, start, stop, kinds)
    body = rows[start:stop]
    if not any(row.cells and not row.comment for row in body):
        raise InputError("it has a header and no data. Give a file with a column of numbers.")
    headers = [] if options.header is False else _headers(table, start, body, len(kinds))
    layout = Layout(body, headers, kinds)
    _check_widths(table, layout)
    above = [row for row in rows[:start] if row.cells and not row.comment]
    if titles := above[:-1] if headers else above:
        table.notes.append(f"Left out {table.span(titles)}, above the data: {_show(titles[0])}.")
    return layout


def _column_kinds(rows: list[Row]) -> list[Kind]:
    sample = spread([row for row in rows if row.cells and not row.comment])
    sample = [row for row in sample if {"number", "date"} & set(map(kind, row.cells))]
    sample = sample[len(sample) // 4 :]  # titles have numbers too
    kinds: list[Kind] = []
    for column in range(max((len(row.cells) for row in sample), default=0)):
        counts = Counter(kind(row.at(column)) for row in sample)
        del counts["missing"]
        # A series with many bad values is still a series; a stray cell is not.
        if counts["number"] > max(counts["date"], counts["text"] / 4, len(sample) / 10):
            kinds.append("number")
        elif counts["date"] > len(sample) / 2:
            kinds.append("date")
        else:
            kinds.append("text" if counts.total() > len(sample) / 10 else "missing")
    while kinds and kinds[-1] == "missing":
        kinds.pop()
    return kinds


def _no_numbers(table: Table) -> InputError:
    filled = [row for row in table.rows if row.cells]
    if not filled:
        return InputError("it is empty. Give a file with a column of numbers.")
    row = filled[len(filled) // 2]
    return InputError(
        f"it has no column of numbers: {table.place(row)} is {_show(row)}. Check that it is "
        "the right file, or pass --delimiter if its columns have run together."
    )


def _is_hole(row: Row, key: int) -> bool:
    """A row of data whose first value is marked as missing, or is mistyped."""
    if row.comment or row.at(key) == "" or re.fullmatch(r"[-–—*#.]{3,}", str(row.at(key))):
        return False
    return kind(row.at(key)) == "missing" or is_damaged_number(row.at(key))


def _numbers_in(row: Row, kinds: list[Kind]) -> list[Cell]:
    """The row's numbers in columns of numbers."""
    cells = [] if row.comment else zip(row.cells, kinds, strict=False)
    return [cell for cell, found in cells if found == "number" == kind(cell)]


def _settle_start(table: Table, start: int, kinds: list[Kind], options: Options) -> int:
    """Sort out rows at the top that have numbers but no index or date, or that are a header."""
    rows, top = table.rows, start
    while top > 0 and _numbers_in(rows[top - 1], kinds):
        top -= 1
    filled = [index for index in range(top) if rows[index].cells and not rows[index].comment]
    if options.header is False:
        return top
    if options.header and top == start:
        named = bool(filled) and len(rows[filled[-1]].cells) >= len(kinds)
        return start if named else start + 1
    if top == start or options.header:
        return start
    row = rows[start - 1]
    if filled and len(rows[filled[-1]].cells) >= len(kinds):
        return top  # under a header, so data
    if all(float(any_number(cell) or 0).is_integer() for cell in _numbers_in(row, kinds)) and (
        any(kind(cell) == "text" for cell in row.cells) or any_number(row.at(1)) == 0
    ):
        return start  # "year,2020", or the ",0" that pandas writes
    raise InputError(f"{table.place(row)}, {_show(row)}, may be a header. {HEADER_OR_NOT}")


def _settle_end(table: Table, start: int, stop: int, kinds: list[Kind]) -> int:
    """Leave out totals and footnotes, but keep what may be a value without its date."""
    rows = table.rows
    if table.bare:
        return len(rows)

    def is_total(row: Row) -> bool:
        return any(_TOTAL.fullmatch(str(cell)) for cell in row.cells)

    while stop < len(rows) and _numbers_in(rows[stop], kinds) and not is_total(rows[stop]):
        stop += 1
    if not is_total(rows[(start + stop - 1) // 2]):  # else the word labels every row
        while stop > start + 1 and (is_total(rows[stop - 1]) or not rows[stop - 1].cells):
            stop -= 1
    if left_out := [row for row in rows[stop:] if row.cells and not row.comment]:
        table.notes.append(
            f"Left out {table.span(left_out)} as a total or footnote: {_show(left_out[0])}."
        )
    return stop


def _headers(table: Table, start: int, body: list[Row], width: int) -> list[list[str]]:
    above = [row for row in table.rows[:start] if any(re.search(r"\w", str(c)) for c in row.cells)]
    plain = [row for row in above if not row.comment]
    # A header may be a comment, as numpy.savetxt writes it, or have comments under it.
    nearest = sorted(above[:-4:-1], key=lambda row: row.comment) + plain[-1:]
    headers = []
    for row in nearest:
        names = [cell if isinstance(cell, str) else quote(cell) for cell in row.cells]
        if row.comment:
            names[0] = names[0].lstrip("#%/ ")
            names = names[1:] if table.delimiter == " " and not names[0] else names
        if len(names) == width - 1 > 0 and _has_row_names(table, body, row):
            names = ["", *names]
        enough = len(names) >= min(width, 2)
        if len(names) == width or (enough and table.delimiter != " " and not row.comment):
            headers.append(names)
    return headers


def _has_row_names(table: Table, body: list[Row], header: Row) -> bool:
    """R's write.table gives its row names no heading."""
    if table.delimiter is None or header.comment or not body:
        return False
    first = [row.at(0) for row in body[:2]]
    return first == ["1", "2"] and not (table.delimiter == "," and _splits_numbers(body))


def _splits_numbers(body: list[Row]) -> bool:
    ends = [row.cells[-2:] for row in spread(body) if len(row.cells) > 1]
    return all(any_number(",".join(map(str, cells))) is not None for cells in ends)


def _check_widths(table: Table, layout: Layout) -> None:
    """A comma or a blank inside a number moves every cell after it into the wrong column."""
    rows = [row for row in layout.body if row.cells and not row.comment]
    if table.delimiter not in (",", " ") or not rows:
        return
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    width = max(map(len, layout.headers), default=usual)
    for row in rows:
        cells = row.cells
        if table.delimiter == " " and 1 < len(cells) != width:
            raise InputError(
                f"{table.place(row)} has {len(cells)} cells where the others have {width}: "
                f"{_show(row)}. Fill in what is missing, or separate the columns with commas."
            )
        if "number" in map(kind, cells[width:]):
            raise InputError(
                f"{table.place(row)} has {len(cells)} cells where {width} were expected: "
                f"{_show(row)}. Put quotes around numbers that contain a comma, or give every "
                "column a name."
            )


def _show(row: Row) -> str:
    return " | ".join(map(quote, row.cells[:5])) + (" | ..." if len(row.cells) > 5 else "")
