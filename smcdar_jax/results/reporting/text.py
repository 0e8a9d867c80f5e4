"""Reports that read well both as plain text and as HTML, and the numbers in them."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence

_WIDTH = 96


class Report(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


def build_report(
    title: str,
    *,
    banner: str | None,
    table: Sequence[Sequence[str]],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Report:
    """Lay out a report. The table's first row is its header, and its first column holds names."""
    table = [[printable(cell) for cell in row] for row in table]
    above = [title] if banner is None else [title, banner]
    below = [*notes, *(f"Warning: {warning}" for warning in warnings)]
    blocks = [map(_wrap, above), _align(table), map(_wrap, below)]
    report = Report("\n\n".join("\n".join(block) for block in blocks))
    # MathJax would otherwise typeset whatever lies between two dollar signs.
    report.markup = "".join(
        [
            '<div class="tex2jax_ignore mathjax_ignore">',
            *(f"<p><strong>{_escape(line)}</strong></p>" for line in above),
            _html_table(table),
            *(f"<p>{_escape(line)}</p>" for line in below),
            "</div>",
        ]
    )
    return report


def printable(text: str) -> str:
    """Spell out control characters, which would break a table or drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def format_to_scale(value: float, scale: float) -> str:
    """Write a number down to the decimal place of the scale's third significant digit."""
    if not math.isfinite(value):
        return str(value)
    if not (math.isfinite(scale) and scale > 0):
        return f"{value:.10g}"
    last = math.floor(math.log10(scale)) - 2
    size = max(abs(value), scale)
    if 1e-3 <= size < 1e7:
        return f"{value:z.{min(max(-last, 0), 16)}f}"
    if abs(value) < 10.0**last or value == 0:
        return "0"
    needed = math.floor(math.log10(abs(value))) - last
    # Digits beyond the third matter only if the value is far from zero on this scale.
    return f"{value:.{min(max(needed, 1), 15)}e}"


def format_estimate(value: float, error: float) -> str:
    if error == math.inf:
        return "unknown"
    if not (math.isfinite(error) and error > 0):
        return f"{value:.3f} ± {'0' if error == 0 else 'unknown'}"
    decimals = min(max(1 - math.floor(math.log10(error)), 1), 6)
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def format_seconds(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _wrap(line: str) -> str:
    return textwrap.fill(
        printable(" ".join(line.split())),
        _WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _escape(line: str) -> str:
    return html.escape(printable(" ".join(line.split())))


def _display_width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
        if not unicodedata.combining(c)
    )


def _align(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(_display_width, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        gaps = [" " * (w - _display_width(cell)) for w, cell in zip(widths, row, strict=True)]
        numbers = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        lines.append("   ".join([row[0] + gaps[0], *numbers]).rstrip())
    return lines


def _html_table(table: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        name, *numbers = map(html.escape, row)
        cells = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in numbers)
        return f'<tr><th style="text-align:left">{name}</th>{cells}</tr>'

    body = "".join(line(row, "td") for row in table[1:])
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
