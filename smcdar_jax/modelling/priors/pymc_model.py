"""A PyMC model, split into a prior and a likelihood. Importing this imports PyMC."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pymc.logprob.transforms import CircularTransform, IntervalTransform, LogOddsTransform
from pymc.model.transform.conditioning import change_value_transforms, remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import reseed_rngs
from pytensor.graph.replace import graph_replace

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.staging import Staged
from smcdar_jax.evaluation.workers.blackbox import BlackBox
from smcdar_jax.modelling.priors.angles import from_logits, to_logits
from smcdar_jax.modelling.priors.checks import fixed_values
from smcdar_jax.modelling.priors.space import ParameterSpace


class PymcModel:
    """The free variables make the prior; the observed ones and the potentials, the likelihood."""

    def __init__(self, model: Any, periodic: Any, fixed: Any) -> None:
        self._given = model, periodic, fixed
        model, values = _checked(model, fixed)
        self.log_likelihood = likelihood_of(model)
        is_jax = not isinstance(self.log_likelihood, BlackBox)
        self.space = _PymcSpace(model, periodic, with_deterministics=is_jax).prepared()
        self.space.fixed = values

    def surrogate(self, cheaper: Any) -> Any:
        """A PyMC model as a function of the parameters. Anything else is one already."""
        if not isinstance(cheaper, pm.Model):
            return cheaper
        cheaper = _checked(cheaper, self._given[2])[0]
        if (names := sorted(rv.name for rv in cheaper.free_RVs)) != sorted(self.space.shapes):
            raise ModelError(
                f"The surrogate has the free variables {names}, and the model has "
                f"{sorted(self.space.shapes)}. Declare the same in both."
            )
        return likelihood_of(cheaper, as_components=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return PymcModel, self._given


def likelihood_of(model: Any, as_components: bool = False) -> Any:
    """A JAX function of the parameters in natural units, or else a black box."""
    model = remove_value_transforms(model)
    names, inputs = (
        [rv.name for rv in model.free_RVs],
        [model.rvs_to_values[rv] for rv in model.free_RVs],
    )
    terms = model.logp([*model.observed_RVs, *model.potentials], sum=False)
    value = pm.math.concatenate([term.ravel() for term in terms])
    value = value if as_components else value.sum()
    extras = [] if as_components else model.replace_rvs_by_values(model.deterministics)
    if (
        _jaxified(inputs, extras) is not None
        and (function := _jaxified(inputs, [value])) is not None
    ):
        return _OfParameters(function, names, [])
    compiled = pm.compile(inputs, [value, *extras], on_unused_input="ignore")
    derived = [] if as_components else [variable.name for variable in model.deterministics]
    return BlackBox(_OfParameters(compiled, names, derived))


class _OfParameters:
    def __init__(self, function: Callable[..., Any], names: list[str], derived: list[str]) -> None:
        self.function, self.names, self.derived = function, names, derived

    def __call__(self, params: Mapping[str, Any]) -> Any:
        with jax.numpy_rank_promotion("allow"):
            value, *others = self.function(*(params[name] for name in self.names))
        return (value, dict(zip(self.derived, others, strict=True))) if others else value


class _PymcSpace(ParameterSpace):
    """A position is PyMC's own transformed values, end to end."""

    draws_on_host = True

    def __init__(self, model: Any, periodic: Any, with_deterministics: bool) -> None:
        self._circular = [
            rv.name for rv, t in model.rvs_to_transforms.items() if isinstance(t, CircularTransform)
        ]
        # PyMC's circular transform has a copy of the density on every turn.
        turn = transforms.Interval(-np.pi, np.pi)
        self._model = model = change_value_transforms(model, dict.fromkeys(self._circular, turn))
        self._deterministics = model.deterministics if with_deterministics else []
        inputs, natural = [model.rvs_to_values[rv] for rv in model.free_RVs], model.free_RVs
        density = model.logp(natural)
        outputs = [density, density - model.logp(natural, jacobian=False)]
        self._function = _jaxified(
            inputs, outputs + model.replace_rvs_by_values([*natural, *self._deterministics])
        )
        if self._function is None:
            raise ModelError(
                "The PyMC model's prior has an operation that JAX cannot run. Move it after the "
                "last free variable, or use Model.from_transform."
            )
        self._transformed = [_forward(model, rv) for rv in natural]
        super().__init__(lambda: None, "The PyMC model", periodic)
        self.dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
        self.coords = {
            dim: list(values) for dim, values in model.coords.items() if values is not None
        }

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """A draw that its transform does not reach, as for an ordered vector, is NaN."""
        streams = [
            each for each in self._draw_function.get_shared() if "Generator" in str(each.type)
        ]
        reseed_rngs(streams, int(generator.integers(2**31)))
        try:
            with np.errstate(all="ignore"):
                draws = [
                    np.concatenate(list(map(np.ravel, self._draw_function()))) for _ in range(count)
                ]
        except NotImplementedError as error:
            raise ModelError(
                f"The PyMC model's prior cannot be sampled ({str(error).splitlines()[0]}). The "
                "sampler starts from its draws, and the evidence needs it to be proper: use a wide "
                "proper prior in place of pm.Flat or pm.HalfFlat."
            ) from None
        return from_logits(np.array(draws), self.angles)

    @cached_property
    def _draw_function(self) -> Any:
        return pm.compile([], self._transformed, mode="FAST_COMPILE")

    def _discover(self) -> list[jax.Array]:
        model, sizes = self._model, self._model.eval_rv_shapes()
        for rv in model.free_RVs:
            transform, free = model.rvs_to_transforms[rv], sizes[model.rvs_to_values[rv].name]
            self.shapes[rv.name], self.free_shapes[rv.name] = (
                tuple(map(int, s)) for s in (sizes[rv.name], free)
            )
            is_bounded = isinstance(transform, LogOddsTransform) or (
                isinstance(transform, IntervalTransform)
                and all(end is not None for end in transform.args_fn(*rv.owner.inputs))
            )
            self._kinds += [(is_bounded, rv.name in self._circular, False)] * math.prod(free)
        self.deterministic_names = [variable.name for variable in self._deterministics]
        return []

    def _evaluate(self, position: jax.Array) -> list[jax.Array]:
        assert self._function is not None
        position, log_stretch = to_logits(position, self.angles)
        with jax.numpy_rank_promotion("allow"):
            density, jacobian, *values = self._function(*self._split(position).values())
        density = jnp.where(density < np.inf, density + log_stretch, -np.inf)
        return [density, jacobian + log_stretch, *map(jnp.asarray, values)]

    def _stage_draw(self) -> None:
        """PyMC draws on the host."""

    @cached_property
    def _inverse(self) -> Staged:
        stand_ins = [rv.type() for rv in self._model.free_RVs]
        replacements = dict(zip(self._model.free_RVs, stand_ins, strict=True))
        outputs = [
            replacements[each]
            if each in replacements
            else graph_replace(each, replacements, strict=False)
            for each in self._transformed
        ]
        function = _jaxified(stand_ins, outputs)
        assert function is not None

        def invert(*values: jax.Array) -> list[jax.Array]:
            with jax.numpy_rank_promotion("allow"):
                free = jnp.concatenate([jnp.ravel(part) for part in function(*values)])
            return [from_logits(free, self.angles)]

        examples = [jax.ShapeDtypeStruct(shape, np.float64) for shape in self.shapes.values()]
        return self._stage(invert, *examples)


