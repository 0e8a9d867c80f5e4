"""Text with parameters in it: {{name}}, {{name[2]}}, or either with a format, as {{name:.6e}}."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.errors import ModelError

# What is not a parameter is a mistake if it begins as a name does. Nested lists of numbers do not.
_OTHER_NAME = r"[^\W\d][^{}\[\]:\n]*?"
_AFTER_NAME = r"\s*((?:\[[^{}\]\n]*\])*)\s*(?::([^{}\n]*?))?\s*\}\}"


class Place(NamedTuple):
    name: str
    match: re.Match[str]

    @property
    def style(self) -> str:
        return self.match[3] or ""

    @property
    def indices(self) -> tuple[int, ...]:
        text = self.match[2]
        return tuple(map(int, text[1:-1].replace("][", ",").split(","))) if text else ()

    def written(self, value: float) -> str:
        """With no format, no digit is lost."""
        if not self.style:
            return repr(value)
        return format(round(value) if self.style.endswith("d") else value, self.style)

    def subject(self, where: str) -> str:
        """The beginning of a message about it."""
        text = self.match.string
        line = f", line {text.count(chr(10), 0, self.match.start()) + 1}," * ("\n" in text)
        return f"{where}{line} has {self.match[0]}"


def places(text: str, names: Iterable[str]) -> Iterator[Place]:
    """The longest name that fits is meant, so a name may hold a colon or brackets itself."""
    known = {spelling: name for name in names for spelling in _spellings(name)}
    known |= {name: name for name in names}
    choices = [*map(re.escape, sorted(known, key=len, reverse=True)), _OTHER_NAME]
    for match in re.finditer(r"\{\{\s*(" + "|".join(choices) + ")" + _AFTER_NAME, text):
        yield Place(known.get(match[1], match[1]), match)


def filled(text: str, params: Mapping[str, Any]) -> str:
    """A whole array is written with spaces between its values."""
    pieces, end = [], 0
    for place in places(text, params):
        values = np.ravel(np.asarray(params[place.name])[place.indices]).tolist()
        pieces += [text[end : place.match.start()], " ".join(map(place.written, values))]
        end = place.match.end()
    return "".join(pieces) + text[end:]


def check_place(place: Place, where: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Raise if these parameters cannot fill it."""
    if place.name not in shapes:
        raise ModelError(
            f"{place.subject(where)}, but the program's parameters are {', '.join(shapes)}. "
            "Correct the name, or add it to the prior and to any inputs=."
        )
    try:
        np.empty(shapes[place.name])[place.indices]
    except (IndexError, ValueError):
        raise ModelError(
            f"{place.subject(where)}, but {place.name} has shape {shapes[place.name]}. Indices "
            "start at 0."
        ) from None
    try:
        place.written(1.0)
    except ValueError:
        raise ModelError(
            f"{place.subject(where)}, whose format is not one of Python's for a number, such as "
            ".6e or 12.4f."
        ) from None


def _spellings(name: str) -> list[str]:
    """An accent may be a character of its own, or a byte of a Western Windows file."""
    composed, apart = (unicodedata.normalize(form, name) for form in ("NFC", "NFD"))
    western = composed.encode("cp1252", "backslashreplace").decode("utf-8", "surrogateescape")
    return [composed, apart, western]
