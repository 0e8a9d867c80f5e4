"""Which coordinates of a position are angles, and how they stand for bounded parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.circle import TURN
from smcdar_jax.errors import ModelError

_EDGE = np.finfo(np.float64).epsneg


def labels_of(shapes: Mapping[str, tuple[int, ...]]) -> list[tuple[str, str]]:
    """Each coordinate's parameter, and its own label, such as "phase[1]"."""
    return [
        (name, name + (f"[{','.join(map(str, index))}]" if index else ""))
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def listed(names: Any) -> tuple[Any, ...]:
    """An argument that is None, one name or several."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return tuple(names)
    return () if names is None else (names,)


def declared_angles(periodic: Any, labels: list[tuple[str, str]], is_bounded: Any) -> np.ndarray:
    """Which coordinates the user's names and labels stand for."""
    chosen = np.zeros(len(labels), bool)
    for name in listed(periodic):
        own = np.array([name in pair for pair in labels], bool)
        if not own.any():
            known = ", ".join(map(repr, dict.fromkeys(name for name, _ in labels)))
            raise ModelError(
                f"periodic names {name!r}, which is not a sampled parameter. Choose from {known}."
            )
        if not is_bounded[own].all():
            raise ModelError(
                f"periodic names {name!r}, whose prior does not have two ends to join. Give it "
                "one that spans a period, such as dist.Uniform(0, 2 * np.pi)."
            )
        chosen |= own
    return chosen


def to_logits(position: jax.Array, angles: np.ndarray) -> tuple[jax.Array, Any]:
    """The position with each angle as the logit of its share of a turn, and the log Jacobian."""
    if not len(angles):
        return position, 0.0
    share = jnp.clip(position[angles] / TURN % 1, _EDGE, 1 - _EDGE)
    below, above = jnp.log(share), jnp.log1p(-share)
    return position.at[angles].set(below - above), -(below + above + np.log(TURN)).sum()


def from_logits(position: Any, angles: np.ndarray) -> Any:
    """The inverse, for one position or a batch."""
    xp = position.__array_namespace__()
    is_angle = np.broadcast_to(np.isin(np.arange(position.shape[-1]), angles), position.shape)
    share = xp.minimum(xp.exp(-xp.logaddexp(0.0, -position)), 1 - 2 * _EDGE)
    return xp.where(is_angle, TURN * share, position) if len(angles) else position
