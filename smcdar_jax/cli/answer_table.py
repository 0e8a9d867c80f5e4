"""A table of finished runs, as people save it, for `smcdar tell`."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from smcdar_jax.errors import InputError
from smcdar_jax.tables.numbers import decimal_mark, is_number, number, split_number
from smcdar_jax.tables.rows import (
    REMARKS,
    WORKBOOK,
    Row,
    lines_of,
    named_delimiter,
    read_sheet,
    sniff,
    split,
)
from smcdar_jax.tables.text import decode, read_bytes

_STATUSES = {
    **dict.fromkeys(("", "ok", "done"), "done"),
    **dict.fromkeys(("failed", "fail", "error"), "failed"),
    **dict.fromkeys(("give up", "given up"), "give up"),
}
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)
_COMMENT = ("#", "%", "//")
_ECHO = 1e-3  # of a parameter's size, by which a rounded copy of it may differ


class Answers(NamedTuple):
    outputs: pd.DataFrame  # by id, of the runs that ended or failed
    is_failed: np.ndarray
    given_up: list[int]
    num_blank: int  # rows with no outputs yet
    notes: list[str]  # about the other rows that were left out

    @property
    def num_with_nan(self) -> int:
        return int((self.outputs.isna().any(axis=1).to_numpy() & ~self.is_failed).sum())


def read_answers(
    path: str,
    asked: pd.DataFrame,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Answers:
    """The runs in the table at `path`. The arguments from `sheet` on are the flags of those names.

    `asked` has the parameters by id. Columns that repeat those are checked and left out.
    """
    try:
        content = read_bytes(path)
        if content.startswith(WORKBOOK):
            rows, delimiter = read_sheet(content, sheet, "id")[1], None
        else:
            text = decode(content, encoding)
            if not re.search(r"(?im)^[^#\n]*\bid\b", text):  # numpy.savetxt makes it a comment
                text = re.sub(r"(?im)^# ?(?=.*\bid\b)", "", text, count=1)
            lines = lines_of(text)
            delimiter = _delimiter(lines) if delimiter is None else named_delimiter(delimiter)
            rows = split(lines, delimiter)
        return _read([row for row in rows if row.cells], asked, delimiter, decimal)
    except InputError as error:
        raise InputError(
            f"{'Standard input' if path == '-' else path}: {error} Nothing of it was kept."
        ) from None


def _delimiter(lines: list[str]) -> str:
    """That of the heading. A title may have the word "id" too, but between blanks."""
    found = [sniff([line]) for line in lines[:1000] if re.search(r"(?i)\bid\b", line)]
    return next((each for each in found if each.strip(" ")), " ")


def _read(
    table: list[Row], asked: pd.DataFrame, delimiter: str | None, mark: str | None
) -> Answers:
    names, rows, notes = _parts(table, list(asked.columns))
    key = names.index("id")
    remarks = [at for at, name in enumerate(names) if REMARKS.fullmatch(name)]
    columns = [
        at for at, n in enumerate(names) if n not in ("", "id", "status") and at not in remarks
    ]
    outputs = [at for at in columns if names[at] not in asked.columns]
    echoes = [at for at in columns if names[at] in asked.columns]
    for row in rows:
        _check_shift(row, names, remarks if delimiter == "," and mark != "." else [])
    if mark is None:
        # A point in a parameter settles nothing: it is how ask wrote it, whatever the locale.
        cells = ((row.line, at, row.at(at)) for row in rows for at in [key, *columns])
        mark, doubt = decimal_mark(
            (line, cell) for line, at, cell in cells if names[at] not in asked or "," in cell
        )
        if doubt and (delimiter != "," or mark == ","):
            raise InputError(doubt)
    ended: dict[int, tuple[Row, bool, list[float]]] = {}
    given_up, num_blank = [], 0
    for row in rows:
        run = _id(row, key, mark)
        status = _status(row, names.index("status")) if "status" in names else "done"
        for at in echoes:
            if run in asked.index and row.at(at):
                _check_echo(row, at, names[at], mark, asked.at[run, names[at]], run)
        if status == "give up":
            if outputs and all(any(map(str.isdigit, row.at(at))) for at in outputs):
                raise InputError(
                    f'line {row.line} has all its outputs, and the status "give up". Clear the '
                    "status if the run has ended, and the outputs if it has not."
                )
            given_up.append(run)
        elif status == "done" and not any(row.at(at) for at in outputs):
            num_blank += 1
        else:
            is_failed = status == "failed"
            values = [
                math.nan if is_failed else _number(row, at, names[at], mark) for at in outputs
            ]
            first, had_failed, earlier = ended.setdefault(run, (row, is_failed, values))
            if had_failed != is_failed or not np.array_equal(earlier, values, equal_nan=True):
                raise InputError(
                    f"lines {first.line} and {row.line} both have the id {run}, with different "
                    "results. Remove or correct one."
                )
    frame = pd.DataFrame(
        [values for _, _, values in ended.values()],
        pd.Index(list(ended), int, name="id"),
        [names[at] for at in outputs],
        float,
    )
    failed = np.array([is_failed for _, is_failed, _ in ended.values()], bool)
    return Answers(frame, failed, [run for run in given_up if run not in ended], num_blank, notes)


def _parts(table: list[Row], parameters: list[str]) -> tuple[list[str], list[Row], list[str]]:
    """The columns' names, the rows of runs, and a note on each kind of row that is left out."""
    found = [row for row in table if len(row.cells) > 1 and "id" in map(str.casefold, row.cells)]
    found = [row for row in found if not row.cells[0].startswith(_COMMENT)]
    if not found:
        raise InputError(
            'no row has a column "id" beside others. It needs the ids that ask gave, and a column '
            "for each output."
        )
    heading = min(found, key=lambda row: any(map(is_number, row.cells)))  # "ID,42" is a title
    names = _names(heading, parameters)
    key = names.index("id")
    left_out: dict[str, list[Row]] = {"above the heading": [], "as a comment": []}
    rows = []
    for row in table:
        has_id = is_number(row.at(key))
        if row.line < heading.line:
            if has_id and len(row.cells) > 1 and not row.cells[0].startswith(_COMMENT):
                raise InputError(
                    f"line {row.line}, {row.text}, looks like a run, but it is above the heading "
                    f"on line {heading.line}. Move it below, or remove it."
                )
            left_out["above the heading"].append(row)
        elif row.cells[0].startswith(_COMMENT) and not (has_id and names[0]):
            if re.match(r"#(N/A|[A-Z/0]+[!?]|##+$)", row.cells[0]):  # a spreadsheet's error
                rows.append(row)
            else:
                left_out["as a comment"].append(row)
        elif row.cells != heading.cells:  # files that were joined repeat it
            rows.append(row)
    if not rows:
        raise InputError("it has a heading and no rows.")
    notes = [
        f"Left out line {part[0].line} {why}: {part[0].text}."
        + f" And {len(part) - 1:,} more, up to line {part[-1].line}." * (len(part) > 1)
        for why, part in left_out.items()
        if part
    ]
    return names, rows, notes


