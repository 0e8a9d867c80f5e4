"""A problem's YAML file and its tables, as rows that know where they came from."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
import yaml
from petab.v1.yaml import validate_yaml_syntax

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.formulas import Formula
from smcdar_jax.integrations.petab.parsing import parsed

_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def text(self, column: str, default: str | None = None) -> str:
        """A cell that is empty, or is NaN, takes the default if there is one."""
        heading = self._heading(column)
        if (cell := self.cells.get(heading, "")).lower() not in ("", "nan"):
            return cell
        if default is None:
            state = "is empty" if heading in self.cells else "is not among the columns"
            raise self.fault(f"{column} {state}. Add it.")
        return default

    def _heading(self, column: str) -> str:
        """As the table spells it. An optional column in other letter case must not be missed."""
        alike = (each for each in self.cells if each.lower() == column.lower())
        return column if column in self.cells else next(alike, column)

    def number(self, column: str, default: str | None = None) -> float:
        return self._number(column, self.text(column, default))

    def numbers(self, column: str) -> list[float]:
        return [self._number(column, part) for part in self.parts(column)]

    def parts(self, column: str) -> list[str]:
        text = self.text(column, "")
        return [part.strip() for part in text.split(";")] if text else []

    def choice(self, column: str, choices: Any, default: str | None = None) -> str:
        spelt = {each.lower(): each for each in choices}
        if (text := self.text(column, default)).lower() not in spelt:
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
            remedy = "Write it with a decimal point." if "," in text else "Correct it."
            raise self.fault(f"{column} is {text!r}, which is not a number. {remedy}") from None


class Files(NamedTuple):
    version: int
    model: Path
    tables: dict[str, list[Row]]  # by kind


def read_files(path: Path) -> Files:
    try:
        index = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not YAML: {error}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise InputError(f"{path} has no format_version. Give the YAML file of a PEtab problem.")
    if (version := str(index["format_version"]).partition(".")[0]) not in ("1", "2"):
        raise InputError(f"{path} has format_version {version}. Versions 1 and 2 can be read.")
    if index.get("extensions"):
        raise InputError(
            f"{path} uses the extensions {list(index['extensions'])}, which are not supported."
        )
    try:
        validate_yaml_syntax(index)
    except jsonschema.ValidationError as error:
        where = "/".join(map(str, error.absolute_path)) or "its top level"
        raise InputError(f"{path} is not a PEtab problem: at {where}, {error.message}.") from None
    names, models = _of_version_1(index) if version == "1" else _of_version_2(index, path)
    if len(set(models)) != 1:
        raise InputError(f"{path} has {len(models)} models. Only problems with one are supported.")
    tables = {
        k: [row for name in names[k] for row in read_table(path.parent / name)] for k in _KINDS
    }
    return Files(int(version), path.parent / models[0], tables)


def _of_version_1(index: dict[str, Any]) -> tuple[dict[str, list[str]], list[str]]:
    def listed(key: str) -> list[str]:
        return list(dict.fromkeys(n for each in index["problems"] for n in each.get(key) or []))

    given = index["parameter_file"]
    own = {"parameter": [given] if isinstance(given, str) else given}
    return {kind: listed(f"{kind}_files") for kind in _KINDS} | own, listed("sbml_files")


def _of_version_2(index: dict[str, Any], path: Path) -> tuple[dict[str, list[str]], list[str]]:
    models = index["model_files"].values()
    if others := [each["language"] for each in models if each["language"].lower() != "sbml"]:
        raise InputError(f"{path} has a model in {others[0]}. Only SBML is supported; export it.")
    names = {kind: index.get(f"{kind}_files") or [] for kind in _KINDS}
    return names, [each["location"] for each in models]


def read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. A problem's files must be on this machine, and "
            "their paths are taken from the folder of its YAML file."
        ) from None
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:  # all that matters is ASCII, so a wrong guess can garble only a remark
        return content.decode("cp1252", errors="replace")


def read_table(path: Path) -> Iterator[Row]:
    text = re.sub(r"\r+\n?", "\n", read_text(path)).rstrip("\x1a\0")
    first = next((line for line in text.splitlines() if line.strip(' \t,;"')), "")
    delimiter = next((each for each in "\t;," if each in first), "\t")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    header: list[str] = []
    try:
        for cells in reader:
            if not any(cells := [cell.strip() for cell in cells]):
                continue
            row = Row(
                path,
                reader.line_num,
                dict(zip(header, [*cells, *[""] * len(header)], strict=False)),
            )
            if not header:
                header = cells
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise row.fault(f"the column {twice[0]} stands twice. Remove one.")
            elif any(cells[len(header) :]) or row.cells.pop("", ""):
                raise row.fault(
                    "it has a cell with no heading above it. Look for a stray separator."
                )
            else:
                yield row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Save it as TSV.") from None


def by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(name := row.text(column), row)) is not row:
            raise row.fault(f"{column} {name!r} is on line {first.line} too. Rename or remove one.")
    return found
