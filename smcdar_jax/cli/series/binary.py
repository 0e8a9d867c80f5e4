"""Workbooks and NumPy arrays into rows of cells."""

import datetime
import io
import math
import warnings
import zipfile
from contextlib import closing
from typing import Any

import numpy as np

from smcdar_jax.cli.series.cells import kind
from smcdar_jax.cli.series.source import SAVE_AS
from smcdar_jax.cli.series.table import (
    MAX_BYTES,
    MAX_CELLS,
    MAX_LINES,
    MAX_ROWS,
    Cell,
    Options,
    Row,
    Table,
    quote,
    spread,
    too_large,
    trimmed,
)
from smcdar_jax.errors import InputError

_LEAST_DATA_ROWS = 5  # a sheet with fewer holds notes


def parse_workbook(content: bytes, options: Options) -> Table:
    from openpyxl import load_workbook

    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if not any(member.filename.endswith("workbook.xml") for member in members):
            raise InputError(f"it is a zip, npz or ods archive, not an xlsx workbook. {SAVE_AS}")
        if (size := sum(member.file_size for member in members)) > MAX_BYTES:
            raise too_large(f"it unpacks to {size / 1e6:,.0f} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            with closing(book):
                return _choose_sheet(book.worksheets, options)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, zlib, XML or openpyxl
        raise InputError(f"it is a damaged workbook ({error}). Save it again.") from error


def _choose_sheet(sheets: list[Any], options: Options) -> Table:
    if options.sheet is not None:
        wanted = options.sheet.strip().casefold()
        found = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted]
        found += [sheet for position, sheet in enumerate(sheets, 1) if str(position) == wanted]
        if not found:
            titles = ", ".join(quote(sheet.title) for sheet in sheets)
            raise InputError(f"it has no sheet {options.sheet!r}. Give --sheet one of {titles}.")
        return _read_sheet(found[0], options)
    tables = [_read_sheet(sheet, options) for sheet in sheets if sheet.sheet_state == "visible"]
    with_data = [table for table in tables if _num_data_rows(table) >= _LEAST_DATA_ROWS]
    if len(with_data) > 1 and options.column is not None:
        with_data = [table for table in with_data if _mentions(table, options.column)] or with_data
    if len(with_data) > 1:
        titles = ", ".join(quote(str(table.sheet)) for table in with_data)
        raise InputError(f"several sheets hold numbers: {titles}. Choose one with --sheet.")
    return max(with_data or tables, key=_num_data_rows)


def _num_data_rows(table: Table) -> int:
    return sum("number" in map(kind, row.cells) for row in spread(table.rows))


def _mentions(table: Table, name: str) -> bool:
    cells = (cell for row in table.rows[:50] for cell in row.cells)
    return any(str(cell).casefold() == name.strip().casefold() for cell in cells)


def _read_sheet(sheet: Any, options: Options) -> Table:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the series short
    rows, num_cells = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = trimmed([_cell(value) for value in values])
        num_cells += len(values)
        # Formatting alone can reach Excel's last row, a little beyond the limit.
        if num_cells > MAX_CELLS or line > (MAX_LINES if cells else 2 * MAX_LINES):
            raise too_large(f"sheet {quote(sheet.title)} is too large")
        if options.includes(line):
            rows.append(Row(line, cells, bool(cells) and str(cells[0]).startswith("# ")))
    while rows and not rows[-1].cells:
        rows.pop()
    return Table(rows, unit="row", sheet=sheet.title)


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def parse_array(content: bytes, options: Options) -> Table:
    array = _load_array(content)
    names = array.dtype.names
    if names is None:
        array = np.atleast_1d(array.squeeze())
    if array.ndim > (1 if names else 2) or array.dtype.kind in "cmb":
        raise InputError(
            f"it holds {array.dtype} in the shape {array.shape}. Save a vector of real numbers."
        )
    if len(array) > MAX_ROWS:
        raise too_large(f"it has {len(array):,} rows")
    if array.ndim == 2 and array.shape[0] < array.shape[1]:
        raise InputError(
            f"its shape is {array.shape}, and time must run down the rows. Save one series, or "
            "the transpose."
        )
    columns = [array[name] for name in names] if names else np.atleast_2d(array.T)
    lists = [c.astype(float if c.dtype.kind in "fiu" else str).tolist() for c in columns]
    rows = [Row(0, names)] if names else []
    for line, values in enumerate(zip(*lists, strict=True), 1):
        if options.includes(line):
            rows.append(Row(line, [_cell(value) for value in values]))
    return Table(rows, unit="row", bare=True)


def _load_array(content: bytes) -> np.ndarray:
    file, formats = io.BytesIO(content), np.lib.format
    try:
        first = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)
        size = math.prod(shape)
        if size * len(dtype.names or "1") > MAX_CELLS or size * dtype.itemsize > MAX_BYTES:
            raise too_large(f"its shape is {shape}")
        if dtype.hasobject:
            raise InputError(
                "it holds pickled Python objects, which are not loaded because they can run code. "
                "Save numpy.asarray(series, dtype=float)."
            )
        return np.load(io.BytesIO(content), allow_pickle=False)
    except InputError:
        raise
    except Exception as error:  # a damaged header fails in NumPy or in Python's own parser
        raise InputError(f"it is a damaged npy file ({error}). Save it again.") from error
