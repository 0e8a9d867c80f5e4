"""How a run went, and how well its surrogate served."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smcdar_jax.errors import InputError
from smcdar_jax.results.plots.binning import choose_bins
from smcdar_jax.results.plots.figure import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    add_note,
    new_figure,
    say,
    tidy,
)
from smcdar_jax.results.records import UNFINISHED, RunRecord
from smcdar_jax.results.reporting.summary import cost_line


def plot_run(result: RunRecord) -> Figure:
    """Temperatures, acceptance, the particles' health and the cost, stage by stage."""
    figure = new_figure(10, 7, result.status)
    panels = {
        "Temperature": _temperatures,
        "Acceptance": _acceptance,
        "Particles": _health,
        "Cost, in full evaluations": _cost,
    }
    for axes, (title, draw) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        tidy(axes)
        axes.set_title(title, loc="left", weight="bold", size=11, pad=22)
        if not result.stages:
            say(axes, "no stage was completed")
            continue
        draw(axes, result)
        axes.set(xlabel="stage", xlim=(-0.7, len(result.stages) + 0.7))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        # Above the panel, where it can cover no data.
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
            fontsize=8,
            borderaxespad=0,
            columnspacing=1,
        )
    add_note(
        figure,
        cost_line(result.num_full_evaluations, result.num_surrogate_evaluations, result.seconds),
    )
    return figure


def plot_surrogate(result: RunRecord) -> Figure:
    """The surrogate against the full log-likelihood at the final particles."""
    fit = result.surrogate_fit
    if fit is None or (fit.raw is None and fit.calibrated is None):
        reason = {
            "complete": "it used no surrogate. Give the model one, as Model(..., surrogate=cheap)",
            "emulated": "its samples never met the likelihood. See result.emulation_test",
            "approximate": "it never evaluated the likelihood. Plot an exact run",
            **UNFINISHED,
        }
        raise InputError(f"This result has no surrogate fit to plot: {reason[result.status]}.")
    titles = {
        "Before calibration" if fit.calibrated is not None else "Not calibrated": fit.raw,
        "After calibration" if fit.raw is not None else "Learned surrogate": fit.calibrated,
    }
    panels = {title: values for title, values in titles.items() if values is not None}
    figure = new_figure(4.5 * len(panels), 4.8, result.status)
    grid = figure.subplots(1, len(panels), squeeze=False)
    for axes, (title, values) in zip(grid.flat, panels.items(), strict=True):
        _against_full(axes, fit.full, values, title)
    add_note(
        figure, "Both are centred, since a constant does not matter. The line is a perfect fit."
    )
    return figure


def _series(result: RunRecord, name: str) -> np.ndarray:
    return np.array([getattr(stage, name) for stage in result.stages], dtype=float)


def _line(axes: Axes, values: np.ndarray, label: str, color: str, **style: Any) -> None:
    size = 4 if len(values) <= 40 else 2
    stages = np.arange(1, len(values) + 1)
    axes.plot(stages, values, marker="o", markersize=size, label=label, color=color, **style)


def _temperatures(axes: Axes, result: RunRecord) -> None:
    full, surrogate = _series(result, "temperature"), _series(result, "surrogate_temperature")
    _line(axes, full, "likelihood", BLUE)
    if surrogate.any():
        _line(axes, surrogate, "surrogate", ORANGE)
    both = np.concatenate([full, surrogate])
    least = both[both > 0].min(initial=1.0)
    if least < 0.03:  # logarithmic, but with a place for zero
        decades = -np.floor(np.log10(least))
        step = np.ceil(decades / 6)
        powers = np.arange(0, -decades - step, -step)
        axes.set_yscale("symlog", linthresh=10 ** powers[-1], linscale=0.7 * step)
        axes.set_yticks([0, *10**powers])
        axes.set_ylim(-0.2 * 10 ** powers[-1], 1.5**step)
    else:
        axes.set_ylim(-0.03, 1.03)


def _acceptance(axes: Axes, result: RunRecord) -> None:
    screen = _series(result, "screen_acceptance")
    if (screen < 1).any():
        _line(axes, screen, "passed the screen", ORANGE)
        _line(axes, _series(result, "second_acceptance"), "then accepted", GREEN)
    _line(axes, _series(result, "acceptance"), "overall", BLUE, linestyle="--")
    _as_shares(axes)


def _health(axes: Axes, result: RunRecord) -> None:
    sizes = _series(result, "num_particles")
    # The weights belong to the population that entered the stage, which may have been smaller.
    entering = np.concatenate([sizes[:1], sizes[:-1]])
    _line(axes, np.minimum(_series(result, "ess") / entering, 1), "ESS before resampling", BLUE)
    _line(axes, _series(result, "moved"), "moved", ORANGE)
    _line(axes, _series(result, "distinct"), "distinct", GREEN, linestyle="--")
    _as_shares(axes)


def _as_shares(axes: Axes) -> None:
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))


def _cost(axes: Axes, result: RunRecord) -> None:
    full = _series(result, "num_full_evaluations")
    surrogate = _series(result, "cost") - full
    stages = np.arange(1, len(full) + 1)
    axes.bar(stages, full, color=BLUE, label="likelihood")
    if (surrogate > 0).any():
        axes.bar(stages, surrogate, bottom=full, color=ORANGE, label="surrogate")
    outside = result.num_full_evaluations - full.sum()
    if outside > 0:
        axes.bar(0, outside, color=GREY, label="likelihood, outside the stages")
    axes.set_ylim(0, 1.05 * max((full + surrogate).max(), outside, 1))
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))


def _against_full(axes: Axes, full: np.ndarray, surrogate: np.ndarray, title: str) -> None:
    tidy(axes)
    axes.set(title=title, xlabel="full log-likelihood", ylabel="surrogate log-likelihood")
    finite = np.isfinite(full) & np.isfinite(surrogate)
    if not finite.any():
        say(axes, "no finite values")
        return
    x = full[finite] - np.median(full[finite])
    error = surrogate[finite] - full[finite]
    y = x + error - np.median(error)
    axes.plot(x, y, ".", color=BLUE, alpha=0.5, markersize=7, markeredgewidth=0)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    lines = [f"sd of the difference: {error.std():.2g}"]
    both = np.concatenate([x, y])
    low, high = choose_bins(both).edges[[0, -1]]
    beyond = np.count_nonzero((y < low) | (y > high) | (x < low) | (x > high))
    if beyond:
        lines.append(f"{beyond} of {len(full)} off the axes")
    if not finite.all():
        lines.append(f"{np.count_nonzero(~finite)} of {len(full)} not finite")
    limits = low - 0.05 * (high - low), high + 0.05 * (high - low)
    axes.set(xlim=limits, ylim=limits)
    axes.text(0.03, 0.97, "\n".join(lines), va="top", size=9, transform=axes.transAxes)