def _names(heading: Row, parameters: list[str]) -> list[str]:
    """Our own words are known in any letter case, as is a parameter with no column of its own."""
    names = [re.sub(r"^'(?=[-=+@])", "", cell) for cell in heading.cells]
    known = {each.casefold(): each for each in parameters if each not in names}
    for at, name in enumerate(names):
        if name not in parameters:
            stem, bracket, index = name.partition("[")
            stem = stem.strip()
            stem = stem.casefold() if stem.casefold() in ("id", "status", "output") else stem
            index = re.sub(r"\s|\b0+(?=\d)", "", index)
            names[at] = known.get(name.casefold(), stem + bracket + index)
    twice = [
        name
        for name, seen in zip(names, pd.Index(names).duplicated(), strict=True)
        if name and seen
    ]
    if twice:
        raise InputError(f"line {heading.line} has the column {twice[0]!r} twice. Remove one.")
    return names


def _check_shift(row: Row, names: list[str], remarks: list[int]) -> None:
    """A decimal comma moves the cells after it under no heading, or into one of the `remarks`."""
    if any(cell and not "".join(names[at : at + 1]) for at, cell in enumerate(row.cells) if at):
        raise InputError(
            f"line {row.line} has a cell under no heading. If numbers have decimal commas, quote "
            "them or use semicolons."
        )
    for at in remarks:
        halves = is_number(row.at(at)) and split_number(row.cells[names[0] == "id" : at + 1])
        if halves:
            raise InputError(
                f"line {row.line} has the number {row.at(at)} under {names[at]}, so {halves!r} may "
                "be one number that has shifted the row. Quote it, or else pass --decimal '.'."
            )


def _id(row: Row, column: int, mark: str) -> int:
    value = number(row.at(column), mark)
    if value is None or not value.is_integer() or abs(value) > 2**53:
        raise InputError(
            f"line {row.line}: the id is {row.at(column)[:60]!r}, where a whole number is needed."
        )
    return int(value)


def _status(row: Row, column: int) -> str:
    text = re.sub(r"[-_ ]+", " ", row.at(column).casefold())
    if text not in _STATUSES:
        raise InputError(
            f'line {row.line}: the status is {row.at(column)[:60]!r}. It must be empty, "ok", '
            '"failed" or "give up".'
        )
    return _STATUSES[text]


def _number(row: Row, column: int, name: str, mark: str) -> float:
    """Only NaN itself is NaN: anything else read as that would rule its point out."""
    cell = row.at(column)
    value = number(cell, mark)
    if value is not None:
        return value
    word = cell.replace("−", "-").replace("∞", "inf")
    if _NOT_FINITE.fullmatch(word):
        return float(word)
    cause = f"is {cell[:60]!r}, which is not a plain number with the decimal mark '{mark}'"
    if cell.startswith("#"):
        cause = f"is {cell[:60]!r}, which is a spreadsheet's error"
    raise InputError(
        f"line {row.line}: {name} {cause if cell else 'is empty'}. Correct it, write NaN for an "
        'output that is missing, or give the row the status "failed". If the column is no output, '
        'remove it or name it "notes".'
    )


def _check_echo(row: Row, column: int, name: str, mark: str, asked: float, run: int) -> None:
    """A sort that left the ids behind would give each point another's outputs."""
    cell = row.at(column)
    mark = "." if number(cell, mark) is None else mark
    given = _number(row, column, name, mark)
    digits = re.search(rf"\{mark}(\d*)$", cell)
    shown = 0.0 if re.search("[eE]", cell) else 0.51 * 10.0 ** -len(digits[1] if digits else "")
    if not abs(given - asked) <= max(shown, _ECHO * abs(asked) * (1 if shown else 10)):
        raise InputError(
            f"line {row.line}: {name} is {given:.8g}, but the run with id {run} has "
            f"{asked:.8g}. Look for rows that were sorted without their ids."
        )
