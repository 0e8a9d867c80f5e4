"""The flags, in the groups that commands share."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

# A copy of the presets' names, so that a wrong one is refused before JAX is imported.
METHODS = ("auto", "mh", "da", "da+t", "sfa", "da+sfa", "da+t+sfa")
_COUNT = click.IntRange(min=1)


def _group(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def add_all(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return add_all


def _lines(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int | None, ...]:
    match = re.fullmatch(r"([1-9]\d*)?:([1-9]\d*)?", ":" if text is None else text.strip())
    if match is None or int(match[1] or 1) > float(match[2] or math.inf):
        raise click.BadParameter(f"{text!r} is not a range of lines, such as 5:200, 5: or :200.")
    return tuple(None if end is None else int(end) for end in match.groups())


def _cost_ratio(_: click.Context, __: click.Parameter, text: str | None) -> float | str | None:
    if text is None or text == "measure":
        return text
    try:
        ratio = float(text)
    except ValueError:
        ratio = math.nan
    if not 0 < ratio < math.inf:
        raise click.BadParameter(f'{text!r} is neither a number above 0 nor "measure".')
    return ratio


order_options = click.option(
    "--order",
    "orders",
    type=(click.IntRange(min=0), click.IntRange(min=0)),
    multiple=True,
    default=[(2, 1)],
    metavar="P Q",
    help="The AR and MA orders. Repeat it to rank several by evidence.  [default: 2 1]",
)


def text_options(delimiters: str) -> Callable[[Any], Any]:
    return _group(
        click.option("--delimiter", metavar="TEXT", help=delimiters),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
    )


delivery_options = _group(
    click.option("--output", metavar="FILE", help="Save the result as netCDF."),
    click.option("--plot", metavar="FILE", help="Save a picture: .png, .pdf or .svg."),
)

quiet_option = click.option(
    "--quiet", "-q", is_flag=True, help="Show no progress; warnings still show."
)

cache_option = click.option(
    "--no-cache",
    is_flag=True,
    envvar="SMCDAR_NO_CACHE",
    help="Do not keep compiled code for the next run.",
)

sheet_option = click.option(
    "--sheet", metavar="NAME", help="A workbook's sheet, by name or position from 1."
)

file_options = _group(
    click.option("--column", metavar="NAME", help="The column to fit, by name or position from 1."),
    sheet_option,
    click.option("--lines", metavar="FIRST:LAST", callback=_lines, help="Read only these lines."),
    click.option("--header/--no-header", default=None, help="Whether the first row holds names."),
    text_options("One character, tab, space or none."),
    click.option("--ignore-times", is_flag=True, help="Do not check the dates or the index."),
)

run_options = _group(
    click.option(
        "--particles",
        "num_particles",
        type=_COUNT,
        default=2000,
        metavar="N",
        help="The number of samples.  [default: 2000]",
    ),
    click.option(
        "--seed",
        type=click.IntRange(min=0),
        default=0,
        metavar="S",
        help="The same seed gives the same result.  [default: 0]",
    ),
    click.option(
        "--method",
        type=click.Choice(METHODS, case_sensitive=False),
        default="auto",
        metavar="M",
        help=f"One of {', '.join(METHODS)}.  [default: auto]",
    ),
    click.option("--max-evaluations", type=_COUNT, metavar="N", help="Cap on full evaluations."),
    click.option("--checkpoint", metavar="FILE", help="Save as the run goes; resume from here."),
    delivery_options,
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table."),
    quiet_option,
    cache_option,
)

model_options = _group(
    click.option("--budget", type=_COUNT, metavar="N", help="Full evaluations to plan for."),
    click.option("--reuse", metavar="FILE", help="A saved result or a checkpoint to learn from."),
    click.option("--round-size", type=_COUNT, metavar="N", help="Evaluate in multiples of this."),
    click.option("--batch-size", type=_COUNT, metavar="N", help="Most points in one JAX call."),
    click.option(
        "--cost-ratio",
        metavar="R",
        callback=_cost_ratio,
        help="The likelihood's cost over the surrogate's, or \"measure\".",
    ),
    click.option(
        "--on-error",
        type=click.Choice(["raise", "reject"]),
        default="raise",
        show_default=True,
        help="What an exception in a black box does.",
    ),
    click.option(
        "--on-nan",
        type=click.Choice(["reject", "raise"]),
        default="reject",
        show_default=True,
        help="What a likelihood of NaN does.",
    ),
)

petab_options = _group(
    click.option("--workers", type=_COUNT, metavar="N", help="Processes for a PEtab problem."),
    click.option("--from-nominal", is_flag=True, help="Climb from its nominal values too."),
)
