"""Where a run starts: each variable drawn given its parents, by PyMC or from a proposal."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from pymc.distributions.truncated import TruncationError
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from smcdar_jax.integrations.pymc.graphs import OUT_OF_RANGE, PLAIN, compiled
from smcdar_jax.integrations.pymc.lkj import as_cholesky_factors
from smcdar_jax.integrations.pymc.prior import Prior
from smcdar_jax.integrations.pymc.proposal import Proposal


class Conditional:
    """PyMC's draws of one variable, given its free parents and the data."""

    def __init__(self, prior: Prior, name: str) -> None:
        self._prior, self._name, rv = prior, name, prior.variables[name]
        (draw,) = prior.given([rv], but=rv)
        used: set[Variable] = set(FunctionGraph(outputs=[draw], clone=False).inputs)
        self.parents = [other for other, each in prior.stand_ins.items() if each in used]
        self._streams = find_rng_nodes([draw])
        self._function = compiled([prior.stand_ins[each] for each in self.parents], [draw], PLAIN)

    def __call__(self, generator: np.random.Generator, naturals: np.ndarray) -> np.ndarray:
        """A draw for each row of natural values. It is NaN where they do not allow one."""
        prior, count = self._prior, len(naturals)
        parents = [
            naturals[:, prior.natural_columns[name]].reshape(count, *prior.shapes[name])
            for name in self.parents
        ]
        is_known = np.ones(count, bool)
        for values in parents:
            is_known &= np.isfinite(values.reshape(count, -1)).all(axis=1)
        draws = np.full((count, *prior.shapes[self._name]), np.nan)
        reseed_rngs(self._streams, int(generator.integers(2**63)))
        with np.errstate(all="ignore"):
            for row in np.flatnonzero(is_known):
                with suppress(*OUT_OF_RANGE, TruncationError):
                    draws[row] = self._function(*(values[row, ...] for values in parents))[0]
        return as_cholesky_factors(prior.variables[self._name], draws).reshape(count, -1)


class Draws:
    """Points that are not finite lie outside the prior, and count in the evidence with weight 0."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.conditionals = {name: Conditional(prior, name) for name in prior.variables}
        self.proposals: list[Proposal] = []

    @property
    def proposed(self) -> list[str]:
        return [name for proposal in self.proposals for name in proposal.names]

    def __call__(
        self, generator: np.random.Generator, count: int, names: Iterable[str] | None = None
    ) -> np.ndarray:
        """Points, in which any variable that is not named is 0."""
        prior, points = self.prior, np.zeros((count, self.prior.dimension))
        for proposal in self.proposals:
            points[:, proposal.columns] = proposal.draw(generator, count)
        for name in prior.variables if names is None else names:
            if name not in self.proposed:
                points = self.redrawn(generator, points, name)
        return points

    def redrawn(self, generator: np.random.Generator, points: np.ndarray, name: str) -> np.ndarray:
        """With PyMC's draws of this variable, given each point's other values."""
        prior, points = self.prior, points.copy()
        naturals = prior.naturals_at(points)
        naturals[:, prior.natural_columns[name]] = self.conditionals[name](generator, naturals)
        points[:, prior.columns[name]] = prior.points_at(naturals)[:, prior.columns[name]]
        return points

    def log_density(self, point: jax.Array, terms: jax.Array) -> Any:
        """Of the draws, from the variables' normalised terms at the point."""
        is_drawn = np.array([name not in self.proposed for name in self.prior.variables])
        proposed = (proposal.log_density(point) for proposal in self.proposals)
        return terms[np.flatnonzero(is_drawn)].sum() + sum(proposed)
