"""An axis and bins that show a sample's shape, be it skewed, heavy-tailed or multimodal."""

from typing import Literal, NamedTuple

import numpy as np

_MOST_BARS = 60
_MOST_BINS = 120
_LEAST_MODE = 0.005  # a tight cluster with this share of the draws stays in view


class Binning(NamedTuple):
    kind: Literal["empty", "constant", "integer", "linear", "log"]
    edges: np.ndarray  # the first and last are the limits of the axis


def choose_bins(draws: np.ndarray) -> Binning:
    values = np.sort(draws[np.isfinite(draws)].astype(float))
    if not values.size:
        return Binning("empty", np.array([0.0, 1.0]))
    low, high = values[0], values[-1]
    if high - low <= max(1e-12 * abs(high), 1e-280):  # no axis resolves less
        return Binning("constant", low + np.array([-1.0, 1.0]) * max(0.1 * abs(low), 0.5))
    if high - low < _MOST_BARS and (values == np.round(values)).all():
        return Binning("integer", np.arange(low - 0.5, high + 1))
    bottom, median, top = np.quantile(values, [0.025, 0.5, 0.975])
    if low > 0 and top > 15 * median and median > 3 * bottom:
        return Binning("log", np.exp(_edges(np.log(values))))
    edges = _edges(values)
    if draws.dtype.kind in "iu":  # bins of unequal numbers of integers would look like a comb
        step = np.ceil(edges[1] - edges[0])
        edges = np.arange(np.floor(edges[0]) - 0.5, edges[-1] + step, step)
    return Binning("linear", edges)


def _edges(values: np.ndarray) -> np.ndarray:
    """Equal bins for sorted values, leaving out thin tails that would crush the rest."""
    low, high = _limits(values)
    # The Freedman-Diaconis rule, but from the tightest quarter of the draws: the interquartile
    # range would span two modes and blur both.
    span = max(len(values) // 4, 1)
    width = 4.2 * (values[span:] - values[:-span]).min() / len(values) ** (1 / 3)
    number = (high - low) / max(width, (high - low) / _MOST_BINS)
    margin = 1e-9 * (high - low)  # so that rounding drops neither extreme
    return np.linspace(low - margin, high + margin, max(round(number), 12) + 1)


def _limits(values: np.ndarray) -> tuple[float, float]:
    bottom, top = np.quantile(values, [0.025, 0.975])
    span = min(max(round(_LEAST_MODE * len(values)), 5), len(values) - 1)
    starts, ends = values[:-span], values[span:]
    tight = ends - starts <= (top - bottom) / 4
    low, high = starts[tight].min(initial=bottom), ends[tight].max(initial=top)
    if high == low or values[-1] - values[0] <= 2 * (high - low):
        return values[0], values[-1]
    margin = 0.1 * (high - low)
    return max(values[0], low - margin), min(values[-1], high + margin)
