"""The free variables' densities and transforms, in JAX.

A point is PyMC's own transformed values, end to end.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import CircularTransform, IntervalTransform, LogOddsTransform
from pymc.model.transform.conditioning import change_value_transforms
from pytensor.graph.basic import clone_get_equiv

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.staging import Staged, stage, vector
from smcdar_jax.evaluation.layout import Field, unpack
from smcdar_jax.integrations.pymc.graphs import PLAIN, for_jax, in_jax, is_random, tensor

_CHUNK = 500
Batched = Callable[[np.ndarray], np.ndarray]


class Prior:
    """The functions whose names end in `_at` take and give rows of NumPy arrays.

    Attributes:
        variables: The free variables by name, with parents before their children.
        stand_ins: For each of them, an input that takes its value in natural units.
        shapes, free_shapes: Of each in natural units, and in a point.
        columns, natural_columns: Where each is in a point, and in a row of natural values.
    """

    def __init__(self, model: Any) -> None:
        self.circular = [
            rv.name for rv, t in model.rvs_to_transforms.items() if isinstance(t, CircularTransform)
        ]
        # PyMC's circular transform has a copy of the density on every turn. Even with none to
        # change, this puts the variables in the order that checkpoints rely on.
        turn = transforms.Interval(-np.pi, np.pi)
        self.model = model = change_value_transforms(model, dict.fromkeys(self.circular, turn))
        self.variables = {rv.name: rv for rv in model.free_RVs}
        self.stand_ins = {name: rv.type(name) for name, rv in self.variables.items()}
        self.inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self.forwards = [self._forward(rv) for rv in model.free_RVs]
        self.shapes, self.free_shapes = self._find_shapes()
        self.columns, self.natural_columns = _columns(self.free_shapes), _columns(self.shapes)
        self.dimension = sum(map(len, self.columns.values()))
        terms = [tensor(term).sum() for term in model.logp(model.free_RVs, sum=False)]
        for name, term in zip(self.variables, terms, strict=True):
            if is_random([term]):
                raise ModelError(
                    f"The density of {name!r} is itself random, so it cannot be a prior. Give a "
                    "pm.Simulator observed data, and make any random parent a model variable."
                )
        shapes = list(self.free_shapes.values())
        self._terms = for_jax(self.inputs, shapes, terms)
        jacobian = pt.sum([self._log_jacobian(rv) for rv in model.free_RVs])
        self._values = for_jax(
            self.inputs, shapes, model.replace_rvs_by_values([jacobian, *model.free_RVs])
        )
        self._inverse = for_jax(
            list(self.stand_ins.values()), list(self.shapes.values()), self.given(self.forwards)
        )

    def terms(self, point: jax.Array) -> jax.Array:
        """Each variable's log density given its parents, as PyMC has it. Never NaN or +inf."""
        terms = jnp.stack(self._terms(*self.split(point))).astype(float)
        return jnp.where(terms < np.inf, terms, -np.inf)

    def log_jacobian(self, point: jax.Array) -> jax.Array:
        return jnp.asarray(self._values(*self.split(point))[0], float)

    def values(self, point: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(value, float) for value in self._values(*self.split(point))[1:]]

    def point_of(self, *values: jax.Array) -> jax.Array:
        """Not finite where a variable's transform does not reach its value."""
        return _joined(self._inverse(*values))

    def split(self, point: Any) -> list[Any]:
        return _split(point, self.free_shapes)

    @cached_property
    def deterministics(self) -> Staged | None:
        """Of a split point. None if JAX cannot run them."""
        outputs = self.model.replace_rvs_by_values(self.model.deterministics)
        return in_jax(self.inputs, list(self.free_shapes.values()), outputs)

    @cached_property
    def naturals_at(self) -> Batched:
        return batched(lambda point: _joined(self.values(point)), self.dimension)

    @cached_property
    def points_at(self) -> Batched:
        width = sum(map(len, self.natural_columns.values()))
        return batched(lambda row: self.point_of(*_split(row, self.shapes)), width)

    @cached_property
    def terms_at(self) -> Batched:
        """They are -inf where no draw can be: where a value rounds to the edge of its support."""

        def reached_terms(point: jax.Array) -> jax.Array:
            again = self.split(self.point_of(*self.values(point)))
            is_reached = jnp.array([jnp.isfinite(part).all() for part in again])
            return jnp.where(is_reached, self.terms(point), -np.inf)

        return batched(reached_terms, self.dimension)

    def columns_of(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([self.columns[name] for name in names])

    def indices_of(self, names: Iterable[str]) -> list[int]:
        return [list(self.variables).index(name) for name in names]

    def is_bounded(self, name: str) -> bool:
        rv = self.variables[name]
        transform = self.model.rvs_to_transforms[rv]
        if isinstance(transform, IntervalTransform):
            return all(end is not None for end in transform.args_fn(*rv.owner.inputs))
        if hasattr(transform, "lower") and hasattr(transform, "upper"):  # from pymc.dims
            return bool(np.isfinite(transform.upper.data - transform.lower.data).all())
        return getattr(transform, "name", None) == LogOddsTransform.name

    def is_logged(self, name: str) -> bool:
        transform = self.model.rvs_to_transforms[self.variables[name]]
        is_half_line = isinstance(transform, IntervalTransform) and not self.is_bounded(name)
        return is_half_line or getattr(transform, "name", None) == transforms.log.name

    def given(self, outputs: list[Any], but: Any = None) -> list[Any]:
        """With stand-ins for the free variables, and the data for the observed ones."""
        known = {rv: self.stand_ins[name] for name, rv in self.variables.items() if rv is not but}
        return _replaced(outputs, known | self._data)

    @cached_property
    def _data(self) -> dict[Any, Any]:
        values = self.model.rvs_to_values
        return {rv: values[rv].astype(rv.dtype) for rv in self.model.observed_RVs}

    def _forward(self, rv: Any) -> Any:
        transform = self.model.rvs_to_transforms[rv]
        return rv if transform is None else transform.forward(rv, *rv.owner.inputs)

    def _log_jacobian(self, rv: Any) -> Any:
        transform = self.model.rvs_to_transforms[rv]
        if transform is None:
            return pt.zeros(())
        return tensor(transform.log_jac_det(self.model.rvs_to_values[rv], *rv.owner.inputs)).sum()

    def _find_shapes(self) -> tuple[dict[str, tuple[int, ...]], ...]:
        outputs = [tensor(each).shape for each in (*self.variables.values(), *self.forwards)]
        # `compiled` would draw from each variable too, to advance its random stream.
        found = iter(pytensor.function([], _replaced(outputs, self._data), mode=PLAIN)())
        return tuple(
            {name: tuple(map(int, next(found))) for name in self.variables} for _ in range(2)
        )


def batched(function: Callable[[jax.Array], jax.Array], width: int) -> Batched:
    """From rows to rows on the host, compiled once however many there are."""
    staged = stage(lambda row: [function(row)], vector(width)).only([0])
    # One row at a time: batches of LAPACK calls can deadlock XLA's threads.
    at_each = jax.jit(lambda rows: jax.lax.map(lambda row: staged(row)[0], rows))

    def call(rows: np.ndarray) -> np.ndarray:
        chunks = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, width))
        with jax.enable_x64(True), crossing():
            return np.concatenate([np.asarray(at_each(chunk)) for chunk in chunks])[: len(rows)]

    return call


def _replaced(outputs: list[Any], replacements: dict[Any, Any]) -> list[Any]:
    """PyTensor's `graph_replace` fails if one that is replaced depends on another."""
    twins = clone_get_equiv(list(replacements), outputs, False, False, memo=dict(replacements))
    return [twins[output] for output in outputs]


def _columns(shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    return dict(zip(shapes, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))


def _split(rows: Any, shapes: dict[str, tuple[int, ...]]) -> list[Any]:
    return list(unpack(rows, [Field(name, list(s)) for name, s in shapes.items()]).values())


def _joined(parts: Iterable[jax.Array]) -> jax.Array:
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])
