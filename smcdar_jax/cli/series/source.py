"""The rows of a series file, whatever its format."""

import io
import itertools
import re
from typing import NamedTuple

import numpy as np

from smcdar_jax.errors import InputError
from smcdar_jax.tables.numbers import is_number, number
from smcdar_jax.tables.rows import Row, lines_of, named_delimiter, row_of, sniff, split
from smcdar_jax.tables.text import MAX_CELLS, MAX_ROWS, decode, too_large

# A spreadsheet's "#N/A" or "####" stands for a value, so it is no comment.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}\s*$)|//|%)")


class Options(NamedTuple):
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


def text_rows(content: bytes, options: Options) -> tuple[list[Row], str]:
    """The rows that `content` spells, and their delimiter."""
    lines = lines_of(decode(content, options.encoding, (options.column or "").strip()))
    lines = [line if options.includes(at) else "" for at, line in enumerate(lines, 1)]
    if options.delimiter is not None:
        delimiter = named_delimiter(options.delimiter)
        return split(lines, delimiter), delimiter
    filled = ((at, line[:1000].strip(" ")) for at, line in enumerate(lines, 1) if line.strip())
    top = [(at, line) for at, line in itertools.islice(filled, 1000) if not COMMENT.match(line)]
    sample = [(at, line) for at, line in top if re.search(r"\d", line)]
    sample = sample[len(sample) // 4 :][:100]  # titles have digits too
    above = [line for at, line in top if sample and at < sample[0][0]]
    titles = [line for line in above if re.match(r'(?!.*\d[, ]\d)[\s",]*[^\W\d]', line)]
    heading = titles[-1] if titles else ""
    delimiter = sniff([line for _, line in sample])
    if delimiter == "," and not _divides(",", sample, heading, options.decimal):
        delimiter = sniff([line.replace(",", "") for _, line in sample])
    if delimiter == " " and not _divides(" ", sample, heading, options.decimal):
        delimiter = ""
    return split(lines, delimiter), delimiter


def _divides(sign: str, sample: list[tuple[int, str]], heading: str, decimal: str | None) -> bool:
    """Whether the sign is between columns, or inside 12,5 or 1 250. No sniffer can tell."""
    parts = [(at, w) for at, line in sample for w in (line.split() if sign == "," else [line])]
    words = [(at, word) for at, word in parts if sign in word[:-1]]
    doubtful = [(at, word) for at, word in words if is_number(word)]
    if 2 * len(doubtful) <= len(words):
        return True
    if sign == decimal:
        return False
    steps = np.diff([number(word.partition(sign)[0], ".") or 0 for _, word in words])
    has_index = len(steps) > 0 and steps[0] != 0 and np.mean(steps == steps[0]) > 0.9
    is_two = has_index or bool(sign == "," and re.search(r",\S", heading))
    has_zero = any(re.search(rf"{sign}0\d", word) for _, word in words)  # nobody writes 5 as 05
    has_whole = any(sign not in line and is_number(line.split()[-1]) for _, line in sample)
    is_one = has_zero or bool(heading and sign not in heading) or (has_whole and not is_two)
    if is_one == is_two:
        raise InputError(
            f"line {doubtful[0][0]}: {doubtful[0][1]!r} can be one number or two columns. Pass "
            f"--delimiter {sign.strip() or 'space'} for two. For one, pass --delimiter none, or "
            "space if blanks divide the columns."
        )
    return is_two


def array_rows(content: bytes) -> list[Row]:
    """The rows of the npy file in `content`. The names of records are on line 0."""
    try:
        file = io.BytesIO(content)
        is_first = np.lib.format.read_magic(file) == (1, 0)
        shape = getattr(np.lib.format, f"read_array_header_{2 - is_first}_0")(file)[0]
        is_large = np.prod(shape, dtype=float) > MAX_CELLS or max(shape, default=0) > MAX_ROWS
        array = None if is_large else np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # a damaged header fails in NumPy or in Python's own parser
        raise InputError(
            f"it is a damaged npy file, or one of pickled objects ({error}). Save "
            "numpy.asarray(series, dtype=float)."
        ) from error
    if array is None:
        raise too_large(f"its shape is {shape}")
    names, array = array.dtype.names, np.atleast_1d(array.squeeze())
    if array.ndim > 2 or array.shape[0] < array.shape[-1] or array.dtype.kind in "cmb":
        raise InputError(
            f"it holds {array.dtype} in the shape {shape}. Save real numbers, with time running "
            "down the rows."
        )
    if names:
        return [row_of(line, each) for line, each in enumerate([names, *array.tolist()])]
    return [row_of(line, each) for line, each in enumerate(np.c_[array].tolist(), 1)]
