"""Steady groundwater flow through a square of unknown conductivity, by finite elements.

The head is 1 on the left edge and 0 on the right, and the others are sealed. The log conductivity
is a sum of 20 cosine modes with standard normal weights, and 25 wells measure the head.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import sparse
from skfem import Basis, BilinearForm, ElementTriP1, MeshTri, condense, solve
from skfem.helpers import dot, grad

import smcdar_jax as smc

NUM_MODES, NOISE, FINE, COARSE = 20, 0.01, 48, 8
_WELLS = np.array(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2)).reshape(2, -1)
# The waves along each axis, the smoothest first. A constant would not change the head.
_WAVES = sorted(((i, j) for i in range(6) for j in range(6)), key=lambda w: np.hypot(*w))[1:]


@BilinearForm
def _flow(u: Any, v: Any, w: Any) -> Any:
    return w.conductivity * dot(grad(u), grad(v))


class Aquifer:
    """The heads at the wells, on a mesh of so many cells a side."""

    def __init__(self, cells: int) -> None:
        edges = np.linspace(0, 1, cells + 1)
        self.basis = Basis(MeshTri.init_tensor(edges, edges), ElementTriP1(), intorder=2)
        x, y = np.asarray(self.basis.global_coordinates())
        self.modes = np.array(
            [
                2 * np.cos(np.pi * i * x) * np.cos(np.pi * j * y) / (1 + i**2 + j**2)
                for i, j in _WAVES[:NUM_MODES]
            ]
        )
        self.held = self.basis.get_dofs(lambda at: (at[0] == 0) | (at[0] == 1)).all()
        self.wells = sparse.csr_array(self.basis.probes(_WELLS))

    def __call__(self, params: dict[str, Any]) -> np.ndarray:
        conductivity = np.exp(np.tensordot(params["weights"], self.modes, 1))
        stiffness = _flow.assemble(self.basis, conductivity=conductivity)
        return self.wells @ solve(*condense(stiffness, x=1 - self.basis.doflocs[0], D=self.held))


@cache
def _observed() -> np.ndarray:
    generator = np.random.default_rng(0)
    heads = Aquifer(FINE)({"weights": generator.normal(size=NUM_MODES)})
    return heads + NOISE * generator.normal(size=heads.shape)


def model(coarse: bool = False) -> smc.Model:
    observed = _observed()
    return smc.Model.from_forward(
        {"weights": dist.Normal(0.0, 1.0).expand([NUM_MODES])},
        smc.BlackBox(Aquifer(FINE)),
        lambda _, heads: jnp.sum(dist.Normal(heads, NOISE).log_prob(observed)),
        coarse=smc.BlackBox(Aquifer(COARSE)) if coarse else None,
    )
