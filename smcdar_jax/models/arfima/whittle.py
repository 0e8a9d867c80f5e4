"""Whittle's likelihood, on all Fourier frequencies or on a few hundred that stand for them.

Each frequency adds −(log f + I / f) for the spectrum f and the periodogram I. Between two nodes
the surrogate interpolates log f and 1 / f linearly, so each node gets a share of its neighbours'
counts and of their periodogram. The shares are positive and the same for both terms. The result
is therefore itself a Whittle likelihood, and a narrow peak or notch placed on a node gains
nothing from the thinning.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from smcdar_jax.models.arfima.exact import is_valid

_LEAST_NODES = 224
# (components, nodes in each), from the lowest frequency. Eight more share the rest.
_TIERS = ((12, 1), (6, 2), (6, 4), (6, 8))
_WIDE_COMPONENTS = 8


class Frequencies(NamedTuple):
    """What the spectrum needs to know of some frequencies ω."""

    cosines: Any  # cos(kω), one row for each lag k from 1
    sines: Any
    log_gaps: Any  # log |1 − exp(iω)|²

    @classmethod
    def of(cls, angles: np.ndarray, order: int) -> "Frequencies":
        phases = np.outer(np.arange(1, max(order, 1) + 1), angles)
        with np.errstate(divide="ignore"):
            return cls(np.cos(phases), np.sin(phases), 2 * np.log(2 * np.abs(np.sin(angles / 2))))


class Nodes(NamedTuple):
    frequencies: Frequencies
    counts: Any  # how many Fourier frequencies each stands for
    power: Any  # their summed periodogram


def fourier_power(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Fourier frequencies in (0, π], and |DFT|² / n at each."""
    power = np.abs(np.fft.rfft(series)[1:]) ** 2 / len(series)
    return 2 * math.pi * np.arange(1, len(power) + 1) / len(series), power


def all_nodes(series: np.ndarray, order: int) -> Nodes:
    angles, power = fourier_power(series)
    counts = np.ones(len(angles))
    if len(series) % 2 == 0:
        counts[-1] = 0.5  # the transform is real at π
    return Nodes(Frequencies.of(angles, order), counts, counts * power)


def thinned_nodes(series: np.ndarray, order: int) -> Nodes:
    """About 2.5 √n nodes, and at least 224, closest together where the spectrum is steep."""
    nodes = all_nodes(series, order)
    total = len(nodes.counts)
    size = max(_LEAST_NODES, _WIDE_COMPONENTS * round(3.5 * math.sqrt(total) / _WIDE_COMPONENTS))
    if total <= size:
        return nodes
    chosen = _place(_steepness(nodes.power / nodes.counts) ** (2 / 3), size)
    position = np.interp(np.arange(total), chosen, np.arange(size))
    below = np.minimum(position.astype(int), size - 2)

    def shared(values: np.ndarray) -> np.ndarray:
        upper = values * (position - below)
        return np.bincount(below, values - upper, size) + np.bincount(below + 1, upper, size)

    frequencies = Frequencies(*(table[..., chosen].copy() for table in nodes.frequencies))
    return Nodes(frequencies, shared(nodes.counts), shared(nodes.power))


def squared_gain(coefficients: Any, frequencies: Frequencies) -> Any:
    """|1 − Σ cₖ exp(ikω)|², for NumPy or JAX arrays."""
    real = 1 - sum(c * frequencies.cosines[k] for k, c in enumerate(coefficients))
    imaginary = sum(c * frequencies.sines[k] for k, c in enumerate(coefficients))
    return real**2 + imaginary**2


def terms(nodes: Nodes, ar: jax.Array, ma: jax.Array, d: jax.Array, sigma2: jax.Array) -> jax.Array:
    """Each node's log-likelihood. All are -inf unless the process is stationary."""
    frequencies = nodes.frequencies
    precision = squared_gain(ar, frequencies) / (sigma2 * squared_gain(-ma, frequencies))
    memory = d * frequencies.log_gaps
    values = nodes.counts * (jnp.log(precision) + memory - math.log(2 * math.pi))
    values -= nodes.power * precision * jnp.exp(memory)
    return jnp.where(is_valid(ar, d, sigma2) & (values < jnp.inf), values, -jnp.inf)


def grouped(values: jax.Array) -> jax.Array:
    """Sums of the nodes' terms: single ones at the lowest frequencies, then ever wider bands."""
    parts = []
    wide = max(len(values) - sum(count * width for count, width in _TIERS), 0) // _WIDE_COMPONENTS
    for count, width in (*_TIERS, (_WIDE_COMPONENTS, max(wide, 8))):
        end = min(count, len(values) // width) * width
        if end:
            parts.append(values[:end].reshape(-1, width).sum(axis=1))
            values = values[end:]
    return jnp.concatenate([*parts, values.sum(keepdims=True)] if len(values) else parts)


def _steepness(power: np.ndarray) -> np.ndarray:
    """A rough bound on the slope of the log spectrum, a frequency.

    Poles at 0 and π are always allowed for. Elsewhere it takes a step between neighbouring
    windows of the periodogram that is too large to be noise, at any width of window.
    """
    total = len(power)
    index = np.arange(1, total + 1)
    slope = 1.5 / index + 0.15 / index[::-1] + 3 / total
    sums, width = power + 1e-30 * power.mean() + np.finfo(float).tiny, 1
    while 8 * width <= total:
        sums, width = sums[:-width] + sums[width:], 2 * width
        step = np.abs(np.log(sums[width:]) - np.log(sums[:-width]))
        noise = math.sqrt(2 / (width - 0.9))
        seen = np.pad(np.where(step > 4.5 * noise, step / width, 0), (width, width - 1))
        slope = np.maximum(slope, ndimage.maximum_filter1d(seen, 2 * width))
    return slope


def _place(density: np.ndarray, size: int) -> np.ndarray:
    """`size` distinct indices, the first and last among them, spread in proportion to `density`."""
    low, high = 0.0, 1 / density.min()
    for _ in range(60):  # no step may hold more than one node
        middle = (low + high) / 2
        enough = np.minimum(middle * density[1:], 1).sum() >= size - 1
        low, high = (low, middle) if enough else (middle, high)
    reached = np.concatenate([[0], np.cumsum(np.minimum(high * density[1:], 1))])
    chosen = np.searchsorted(reached, np.arange(size) - 1e-6)
    chosen[-1] = len(density) - 1
    return chosen
