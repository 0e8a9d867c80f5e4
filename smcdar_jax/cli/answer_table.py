"""A table of finished runs, as people save it, for `smcdar tell`."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smcdar_jax.cli.series.cells import any_number, kind, to_number
from smcdar_jax.cli.series.delimited import parse_text
from smcdar_jax.cli.series.source import decode, read_bytes
from smcdar_jax.cli.series.table import Cell, Options, Row, quote
from smcdar_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_STATUSES = {
    **dict.fromkeys(("", "ok", "done"), "done"),
    **dict.fromkeys(("failed", "fail", "error"), "failed"),
    **dict.fromkeys(("give up", "given up"), "give up"),
}
_REMARKS = re.compile(r"(?:note|remark|comment)s?")  # headings of columns that are left out
_INFINITE = re.compile(r"([-+−]?)(?:inf|infinity|∞)", re.IGNORECASE)
_ECHO = 1e-3  # of a parameter's size, by which a rounded copy of it may differ


class Answers(NamedTuple):
    outputs: "pd.DataFrame"  # by id, of the runs that ended or failed
    is_failed: np.ndarray
    given_up: list[int]
    num_blank: int  # rows with no outputs yet

    @property
    def num_with_nan(self) -> int:
        return int((self.outputs.isna().any(axis=1).to_numpy() & ~self.is_failed).sum())


def read_answers(path: str, options: Options, asked: "pd.DataFrame") -> Answers:
    """`asked` has the parameters by id. Columns that repeat those are checked and left out."""
    try:
        return _read(decode(read_bytes(path), options)[0], options, asked)
    except InputError as error:
        raise InputError(
            f"{'Standard input' if path == '-' else path}: {error} Nothing of it was kept."
        ) from None


def _read(text: str, options: Options, asked: "pd.DataFrame") -> Answers:
    import pandas as pd

    header, rows, delimiter = _table(text, options)
    names = _headings(header, list(asked.columns))
    lowered = [name.casefold() for name in names]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"line {header.line} has the column {quote(twice[0])} twice. Remove one.")
    for row in rows:
        if any(
            cell != "" and (at >= len(names) or (at and not names[at]))
            for at, cell in enumerate(row.cells)
        ):
            raise InputError(
                f"line {row.line} has a cell under no heading. If numbers have decimal commas, "
                "quote them or use semicolons."
            )
    own = [lowered.index("id"), *([lowered.index("status")] if "status" in lowered else [])]
    remarks = [at for at, name in enumerate(lowered) if _REMARKS.fullmatch(name)]
    columns = [at for at, name in enumerate(names) if name and at not in own + remarks]
    mark = options.decimal or _decimal_mark(rows, columns, delimiter)
    ids = [_id(row, own[0]) for row in rows]
    statuses = np.array([_status(row, own[1]) if own[1:] else "done" for row in rows])
    outputs = [at for at in columns if names[at] not in asked.columns]
    is_blank = np.array([all(row.at(at) == "" for at in outputs) for row in rows]) & (
        statuses == "done"
    )
    values = np.full((len(rows), len(outputs)), np.nan)
    for index in np.flatnonzero((statuses == "done") & ~is_blank):
        values[index] = [_number(rows[index], at, names[at], mark) for at in outputs]
    for row, number in zip(rows, ids, strict=True):
        for at in sorted(set(columns) - set(outputs)):
            if number in asked.index and row.at(at) != "":
                _check_echo(row, at, names[at], mark, asked[names[at]], number)
    kept = (statuses != "give up") & ~is_blank
    table = pd.DataFrame(values, pd.Index(ids, name="id"), [names[at] for at in outputs])
    return Answers(
        table[kept],
        statuses[kept] == "failed",
        table.index[statuses == "give up"].tolist(),
        int(is_blank.sum()),
    )


def _headings(header: Row, parameters: list[str]) -> list[str]:
    """A parameter that has no column under its own spelling is known in any letter case."""
    names = [re.sub(r"^'(?=[-=+@])", "", str(cell)) for cell in header.cells]
    absent = {each.casefold(): each for each in parameters if each not in names}
    return [name if name in parameters else absent.get(name.casefold(), name) for name in names]


def _table(text: str, options: Options) -> tuple[Row, list[Row], str]:
    """The heading is the first row with a column "id", which also shows the separator."""
    for delimiter in [options.delimiter] if options.delimiter else ("\t", ";", "|", ",", " "):
        try:
            rows = parse_text(text, Options(delimiter=delimiter)).rows
        except InputError:
            if delimiter in (options.delimiter, " "):
                raise
            continue
        rows = [row for row in rows if row.cells and not row.comment]
        for index, row in enumerate(rows):
            if len(row.cells) > 1 and "id" in [str(cell).casefold() for cell in row.cells]:
                body = [each for each in rows[index + 1 :] if each.cells != row.cells]
                if not body:
                    raise InputError("it has a heading and no rows.")
                return row, body, delimiter
    raise InputError(
        'no row has a column "id" beside others. It needs the ids that ask gave, and a column for '
        "each output."
    )


def _decimal_mark(rows: Sequence[Row], columns: list[int], delimiter: str) -> str:
    cells = [
        (row, cell) for row in rows for at in columns if any_number(cell := row.at(at)) is not None
    ]
    fits = [mark for mark in ".," if all(to_number(cell, mark) is not None for _, cell in cells)]
    if len(fits) < 2:
        return fits[0] if fits else "."  # a cell that does not fit is then named
    for row, cell in cells:
        if "," in str(cell) or (delimiter == ";" and "." in str(cell)):
            raise InputError(
                f"line {row.line}: {quote(cell)} can mean {to_number(cell, '.'):g} or "
                f"{to_number(cell, ','):g}, and no other value tells which. Pass --decimal."
            )
    return "."


def _id(row: Row, column: int) -> int:
    text = str(row.at(column))
    number = (
        float(re.sub(r"[,. ]", "", text))
        if re.fullmatch(r"[1-9]\d{0,2}([, ]\d{3})+", text)
        else any_number(text)
    )
    if number is None or not number.is_integer():
        raise InputError(
            f"line {row.line}: the id is {quote(text)}, where a whole number is needed."
        )
    return int(number)


def _status(row: Row, column: int) -> str:
    if (text := re.sub(r"[-_ ]+", " ", str(row.at(column)).casefold())) not in _STATUSES:
        raise InputError(
            f'line {row.line}: the status is {quote(row.at(column))}. It must be empty, "ok", '
            '"failed" or "give up".'
        )
    return _STATUSES[text]


def _number(row: Row, column: int, name: str, mark: str) -> float:
    cell: Cell = row.at(column)
    if (value := to_number(cell, mark)) is not None and not re.search(r"[%$€£¥₹]", str(cell)):
        return value
    if match := _INFINITE.fullmatch(str(cell)):
        return -math.inf if match[1] in ("-", "−") else math.inf
    if cell == "":
        cause = "is empty"
    elif str(cell).startswith("#"):  # as NaN it would rule the point out, for good
        cause = f"is {quote(cell)}, which is a spreadsheet's error"
    elif kind(cell) == "missing":
        return math.nan
    else:
        cause = f"is {quote(cell)}, which is not a plain number with the decimal mark '{mark}'"
    raise InputError(
        f"line {row.line}: {name} {cause}. Correct it, write NaN for an output that is missing, or "
        'give the row the status "failed". If the column is no output, remove it or name it '
        '"notes".'
    )


def _check_echo(
    row: Row, column: int, name: str, mark: str, asked: "pd.Series", number: int
) -> None:
    """A sort that left the ids behind would give each point another's outputs."""
    given, cell = _number(row, column, name, mark), str(row.at(column))
    digits = re.search(rf"\{mark}(\d*)$", cell)
    shown = 0.0 if re.search("[eE]", cell) else 0.51 * 10.0 ** -len(digits[1] if digits else "")
    if not abs(given - asked[number]) <= max(
        shown, 10 * _ECHO * abs(asked[number]) * (not shown), _ECHO * abs(asked[number])
    ):
        raise InputError(
            f"line {row.line}: {name} is {given:.8g}, but the run with id {number} has "
            f"{asked[number]:.8g}. Look for rows that were sorted without their ids."
        )
