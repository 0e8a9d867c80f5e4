"""The posterior, one scalar and two scalars at a time."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from smcdar_jax.errors import InputError
from smcdar_jax.results.plots.binning import Binning, choose_bins
from smcdar_jax.results.plots.figure import (
    BLUE,
    GREY,
    LITERAL,
    add_note,
    new_figure,
    say,
    short_label,
    tidy,
)
from smcdar_jax.results.records import RunRecord
from smcdar_jax.results.reporting.columns import Column, flatten, select, shorten

# How many scalars to draw by default, and at most when they are asked for by name.
_MARGINALS = (36, 100)
_PAIRS = (8, 16)
_MOST_POINTS = 4000


def plot_marginals(result: RunRecord, names: str | Iterable[str] | None = None) -> Figure:
    """A histogram of each scalar, over a mark for its median and central 95% interval."""
    columns, note = _choose(result, names, _MARGINALS)
    across = len(columns) if len(columns) <= 3 else math.ceil(math.sqrt(len(columns)))
    down = math.ceil(len(columns) / across)
    width, height = (5.0, 3.0) if across == 1 else (2.8, 2.1) if across <= 4 else (2.2, 1.7)
    figure = new_figure(width * across, height * down + 0.4, result.status)
    grid = figure.add_gridspec(down, across)
    for index, column in enumerate(columns):
        axes, bins = figure.add_subplot(grid[index]), choose_bins(column.draws)
        _histogram(axes, column.draws, bins)
        _scale(axes.xaxis, bins)
        axes.set_xlabel(short_label(column.label, 24), **LITERAL)
    add_note(figure, f"Dot and bar: median and 95% interval. {note}")
    return figure


def plot_pairs(result: RunRecord, names: str | Iterable[str] | None = None) -> Figure:
    """A scatter plot of each pair of scalars, with their histograms on the diagonal."""
    columns, note = _choose(result, names, _PAIRS)
    binnings = [choose_bins(column.draws) for column in columns]
    side = max(4.0, 1.3 * len(columns) + 2.2)
    figure = new_figure(side, side, result.status)
    grid = figure.add_gridspec(len(columns), len(columns))
    points = [
        _points(column, bins, seed)
        for seed, (column, bins) in enumerate(zip(columns, binnings, strict=True))
    ]
    opacity = float(np.clip(12 / math.sqrt(len(points[0])), 0.15, 0.8))
    for row, column in np.transpose(np.tril_indices(len(columns))).tolist():
        axes = figure.add_subplot(grid[row, column])
        if row == column:
            _histogram(axes, columns[row].draws, binnings[row])
            if len(columns) > 1:
                axes.set_title(short_label(columns[row].label, 16), size=10, pad=3, **LITERAL)
        else:
            axes.plot(
                points[column],
                points[row],
                ".",
                color=BLUE,
                alpha=opacity,
                ms=4,
                mew=0,
                rasterized=True,
            )
            _scale(axes.yaxis, binnings[row], labelled=column == 0)
            tidy(axes)
            if column == 0:
                axes.set_ylabel(short_label(columns[row].label, 16), **LITERAL)
        _scale(axes.xaxis, binnings[column], labelled=row == len(columns) - 1)
        if row == len(columns) - 1:
            axes.set_xlabel(short_label(columns[column].label, 16), **LITERAL)
    figure.align_labels()
    if note:
        add_note(figure, note)
    return figure


def _choose(
    result: RunRecord, names: str | Iterable[str] | None, limits: tuple[int, int]
) -> tuple[list[Column], str]:
    columns = select(flatten(result.particles, result.periods), names)
    if not columns:
        raise InputError("This result has nothing to plot: all its parameters have size zero.")
    shown = shorten(columns, limits[names is not None])
    if len(shown) == len(columns):
        return shown, ""
    return shown, f"Showing {len(shown)} of {len(columns):,}; choose others with names=[...]."


def _points(column: Column, bins: Binning, seed: int) -> np.ndarray:
    values = column.draws[:_MOST_POINTS].astype(float)
    if bins.kind == "integer":  # jittered, or they would hide one another
        return values + np.random.default_rng(seed).uniform(-0.25, 0.25, len(values))
    return values


def _histogram(axes: Axes, draws: np.ndarray, bins: Binning) -> None:
    tidy(axes)
    axes.spines["left"].set_visible(False)
    axes.set(yticks=[], ylim=(-0.1, 1.2))
    values = draws[np.isfinite(draws)].astype(float)
    if bins.kind == "empty":
        say(axes, "no finite values")
        return
    remarks = []
    if bins.kind == "constant":
        axes.vlines(values[0], 0, 1, color=BLUE, linewidth=2)
        remarks.append("constant")
    else:
        counts = np.histogram(values, bins.edges)[0]
        heights = counts / counts.max()
        if bins.kind == "integer":
            axes.bar(bins.edges[:-1] + 0.5, heights, color=BLUE, alpha=0.7)
        else:
            axes.stairs(heights, bins.edges, fill=True, color=BLUE, alpha=0.7)
        low, median, high = np.quantile(values, [0.025, 0.5, 0.975], method="nearest")
        axes.plot([low, high], [-0.05, -0.05], color="black", linewidth=1.2)
        axes.plot(median, -0.05, "o", color="black", markersize=3.5)
        beyond = len(values) - counts.sum()
        if beyond:
            remarks.append(f"{_share(beyond, len(draws))} off the axis")
    missing = len(draws) - len(values)
    if missing:
        remarks.append(f"{_share(missing, len(draws))} not finite")
    if remarks:
        remark = ", ".join(remarks)
        axes.text(1, 1, remark, ha="right", va="top", size=8, color=GREY, transform=axes.transAxes)


def _share(part: int, whole: int) -> str:
    return f"{100 * part / whole:.2g}%" if part < 0.99 * whole else "over 99%"


def _scale(axis: Axis, bins: Binning, labelled: bool = True) -> None:
    name = axis.axis_name  # type: ignore[attr-defined]
    low, high = bins.edges[[0, -1]]
    margin = 0.03 * (high - low)
    if bins.kind == "log":
        axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
        axis.set_major_locator(ticker.LogLocator(numticks=4))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.axes.set(**{f"{name}lim": (low - margin, high + margin)})
        if bins.kind == "empty":
            axis.set_ticks([])
        elif bins.kind == "constant":
            axis.set_ticks([(low + high) / 2], [f"{(low + high) / 2:.6g}"])
        else:
            formatter = ticker.ScalarFormatter()
            formatter.set_powerlimits((-3, 5))
            axis.set_major_formatter(formatter)
            whole = bins.kind == "integer"
            # Matplotlib's own count assumes short labels, which narrow posteriors do not have.
            gaps = int(np.clip(0.5 * axis.get_tick_space(), 3, 6))
            axis.set_major_locator(
                ticker.MaxNLocator(gaps, steps=[1, 2, 3, 4, 5, 10], integer=whole)
            )
    axis.get_offset_text().set_fontsize(8)
    axis.set_tick_params(labelsize=8, label1On=labelled)
    if not labelled:
        axis.set_major_formatter(ticker.NullFormatter())
