"""Figures that show once in a notebook, and the text on them."""

import textwrap
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smcdar_jax.results.records import Status
from smcdar_jax.results.reporting.summary import BANNERS
from smcdar_jax.results.reporting.text import printable

# From the Okabe-Ito palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"
# Text properties that keep a user's dollar signs and backslashes from being typeset.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # A notebook draws a cell's value, and then every open figure. This one is being drawn
        # as a value, by IPython's own formatters, so take it off the second list.
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return {}


def new_figure(width: float, height: float, status: Status = "complete") -> Figure:
    """A pyplot figure, so that `plt.show()` works, headed by a warning if the status needs one."""
    figure = plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)
    if status in BANNERS:
        figure.suptitle(_fit(BANNERS[status], figure), color=RED, weight="bold", size=10)
    return figure


def add_note(figure: Figure, note: str) -> None:
    figure.supxlabel(_fit(note, figure), size=9, color=GREY, **LITERAL)


def say(axes: Axes, message: str) -> None:
    """Put words where there is nothing to draw."""
    axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def short_label(label: str, longest: int) -> str:
    """Cut from the middle, because the end holds the index."""
    text, half = printable(label), (longest - 1) // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[-half:]}"


def _fit(text: str, figure: Figure) -> str:
    return textwrap.fill(text, int(11 * figure.get_figwidth()))
