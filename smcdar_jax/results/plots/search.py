"""What the climbs found."""

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from smcdar_jax.errors import InputError
from smcdar_jax.results.plots.figure import BLUE, GREY, add_note, new_figure, tidy
from smcdar_jax.results.records import RunRecord
from smcdar_jax.results.reporting.summary import climbs_clause


def plot_search(result: RunRecord) -> Figure:
    """A waterfall: each climb's last log-likelihood, the best first. Steps are optima."""
    climbs = result.climbs
    if climbs is None:
        raise InputError(
            'This result has no climbs to plot. Only method="auto" makes them, and not when a '
            "surrogate, reuse or initial leads the way, or when noise or the budget rules them "
            "out. To climb from points of your own, pass start=."
        )
    best = climbs.log_likelihood.max()
    order = np.argsort(-climbs.log_likelihood, kind="stable")
    rows = np.repeat(order, climbs.num_climbs[order])
    gaps, ranks = best - climbs.log_likelihood[rows], np.arange(1, len(rows) + 1)
    figure = new_figure(7, 4.5, result.status)
    axes = figure.subplots()
    tidy(axes)
    axes.plot(ranks, gaps, color=GREY, linewidth=0.8)
    axes.plot(ranks, gaps, "o", color=BLUE, markersize=5 if len(rows) <= 60 else 2.5)
    axes.set_yscale("symlog", linthresh=1.0)
    axes.set(
        title=f"Best log-likelihood: {best:.6g}",
        xlabel="climbs, the best first",
        ylabel="log-likelihood below the best",
        ylim=(-0.15, max(2 * gaps.max(), 10)),
    )
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    add_note(figure, climbs_clause(climbs).capitalize() + ".")
    return figure
