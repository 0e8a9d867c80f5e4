"""What each of the user's functions may return, whether JAX runs it or not."""

from collections.abc import Mapping
from typing import Any, Literal

Role = Literal["likelihood", "surrogate", "forward", "constraint", "transform"]

VECTOR_HINT = (
    "If it was written for a vector of parameters, and not a dict, use Model.from_transform."
)
KEEP_TERMS_HINT = 'To keep other values too, return (log_likelihood, {"name": values}).'


class BadReturn(Exception):
    """Its text follows the function's name in a message."""


def split_return(value: Any, role: Role) -> tuple[Any, dict[str, Any]]:
    """The main value, which a forward model lacks, and the named ones in a fixed order."""
    if role == "forward":
        if isinstance(value, Mapping):
            return None, _named(value, "outputs")
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return None, _named(value._asdict(), "outputs")
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields:
            return None, _named({name: value[name] for name in fields}, "outputs")
        return None, {"": value}
    if role != "likelihood" or not isinstance(value, tuple) or len(value) < 2:
        return value, {}
    if len(value) > 2 or not isinstance(value[1], Mapping | None):
        raise BadReturn(
            f"returned a tuple of {len(value)} values. To keep derived values with the samples, "
            'name them: return log_likelihood, {"name": value}.'
        )
    return value[0], _named(value[1] or {}, "derived values")


def remedy_for(value: Any, role: Role) -> str:
    """For a value that is not real numbers."""
    if value is None:
        return "Is a `return` missing?"
    return {
        "likelihood": 'Return the log density, or (log density, {"name": derived value}).',
        "surrogate": "Return the log density alone.",
        "forward": "Return an array of real numbers, or a flat dict or a table of them.",
        "constraint": "Return True where the parameters are allowed.",
        "transform": "Return the vector of parameters.",
    }[role]


def _named(values: Mapping[Any, Any], what: str) -> dict[str, Any]:
    if not all(isinstance(name, str) and name for name in values):
        raise BadReturn(f"returned {what} named {list(values)!r:.200}. Name each by a string.")
    return dict(sorted(values.items()))
