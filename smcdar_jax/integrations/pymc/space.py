"""A PyMC model's prior as the sampler's parameter space."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.compiled.staging import Staged, vector
from smcdar_jax.integrations.pymc.audit import Audit
from smcdar_jax.integrations.pymc.spreads import spreads_at
from smcdar_jax.modelling.priors.angles import from_logits, to_logits
from smcdar_jax.modelling.priors.hierarchy import stacked
from smcdar_jax.modelling.priors.space import Kind, ParameterSpace


class PymcSpace(ParameterSpace):
    """A position is a point of the prior, but for its angles."""

    draws_on_host = True

    def __init__(self, audit: Audit, periodic: Any, with_deterministics: bool) -> None:
        self._audit, self._prior, model = audit, audit.prior, audit.prior.model
        self._deterministics = audit.prior.deterministics if with_deterministics else None
        super().__init__(lambda: None, "The PyMC model", periodic)
        self.log_mass, self.log_mass_error = float(audit.log_masses.sum()), audit.error
        self.dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
        self.coords = {
            dim: list(values) for dim, values in model.coords.items() if values is not None
        }

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """A draw that the prior rules out, such as one that is not in order, is NaN."""
        points = self._audit.draws(generator, count)
        is_finite = np.isfinite(points).all(axis=1)
        if is_finite.any() and not self._audit.draws_need_weights:  # then they are mere strays
            points = np.resize(points[is_finite], points.shape)
        with np.errstate(invalid="ignore"):
            return from_logits(np.where(np.isfinite(points), points, np.nan), self.angles)

    def _discover(self) -> list[jax.Array]:
        prior = self._prior
        self.shapes, self.free_shapes = prior.shapes, prior.free_shapes
        for name, columns in prior.columns.items():
            kind = Kind(prior.is_bounded(name), prior.is_logged(name), name in prior.circular)
            self._kinds += [kind] * len(columns)
        if self._deterministics is not None:
            self.deterministic_names = [each.name for each in prior.model.deterministics]
        return []

    def _evaluate(self, position: jax.Array) -> list[jax.Array]:
        prior, (point, log_stretch) = self._prior, to_logits(position, self.angles)
        derived = [] if self._deterministics is None else self._deterministics(*prior.split(point))
        return [
            self._terms(point).sum() + log_stretch,
            prior.log_jacobian(point) + log_stretch,
            *prior.values(point),
            *derived,
        ]

    def _spreads(self, position: jax.Array) -> jax.Array:
        spreads = spreads_at(self._prior, to_logits(position, self.angles)[0])
        return stacked(spreads, list(self.free_shapes.values()))

    def _terms(self, point: jax.Array) -> jax.Array:
        return self._prior.terms(point) - jnp.asarray(self._audit.log_masses)

    def _stage_draw(self) -> None:
        """PyMC draws on the host, so at most the density of the draws is left to trace."""

        def log_density(position: jax.Array) -> list[jax.Array]:
            point, log_stretch = to_logits(position, self.angles)
            return [self._audit.draws.log_density(point, self._terms(point)) + log_stretch]

        if self._audit.draws_need_weights:
            staged = self._stage(log_density, vector(self.dimension)).only([0])
            self.proposal_program = Program(staged)

    @cached_property
    def _inverse(self) -> Staged:
        def invert(*values: jax.Array) -> list[jax.Array]:
            return [from_logits(self._prior.point_of(*values), self.angles)]

        examples = [jax.ShapeDtypeStruct(shape, np.float64) for shape in self.shapes.values()]
        return self._stage(invert, *examples)
