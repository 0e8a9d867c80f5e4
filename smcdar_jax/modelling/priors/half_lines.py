"""Intervals with infinite ends, as a truncated distribution may have."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints, transforms


def open_ended(support: Any) -> Any:
    """An interval whose every element lacks an end is a half-line, or the whole line."""
    if not isinstance(support, constraints.interval):
        return support
    low, high = support.lower_bound, support.upper_bound
    no_low, no_high = (bool(_is_open(end).all()) for end in (low, high))
    if no_low:
        return constraints.real if no_high else constraints.less_than(high)
    return constraints.greater_than(low) if no_high else support


def finite_ends(support: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which elements have a lower end, and which an upper one."""
    low, high = (getattr(support, name, np.inf) for name in ("lower_bound", "upper_bound"))
    return ~_is_open(low), ~_is_open(high)


def has_mixed_ends(support: Any) -> bool:
    """Whether an end is infinite in only some elements."""
    return any(ends.any() and not ends.all() for ends in finite_ends(support))


class MixedEnds(transforms.Transform):
    """Takes each element of the real line to its own interval, half-line or line."""

    def __init__(self, support: Any) -> None:
        self.has_low, self.has_high = finite_ends(support)
        low, high = (getattr(support, name, 0.0) for name in ("lower_bound", "upper_bound"))
        self.low, self.high = jnp.where(self.has_low, low, 0.0), jnp.where(self.has_high, high, 0.0)
        self.width = jnp.where(self.has_low & self.has_high, self.high - self.low, 1.0)

    def __call__(self, x: Any) -> Any:
        outwards = jnp.exp(jnp.where(self.has_low ^ self.has_high, x, 0.0))
        between = self.low + self.width * jax.nn.sigmoid(x)
        return self._by_kind(between, self.low + outwards, self.high - outwards, x)

    def _inverse(self, y: Any) -> Any:
        above, below = jnp.log(y - self.low), jnp.log(self.high - y)
        return self._by_kind(above - below, above, below, y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        between = jnp.log(self.width) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return self._by_kind(between, x, x, 0.0)

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(vars(self).values()), (tuple(vars(self)), {})

    def _by_kind(self, both: Any, low: Any, high: Any, neither: Any) -> jax.Array:
        with_low, without = (
            jnp.where(self.has_high, *pair) for pair in ((both, low), (high, neither))
        )
        return jnp.where(self.has_low, with_low, without)


def _is_open(end: Any) -> np.ndarray:
    return np.array(False) if isinstance(end, jax.core.Tracer) else np.asarray(np.isinf(end))
