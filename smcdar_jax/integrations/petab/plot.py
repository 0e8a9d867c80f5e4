"""The fit to each observable, in each experiment."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.design import Measurement
from smcdar_jax.integrations.petab.priors import from_scale
from smcdar_jax.results.plots.figure import LITERAL, add_note, new_figure, short_label, tidy
from smcdar_jax.results.plots.outputs import no_outputs
from smcdar_jax.results.result import Result

_DRAWS = 400
_MOST_LABELS = 12


def plot_fit(problem: Any, result: Result) -> Figure:
    """A panel for each observable, with a colour for each experiment."""
    bands, panels = _bands(problem, result), defaultdict[str, Any](lambda: defaultdict(list))
    for row, each in enumerate(problem.measurements):
        panels[each.observable][each.experiment].append(row)
    across = min(math.ceil(len(panels) ** 0.5), 5)
    down = math.ceil(len(panels) / across)
    figure = new_figure(max(3.8 * across, 6.5), 2.8 * down + 0.8, result.status)
    for index, (observable, experiments) in enumerate(panels.items()):
        axes = figure.add_subplot(down, across, index + 1)
        axes.set_title(short_label(observable, 36), size=10, **LITERAL)
        _panel(axes, problem.measurements, bands, experiments)
    add_note(
        figure,
        "Dots are measurements. Lines and bands are the median and 95% of the posterior at their "
        "times, before noise.",
    )
    return figure


def _bands(problem: Any, result: Result) -> np.ndarray:
    """(3, measurements), in the measurements' units."""
    outputs, is_forward = result.outputs, bool(problem.inputs and problem.simulator.num_outputs)
    has_parameters = problem.scales.keys() <= result.particles.keys()
    if has_parameters and is_forward and outputs is None:
        raise no_outputs(result)
    is_ours = not is_forward or np.shape(outputs)[1:] == (problem.simulator.num_outputs,)
    if not (is_ours and has_parameters):
        raise InputError(
            f"This is not the result of a run on {problem.path}. Sample problem.model() first."
        )
    count = min(result.num_particles, _DRAWS)
    if not is_forward:
        outputs = [problem.simulator(dict.fromkeys(problem.inputs, 0.0))] * count
    with np.errstate(all="ignore"):
        draws = [
            problem.misfit.predictions(
                {n: result.particles[n][row] for n in problem.scales}, outputs[row], np
            )[0]
            for row in range(count)
        ]
    bands = np.nanquantile(draws, [0.025, 0.5, 0.975], axis=0)
    return np.transpose(
        [from_scale(band, m.scale) for band, m in zip(bands.T, problem.measurements, strict=True)]
    )


def _panel(
    axes: Axes,
    measurements: list[Measurement],
    bands: np.ndarray,
    experiments: dict[str, list[int]],
) -> None:
    """Against the time; or against the experiment, if each is measured at one time."""
    tidy(axes)
    times, values = np.array([(each.time, each.value) for each in measurements]).T
    is_course = any(len(set(times[rows])) > 1 for rows in experiments.values())
    own = times[np.concatenate(list(experiments.values()))]
    steady = 1.15 * np.max(own[np.isfinite(own)], initial=0) or 1.0
    for place, (name, rows) in enumerate(experiments.items()):
        rows = sorted(rows, key=times.__getitem__)
        x = (
            np.where(np.isinf(times[rows]), steady, times[rows])
            if is_course
            else np.full(len(rows), place)
        )
        (low, middle, high), colour = bands[:, rows], f"C{place if is_course else 0}"
        if len(set(x)) > 1:
            axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
        else:
            axes.vlines(x[0], low.min(), high.max(), color=colour, alpha=0.25, linewidth=10)
        axes.plot(x, middle, "-" if len(set(x)) > 1 else "_", color=colour, markersize=10)
        axes.plot(x, values[rows], ".", color=colour, label=" " + short_label(name, 24))
    if measurements[rows[0]].scale != "lin":
        axes.set_yscale("log")
    if not is_course:
        step = math.ceil(len(experiments) / _MOST_LABELS)
        labels = [short_label(name, 16) for name in experiments]
        axes.set_xticks(
            range(0, len(labels), step),
            labels[::step],
            size=7,
            rotation=30 * (len(labels) > 2),
            **LITERAL,
        )
        return
    axes.set_xlabel("Time" + "; the last is the steady state" * bool(np.isinf(own).any()))
    if any(experiments) and len(experiments) <= _MOST_LABELS:
        for text in axes.legend(fontsize=7, frameon=False).get_texts():
            text.set(**LITERAL)
