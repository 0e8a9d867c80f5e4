"""A forward model's predictions under the posterior."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smcdar_jax.errors import InputError
from smcdar_jax.evaluation.layout import unpack
from smcdar_jax.results.plots.figure import BLUE, LITERAL, add_note, new_figure, short_label, tidy
from smcdar_jax.results.records import UNFINISHED, RunRecord

_MOST_NUMBERS, _LEAST_DRAWS = 2**23, 200  # that the bands are made from
_MOST_PANELS, _MOST_COLUMNS = 12, 6
_BANDS = {0.95: 0.2, 0.5: 0.35}  # and their opacity


def plot_outputs(result: RunRecord, observed: Any = None, x: Any = None) -> Figure:
    """The median and bands of each output along its first axis."""
    codec = None if result.evaluations is None else result.evaluations.codec
    if codec is None or result.output_codes is None:
        raise no_outputs(result)
    size = codec.decode(result.output_codes[:1]).size
    codes = result.output_codes[: max(_MOST_NUMBERS // size, _LEAST_DRAWS)]
    panels = list(_panels(unpack(codec.decode(codes), codec.layout), observed))
    shown = panels[:_MOST_PANELS]
    across = 1 if len(shown) <= 3 else 2
    down = math.ceil(len(shown) / across)
    figure = new_figure(7.5 if across == 1 else 11, 2.3 * down + 0.8, result.status)
    grid = figure.add_gridspec(down, across)
    for index, (label, draws, seen) in enumerate(shown):
        fits = x is not None and np.shape(x) == draws.shape[1:]
        axes = figure.add_subplot(grid[index])
        _bands(axes, np.asarray(x) if fits else np.arange(draws.shape[1]), draws, seen)
        axes.set_ylabel(short_label(label, 24), **LITERAL)
    note = "Median, with 50% and 95% bands of the model's output, before the observations' noise."
    add_note(figure, note + f" Showing {len(shown)} of {len(panels)}." * (len(shown) < len(panels)))
    return figure


def no_outputs(result: RunRecord) -> InputError:
    """Why a result has none at its samples, and what to do."""
    test = result.emulation_test
    if result.status in UNFINISHED:
        reason = f"The run is unfinished: {UNFINISHED[result.status]}."
    elif result.status == "approximate":
        reason = (
            "With surrogate_only, the model itself did not run at the samples. Pass this result "
            "as initial= to a run of a forward model without that setting."
        )
    elif test is None or result.evaluations is None or result.evaluations.codec is None:
        reason = "Its model gave only a log-likelihood. Write it with Model.from_forward."
    else:
        reason = (
            "The run emulated the log-likelihood, since the outputs were too rough for so few runs"
            + ("" if test.passed else ", and that emulator failed its test too")
            + ". Go on with a larger budget, or with none, by a checkpoint or reuse=. The outputs "
            "of the runs that were made are in result.evaluations.outputs."
        )
    return InputError(f"This result has no outputs to plot. {reason}")


def _panels(outputs: Any, observed: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """A matrix of a few columns gets a panel for each; any other array is flattened."""
    named = outputs if isinstance(outputs, dict) else {"output": outputs}
    if observed is not None and isinstance(observed, Mapping) != isinstance(outputs, dict):
        kind = "a dict by their names" if isinstance(outputs, dict) else "an array"
        raise InputError(f"observed must be like the outputs, which are {kind}.")
    given = observed if isinstance(observed, Mapping) else {"output": observed}
    for name, draws in named.items():
        seen = None if given.get(name) is None else np.asarray(given[name], float)
        if seen is not None and seen.shape != draws.shape[1:]:
            raise InputError(
                f"observed has shape {seen.shape} where {name!r} has {draws.shape[1:]}. They must "
                "be the same; use NaN for what was not observed."
            )
        if draws.ndim == 3 and draws.shape[2] <= min(_MOST_COLUMNS, draws.shape[1]):
            for column in range(draws.shape[2]):
                own = None if seen is None else seen[:, column]
                yield f"{name}[:,{column}]", draws[:, :, column], own
        elif draws.size:
            yield name, draws.reshape(len(draws), -1), None if seen is None else seen.ravel()


def _bands(axes: Axes, x: np.ndarray, draws: np.ndarray, seen: np.ndarray | None) -> None:
    tidy(axes)
    if x.dtype.kind in "iuf" and len(x) > 1 and (x == x.round()).all():  # years, or indices
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    draws = np.where(np.isfinite(draws), draws, np.nan)
    for share, opacity in _BANDS.items():
        low, high = np.quantile(draws, [(1 - share) / 2, (1 + share) / 2], axis=0)
        if len(x) == 1:
            axes.vlines(x, low, high, color=BLUE, alpha=opacity, linewidth=12)
        else:
            axes.fill_between(x, low, high, color=BLUE, alpha=opacity, linewidth=0)
    axes.plot(x, np.median(draws, axis=0), "o" if len(x) == 1 else "-", color=BLUE)
    if seen is not None:
        axes.plot(
            x,
            seen,
            ".",
            color="black",
            markersize=5 if len(x) < 500 else 1,
            zorder=1 + 2 * (len(x) < 500),
        )
