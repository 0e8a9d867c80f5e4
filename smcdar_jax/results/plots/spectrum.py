"""A periodogram, with the spectrum that was fitted to it."""

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from smcdar_jax.errors import InputError
from smcdar_jax.results.plots.figure import BLUE, GREY, RED, new_figure, tidy
from smcdar_jax.results.records import Status

_BANDS = 30
_LEAST_IN_BAND = 8


def plot_spectrum(
    frequencies: ArrayLike,
    periodogram: ArrayLike,
    spectra: ArrayLike,
    *,
    status: Status = "complete",
    frequency_label: str = "frequency",
) -> Figure:
    """The periodogram, with the median and the pointwise 95% band of the spectra, on log axes.

    Args:
        frequencies: Shape (n,). Any that are not positive are left out.
        periodogram: Shape (n,), in the same units as the spectra.
        spectra: Shape (draws, n): the spectral density at each posterior draw.
        status: That of the result the draws came from; the figure is marked unless "complete".
        frequency_label: The horizontal axis's label.
    """
    x, power, curves = _checked(frequencies, periodogram, spectra)
    figure = new_figure(8, 4.8, status)
    axes = figure.subplots()
    tidy(axes)
    axes.set(xscale="log", yscale="log", xlabel=frequency_label, ylabel="spectral density")
    band = np.digitize(x, np.geomspace(x[0], x[-1], _BANDS + 1)[1:-1])
    sizes, seen = np.bincount(band), power > 0
    if seen.any():
        # Fainter where they crowd, so the few at low frequencies stay plain.
        colors = to_rgba_array(GREY, np.clip(3 / np.sqrt(sizes[band[seen]]), 0.1, 0.9))
        axes.scatter(
            x[seen], power[seen], s=7, c=colors, linewidths=0, rasterized=True, label="periodogram"
        )
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(x, low, high, color=BLUE, alpha=0.3, linewidth=0, label="95% band", zorder=3)
    axes.plot(x, median, color=BLUE, label="posterior median", zorder=3)
    # On a log axis most ordinates lie below the true spectrum. Their local means do not.
    full = sizes >= _LEAST_IN_BAND
    if full.any():
        centres, means = (np.bincount(band, values)[full] / sizes[full] for values in (x, power))
        axes.plot(
            centres, means, "o", color=RED, ms=4, label="local mean of the periodogram", zorder=4
        )
    if seen.any():  # a few ordinates near zero would otherwise take most of the height
        floor = min(np.quantile(power[seen], 0.01), low[low > 0].min(initial=np.inf))
        axes.set_ylim(bottom=floor / 2)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _checked(
    frequencies: ArrayLike, periodogram: ArrayLike, spectra: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, power = np.asarray(frequencies, dtype=float), np.asarray(periodogram, dtype=float)
    curves = np.atleast_2d(np.asarray(spectra, dtype=float))
    if x.ndim != 1 or power.shape != x.shape or curves.shape[1:] != x.shape or not len(curves):
        raise InputError(
            "plot_spectrum() needs frequencies and a periodogram of shape (n,) and spectra of "
            f"shape (draws, n), but got {x.shape}, {power.shape} and {curves.shape}."
        )
    if not (x > 0).any():
        raise InputError("plot_spectrum() needs at least one positive frequency, and got none.")
    order = np.argsort(x)
    order = order[x[order] > 0]
    return x[order], power[order], curves[:, order]
