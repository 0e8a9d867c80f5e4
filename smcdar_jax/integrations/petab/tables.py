"""A problem's tables, as rows that know where they came from."""

import statistics
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.formulas import Formula
from smcdar_jax.integrations.petab.headings import mistake, standard_names
from smcdar_jax.integrations.petab.index import read_index
from smcdar_jax.integrations.petab.parsing import parsed
from smcdar_jax.tables import rows as plain
from smcdar_jax.tables.numbers import is_number, split_number
from smcdar_jax.tables.text import MAX_CELLS, decode, read_bytes, too_large


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def text(self, column: str, default: str | None = None) -> str:
        """A cell that is empty, or is NaN, takes the default if there is one."""
        cell = self.cells.get(column, "")
        if cell.lower() not in ("", "nan"):
            return cell
        if default is None:
            state = "is empty" if column in self.cells else "is not among the columns"
            raise self.fault(f"{column} {state}. Add it.")
        return default

    def number(self, column: str, default: str | None = None) -> float:
        return self._number(column, self.text(column, default))

    def numbers(self, column: str) -> list[float]:
        return [self._number(column, part) for part in self.parts(column)]

    def parts(self, column: str) -> list[str]:
        text = self.text(column, "")
        return [part.strip() for part in text.split(";")] if text else []

    def choice(self, column: str, choices: Any, default: str | None = None) -> str:
        spelt = {each.lower(): each for each in choices}
        text = self.text(column, default)
        if text.lower() not in spelt:
            raise self.fault(f"{column} is {text!r}. It must be one of {', '.join(choices)}.")
        return spelt[text.lower()]

    def formula(self, column: str, text: str | None = None) -> Formula:
        text = self.text(column) if text is None else text
        try:
            return parsed(text)
        except ValueError as error:
            raise self.fault(f"{column} has {text!r}, which is not a formula: {error}.") from None

    def _number(self, column: str, text: str) -> float:
        try:
            return float(text.replace("_", " "))
        except ValueError:
            remedy = (
                "Use a decimal point, and semicolons between values."
                if "," in text
                else "Correct it."
            )
            raise self.fault(f"{column} is {text!r}, which is not a number. {remedy}") from None


class Files(NamedTuple):
    version: int
    model: Path
    tables: dict[str, list[Row]]  # by kind


def read_files(path: Path) -> Files:
    """The problem that the YAML file at `path` describes."""
    index = read_index(path, read_text(path))
    tables = {kind: _read_all(paths, kind, index.version) for kind, paths in index.tables.items()}
    # These cells may be empty, so a column that is absent would pass for a model with no changes.
    for kind, column in (("experiment", "conditionId"), ("measurement", "experimentId")):
        for row in tables[kind] if index.version == 2 and tables["experiment"] else ():
            if column not in row.cells:
                raise row.fault(f"{column} is not among the columns. Add it.")
    return Files(index.version, index.model, tables)


def read_text(path: Path) -> str:
    """The text of a problem's file at `path`, in whatever encoding it has."""
    try:
        return decode(read_bytes(path))
    except InputError as error:
        raise InputError(
            f"Cannot read {path}: {error} A problem's files must be on this machine, and their "
            "paths are taken from the folder of its YAML file."
        ) from None


def _read_all(paths: list[Path], kind: str, version: int) -> list[Row]:
    """A file counts once, however often it is listed."""
    seen: dict[str, Path] = {}
    found = []
    for path in dict.fromkeys(paths):
        text = read_text(path)
        if text not in seen:
            seen[text] = path
            found += _read_table(path, text, kind, version)
        elif not path.samefile(seen[text]) and any(row.path == seen[text] for row in found):
            raise InputError(f"{path} is a copy of {seen[text]}. List only one in the YAML file.")
    return found


def _read_table(path: Path, text: str, kind: str, version: int) -> list[Row]:
    try:
        lines = plain.lines_of(text)
        first = next((line for line in lines if line.strip(' \t,;"')), "")
        delimiter = plain.sniff([first]).strip(" ") or "\t"
        table = [row for row in plain.split(lines, delimiter) if row.cells]
        if not table:
            return []
        if len(table) * len(table[0].cells) > MAX_CELLS:
            raise too_large("it has too many cells")
        names = _names(table[0], table[1:], kind, version)
        _check_shifts(table[0], table[1:], delimiter)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    return [
        Row(path, row.line, {name: row.at(at) for at, name in enumerate(names) if name})
        for row in table[1:]
    ]


def _names(heading: plain.Row, body: list[plain.Row], kind: str, version: int) -> list[str]:
    names = standard_names(heading.cells, kind, version)
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f"line {heading.line}: the column {name} stands twice. Remove one.")
    # "lin" asks for nothing that leaving its column out would not give.
    filled = {
        name
        for row in body
        for name, cell in zip(names, row.cells, strict=False)
        if cell.lower() not in ("", "nan") and (cell != "lin" or name == "parameterScale")
    }
    for name in filter(filled.__contains__, names):
        cause = mistake(name, filled, kind, version)
        if cause:
            raise InputError(f"line {heading.line}: {cause}")
    return names


def _check_shifts(heading: plain.Row, body: list[plain.Row], delimiter: str) -> None:
    """A decimal comma moves the later cells along, and an empty one or a note may take the last."""
    usual = statistics.mode([row.width for row in body] or [0])
    remarks = [at for at, name in enumerate(heading.cells) if plain.REMARKS.fullmatch(name)]
    for row in body:
        if any(cell and not heading.at(at) for at, cell in enumerate(row.cells)):
            raise InputError(
                f"line {row.line}: it has a cell with no heading above it. Look for a stray "
                "separator or a decimal comma."
            )
        is_long = row.width > min(heading.width, usual)
        has_spilt = is_long or any(is_number(row.at(at)) for at in remarks)
        halves = delimiter == "," and has_spilt and split_number(row.cells)
        if halves:
            raise InputError(
                f"line {row.line}: {halves!r} may hold a decimal comma, which would shift the "
                "cells after it. Write a decimal point, or if they are two numbers, save the "
                "table with tabs."
            )


def by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        name = row.text(column)
        first = found.setdefault(name, row)
        if first is not row:
            raise row.fault(f"{column} {name!r} is on line {first.line} too. Rename or remove one.")
    return found
