"""A model that comes from another package is checked against that package before each run."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from smcdar_jax.errors import ModelError

_TOLERANCE = 1e-6  # of a value's size: two libraries' special functions differ in the last digits


@runtime_checkable
class Translated(Protocol):
    """A `Model`'s prior, if it stands for a whole model of another package."""

    def check_translation(self) -> list[str]:
        """Raise if it differs from the original. Returns any doubts, which become warnings."""
        ...


def require_agreement(
    what: str,
    host: str,
    ours: Any,
    theirs: Any,
    describe: Callable[[int], str],
    remedy: str,
    tolerance: float = _TOLERANCE,
) -> None:
    """Raise unless the values agree. Both have a row for each point, which `describe` names."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if ours.shape != theirs.shape:
        found = f"it has shape {ours.shape[1:]} here and {theirs.shape[1:]} in {host}"
    elif (differs := ~np.isclose(ours, theirs, tolerance, tolerance, equal_nan=True)).any():
        first = tuple(np.argwhere(differs)[0])
        found = (
            f"at {describe(first[0])} it is {ours[first]:.10g} here and {theirs[first]:.10g} in "
            f"{host}"
        )
    else:
        return
    raise ModelError(
        f"{what} was not translated faithfully: {found}. The posterior would be wrong, so nothing "
        f"was sampled. {remedy}"
    )
