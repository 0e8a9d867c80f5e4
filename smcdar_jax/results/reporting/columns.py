"""Named arrays of draws as one labelled column a scalar, and each column's statistics."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from smcdar_jax.errors import SettingsError

QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
STATISTICS = ("mean", "sd", *QUANTILES)


class Column(NamedTuple):
    parameter: str
    label: str  # "sigma", "ar[0]" or "L[1,0]"
    draws: np.ndarray


Periods = Mapping[str, tuple[float, float]]


def flatten(particles: Mapping[str, np.ndarray], periods: Periods | None = None) -> list[Column]:
    """The columns in order, with distinct labels. A parameter of size zero has none.

    One that has a period is cut opposite its circular mean, and not at its prior's ends.
    """
    columns, taken = [], set()
    for name, value in particles.items():
        array = np.asarray(value)
        parts = (
            {".real": array.real, ".imag": array.imag} if array.dtype.kind == "c" else {"": array}
        )
        for index in np.ndindex(array.shape[1:]):
            for suffix, part in parts.items():
                label = name + (f"[{','.join(map(str, index))}]" if index else "") + suffix
                while label in taken:
                    label += "'"
                taken.add(label)
                draws = part[:, *index]
                if periods and label in periods:
                    draws = about_circular_mean(draws, *periods[label])
                columns.append(Column(name, label, draws))
    return columns


def about_circular_mean(draws: np.ndarray, low: float, high: float) -> np.ndarray:
    """Within half a period of the circular mean."""
    period = high - low
    mean = np.angle(np.exp(2j * np.pi * (draws - low) / period).sum()) / (2 * np.pi) % 1
    start = low + period * (mean - 0.5)
    return start + (draws - start) % period


def select(columns: list[Column], names: str | Iterable[str] | None) -> list[Column]:
    """The columns that these parameter names or labels stand for, in the order asked."""
    if names is None:
        return columns
    wanted: list[object] = (
        list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    )
    chosen = {}
    for name in wanted or [None]:
        found = [column for column in columns if name in (column.parameter, column.label)]
        if not found:
            known = list(dict.fromkeys(column.parameter for column in columns))
            raise SettingsError(
                f"names={name if wanted else wanted!r} matches no parameter that has values. Use "
                f"{', '.join(map(repr, known[:20]))}{', ...' if len(known) > 20 else ''}, or the "
                f"label of one element, as in the summary's first column."
            )
        chosen.update({column.label: column for column in found})
    return list(chosen.values())


def shorten(columns: list[Column], limit: int) -> list[Column]:
    """At most `limit` columns, cut from the longest parameters so that they hide no others."""
    seen: dict[str, int] = {}
    places = []
    for column in columns:
        seen[column.parameter] = seen.get(column.parameter, 0) + 1
        places.append(seen[column.parameter])
    return [columns[i] for i in np.sort(np.argsort(places, kind="stable")[:limit])]


def describe(draws: np.ndarray) -> dict[str, float]:
    """Mean, standard deviation and quantiles. A NaN among the draws makes all of them NaN."""
    values = np.asarray(draws, dtype=float)
    with np.errstate(all="ignore"):
        low, high = values.min(), values.max()
        if low == high:
            return dict.fromkeys(STATISTICS, float(low)) | {"sd": 0.0}
        # A power of two scales exactly, and keeps the squares from overflowing or vanishing.
        exponent = math.frexp(max(-low, high))[1]
        scaled = np.ldexp(values, -exponent)
        moments = (
            np.ldexp([scaled.mean(), scaled.std(ddof=1)], exponent)
            if len(values) > 1
            else [low] * 2
        )
        finite = np.isfinite(low) and np.isfinite(high)
        quantiles = np.quantile(
            values, list(QUANTILES.values()), method="linear" if finite else "nearest"
        )
    return dict(zip(STATISTICS, map(float, [*moments, *quantiles]), strict=True))
