"""Text with parameters in it: {{name}}, {{name[2]}}, or either with a format, as {{name:.6e}}."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcdar_jax.errors import ModelError

# It begins as a name does, so that nested lists of numbers are left alone.
_PLACE = re.compile(
    r"\{\{\s*([^\W\d][^{}\[\]:\n]*?)\s*((?:\[[^{}\]\n]*\])*)\s*(?::([^{}\n]*?))?\s*\}\}"
)


def filled(text: str, params: Mapping[str, Any]) -> str:
    """A whole array is written with spaces between its values. With no format, no digit is lost."""

    def written(match: re.Match[str]) -> str:
        values = np.asarray(params[match[1]])[_indices(match[2])]
        return " ".join(_formatted(value, match[3]) for value in np.ravel(values).tolist())

    return _PLACE.sub(written, text)


def check_places(text: str, where: str, shapes: Mapping[str, tuple[int, ...]]) -> set[str]:
    """Raise for one that these parameters cannot fill. Returns the names in them."""
    matches = list(_PLACE.finditer(text))
    for match in matches:
        line = f", line {text.count(chr(10), 0, match.start()) + 1}," * ("\n" in text)
        subject = f"{where}{line} has {match[0]}"
        if match[1] not in shapes:
            raise ModelError(
                f"{subject}, but the program's parameters are {', '.join(shapes)}. Correct the "
                "name, or add it to the prior and to any inputs=."
            )
        try:
            np.empty(shapes[match[1]])[_indices(match[2])]
        except (IndexError, ValueError):
            raise ModelError(
                f"{subject}, but {match[1]} has shape {shapes[match[1]]}. Indices start at 0."
            ) from None
        try:
            _formatted(1.0, match[3])
        except ValueError:
            raise ModelError(
                f"{subject}, whose format is not one of Python's for a number, such as .6e or "
                "12.4f."
            ) from None
    return {match[1] for match in matches}


def _indices(text: str) -> tuple[int, ...]:
    return tuple(map(int, text[1:-1].replace("][", ",").split(","))) if text else ()


def _formatted(value: float, style: str | None) -> str:
    if not style:
        return repr(value)
    return format(round(value) if style.endswith("d") else value, style)