def _forward(model: Any, rv: Any) -> Any:
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def _checked(model: Any, fixed: Any) -> tuple[Any, dict[str, Any]]:
    """A copy with its data and shapes as they are now, and without the fixed variables."""
    if not isinstance(model, pm.Model):
        raise ModelError(f"from_pymc needs a pymc.Model, but it got a {type(model).__name__}.")
    values = fixed_values(fixed, [rv.name for rv in model.free_RVs])
    model = freeze_dims_and_data(_without_initial_values(model))
    model = pm.do(model, values, make_interventions_shared=False) if values else model
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise ModelError(
            f"{discrete[0]!r} is discrete, or has missing values that are, and only continuous "
            "parameters can be sampled. Sum it out, as pymc_extras.marginalize does."
        )
    if not (model.observed_RVs or model.potentials):
        raise ModelError(
            "The PyMC model has no observed variable or potential, so it has no likelihood."
        )
    return model, values


def _without_initial_values(model: Any) -> Any:
    """PyMC will not copy a model that has them, and the run starts from the prior anyway."""
    plain = object.__new__(type(model))
    vars(plain).update(
        vars(model), rvs_to_initial_values=dict.fromkeys(model.rvs_to_initial_values)
    )
    return plain


def _jaxified(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any] | None:
    """None if JAX cannot run it."""
    was_wide = jax.enable_x64.get_global()
    try:
        from pymc.sampling.jax import get_jaxified_graph  # which turns on float64 for everyone

        with jax.enable_x64(True):
            return get_jaxified_graph(inputs, outputs)
    except NotImplementedError:
        return None
    finally:
        jax.config.update("jax_enable_x64", was_wide)
