"""Whether a template's format hands a value to the program as it is."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from smcdar_jax.evaluation.workers.templates import Place

_OF_FIXED = 1e-4  # the share of its size that a fixed value may lose; .4e loses less
_OF_PRIOR = 0.01  # and of the prior's spread near it, that a draw may lose
_OF_POSTERIOR = 0.3  # and of a posterior's sd, at which its variance is some 3% too large
_SHARE_OF_DRAWS = 0.02  # that may lose more
_NEARBY = 0.05  # the share of the draws on either side of one that gives the spread near it
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d*)")
_MORE_DIGITS = "Give it more digits, as .8e does, or no format"


def fault_of_fixed(place: Place, value: np.ndarray) -> str | None:
    """How the format spoils a fixed value, as the rest of a sentence about the place."""
    return _fault(place, value[None], lambda values: _OF_FIXED * abs(values), "of a fixed value")


def fault_in_prior(place: Place, draws: np.ndarray) -> str | None:
    """The same for draws of the prior. The format d asks for rounding, which is then no fault."""
    if not place.style.endswith("d"):
        return _fault(place, draws, lambda values: _OF_PRIOR * _spread_near(values), "of its prior")
    return _fault(place, draws, _any_if_wider_than_a_step, "of its prior")


def fault_in_posterior(place: Place, draws: np.ndarray, widths: np.ndarray) -> str | None:
    """The same for samples. `widths` are the sds of the parameter's elements."""
    allowed = np.inf if place.style.endswith("d") else _OF_POSTERIOR * widths[place.indices]
    return _fault(place, draws, lambda _: np.ravel(allowed), "that the posterior needs")


def _fault(
    place: Place, draws: np.ndarray, allowed: Callable[[np.ndarray], np.ndarray], whose: str
) -> str | None:
    chosen: tuple[Any, ...] = (slice(None), *place.indices)
    values = draws[chosen].reshape(len(draws), -1).astype(float)
    values = np.sort(values[np.isfinite(values).all(axis=1)], axis=0)
    if not values.size:
        return None
    texts = [place.written(value) for value in values.ravel().tolist()]
    longest, width = max(texts, key=len), _width(place)
    if width and len(longest) > width and _touches_a_number(place):
        return (
            f"whose format is too narrow: {longest} overflows its {width} columns and runs into "
            "its neighbour. Widen the field, or use a format with an exponent"
        )
    lost = abs(np.reshape([_number(text) for text in texts], values.shape) - values)
    is_spoilt = ~(lost <= allowed(values))
    if is_spoilt.mean(axis=0).max() <= _SHARE_OF_DRAWS:
        return None
    example = is_spoilt.argmax()
    return (
        f"whose format loses digits {whose}: {values.flat[example]:.10g} is written as "
        f"{texts[example].strip()}. {_MORE_DIGITS}"
    )


def _spread_near(ordered: np.ndarray) -> np.ndarray:
    """The sd of a uniform distribution that is as dense as the draws are about each."""
    count = len(ordered)
    reach = max(round(_NEARBY * count), 1)
    low, high = (np.clip(np.arange(count) + step, 0, count - 1) for step in (-reach, reach))
    return (ordered[high] - ordered[low]) * (count / (high - low) / np.sqrt(12))[:, None]


def _any_if_wider_than_a_step(values: np.ndarray) -> np.ndarray:
    """Draws of a switch between 0 and 1 span a little less than one."""
    return np.where(np.ptp(values, axis=0) > 0.95, np.inf, 0.0)


def _number(text: str) -> float:
    """As a program that expects the format would read it."""
    try:
        return float(re.sub(r"[^-+.\deE]", "", text)) / (100 if "%" in text else 1)
    except ValueError:
        return np.nan


def _width(place: Place) -> int:
    found = _WIDTH.match(place.style)
    return int(found[1]) if found and found[1] else 0


def _touches_a_number(place: Place) -> bool:
    text, (start, end) = place.match.string, place.match.span()
    before, after = text[max(start - 2, 0) : start], text[end : end + 2]
    return before == "}}" or after == "{{" or before[-1:].isdigit() or after[:1].isdigit()
