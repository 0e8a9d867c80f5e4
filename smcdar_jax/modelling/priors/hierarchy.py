"""The effects of a prior: coordinates whose scale depends on other parameters."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from smcdar_jax.core.particles import Array
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.program import Program, jit_by_code

_DEEPEST = 6  # levels; a longer chain, such as a time series' steps, is left as it is written
# Of each, a position is its location plus its scale times a draw of a fixed distribution.
_FAMILIES = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hierarchy:
    """Any locations and scales give valid coordinates, if they depend on earlier levels alone."""

    spreads: Any  # one position -> its rows of locations and scales
    is_effect: Any
    depth: int = field(metadata={"static": True})

    @classmethod
    def of(cls, program: Program, draws: np.ndarray) -> "Hierarchy | None":
        """None if no scale varies among these few draws of the prior."""
        draws, spreads = draws[np.isfinite(draws).all(axis=1)], program.at_one()
        if len(draws) < 2 or not program.code.differentiable:
            return None

        def at(position: np.ndarray) -> np.ndarray:
            with crossing():
                return np.asarray(_at_each(spreads, position))

        usual = at(draws)
        is_effect = (usual[:, 1] != usual[:1, 1]).any(axis=0)
        if not is_effect.any():
            return None
        is_moved = is_effect  # the effects of this level, or of a later one
        for depth in range(1, _DEEPEST + 1):
            moved = at(draws + is_moved * np.cos(np.arange(len(is_effect))))
            is_moved = is_effect & ~np.isclose(moved, usual, 0, 0, True).all(axis=(0, 1))
            if not is_moved.any():
                return cls(spreads, is_effect, depth)
        return None

    def at(self, position: Array) -> tuple[jax.Array, jax.Array]:
        """The effects' locations and scales, with 0 and 1 for the other coordinates."""
        rows, is_effect = jax.vmap(self.spreads)(position), self.is_effect[None]
        return jnp.where(is_effect, rows[:, 0], 0.0), jnp.where(is_effect, rows[:, 1], 1.0)


@jit_by_code
def _at_each(spreads: Any, position: Array) -> jax.Array:
    return jax.vmap(spreads)(position)


def spread_of(distribution: Any) -> tuple[Any, Any]:
    """The location and the scale of a NumPyro distribution's coordinates, or else 0 and 1."""
    if type(distribution) in _FAMILIES:
        return distribution.loc, distribution.scale
    if type(distribution) is dist.MultivariateNormal:
        return distribution.loc, jnp.linalg.norm(distribution.scale_tril, axis=-1)
    return 0.0, 1.0


def stacked(spreads: list[tuple[Any, Any]], shapes: list[tuple[int, ...]]) -> jax.Array:
    """Those of each parameter, as two rows."""
    parts = [
        jnp.stack([jnp.broadcast_to(each, shape).ravel().astype(float) for each in pair])
        for pair, shape in zip(spreads, shapes, strict=True)
    ]
    return jnp.concatenate(parts, axis=1)
