"""A NumPyro model, split into a prior and a likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density, log_likelihood

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.precision import (
    describe_rounded,
    float64_tracing,
    warn_of_rounding,
    widen,
)
from smcdar_jax.evaluation.compiled.program import Program, jit_by_code
from smcdar_jax.evaluation.compiled.staging import stage, vector
from smcdar_jax.modelling.priors.checks import fixed_values
from smcdar_jax.modelling.priors.mixtures import log_prob_of
from smcdar_jax.modelling.priors.space import ParameterSpace, Site, is_latent
from smcdar_jax.modelling.priors.unconstrained import innermost
from smcdar_jax.modelling.translation import require_agreement

_CHECKED_POINTS = 2
_CHANGED = 1e-5  # of a log-likelihood, which allows for parts in float32


class NumpyroModel:
    """A model function bound to its arguments.

    The prior is the product of the latent sites' own distributions, so that it can be sampled and
    integrates to one. The likelihood is all the rest of NumPyro's joint density.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        surrogate_of: "NumpyroModel | None" = None,
        periodic: Any = None,
        fixed: Any = None,
    ) -> None:
        subject = "The NumPyro model" if surrogate_of is None else "The NumPyro surrogate"
        if not callable(function):
            raise ModelError(
                f"{subject} must be a function that calls numpyro.sample, but it is a "
                f"{type(function).__name__}. Pass the function itself, and then its arguments."
            )
        self._function, self._surrogate_of = function, surrogate_of
        self._is_checked = False
        rounded: list[str] = []
        self._args, self._kwargs = _widened((args, dict(kwargs)), rounded)
        self._periodic, self._fixed = periodic, dict[str, Any]()
        if fixed is not None:
            self._fixed = fixed_values(fixed, list(ParameterSpace(self._run, subject).shapes))
        self.space = ParameterSpace(self._run, subject, periodic)
        self.space.fixed = self._fixed
        if not self.space.has_observations:
            raise ModelError(
                f"{subject} has no observed site or factor, so it has no likelihood. Pass the "
                "observations among its arguments, as in Model.from_numpyro(model, x, y=y)."
            )
        if surrogate_of is None:
            self.space.prepared()
            warn_of_rounding(subject, rounded)
        else:
            _check_sites(surrogate_of.space.shapes, self.space.shapes)

    def components(self, params: Mapping[str, jax.Array]) -> jax.Array:
        """The log-likelihood of each observation, with scales and masks applied."""
        sites = handlers.trace(handlers.substitute(self._run, dict(params))).get_trace()
        with jax.numpy_rank_promotion("allow"):
            terms = [_likelihood_term(site) for site in sites.values() if site["type"] == "sample"]
        return jnp.concatenate([jnp.ravel(term) for term in terms if term is not None])

    def log_likelihood(self, params: Mapping[str, jax.Array]) -> jax.Array:
        return jnp.sum(self.components(params))

    def pointwise(
        self, draws: dict[str, np.ndarray], totals: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """NumPyro's own terms. The function runs anew, so its data may have changed since."""
        latent = {name: draws[name] for name in self.space.shapes}
        with jax.enable_x64(True), float64_tracing(), crossing():
            first = {name: each[0] for name, each in latent.items()}
            now = float(jax.jit(lambda params: self.log_likelihood(params))(first))
            if totals is not None and not np.isclose(now, totals[0], _CHANGED, _CHANGED):
                raise ModelError(
                    f"The NumPyro model or its data have changed since the run: at one draw the "
                    f"log-likelihood was {totals[0]:.10g}, and is now {now:.10g}. Put them back, "
                    "or call to_arviz(log_likelihood=False)."
                )
            with jax.numpy_rank_promotion("allow"):
                return jax.device_get(log_likelihood(self._run, latent))

    def check_translation(self) -> list[str]:
        """The joint density, against NumPyro's. Every prior's draws are checked elsewhere."""
        if self._is_checked:
            return []
        space = self.space
        position = space.draw(np.random.default_rng(0), _CHECKED_POINTS)
        both = Program(stage(self._both_densities, vector(space.dimension)))
        try:
            with crossing():
                ours, theirs = np.array([_call(both.at_one(), point) for point in position]).T
        except jax.errors.JaxRuntimeError:  # the run will meet it too, and explain it
            return []
        is_fair = np.isfinite(theirs)
        require_agreement(
            "The model's log density",
            "NumPyro",
            ours[is_fair],
            theirs[is_fair],
            lambda _: "a draw of the prior",
            "Write it as Model(prior, log_likelihood), or simplify its handlers.",
        )
        self._is_checked = True
        return []

    def _both_densities(self, position: jax.Array) -> list[jax.Array]:
        space, params = self.space, self.space.constrain(position)
        log_prior = space.log_density(position) - space.log_jacobian(position)
        with jax.numpy_rank_promotion("allow"):
            theirs, sites = log_density(self._run, (), {}, params)
            theirs += sum(_departure(site) for site in sites.values() if is_latent(site))
        # A vague prior's draws may have lost digits in natural units.
        is_whole = jnp.allclose(space.unconstrain(params), position, rtol=0, atol=1e-8)
        return [
            jnp.stack(
                [log_prior + self.log_likelihood(params), jnp.where(is_whole, theirs, np.nan)]
            )
        ]

    def _run(self) -> None:
        function = self._function
        if self._fixed:  # hidden, so that they count in neither the prior nor the likelihood
            function = handlers.block(
                handlers.substitute(function, self._fixed), hide=list(self._fixed)
            )
        with jax.numpy_rank_promotion("allow"):  # plates rely on it
            function(*self._args, **self._kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        call = self._function, self._args, self._kwargs
        return NumpyroModel, (*call, self._surrogate_of, self._periodic, self._fixed or None)


@jit_by_code
def _call(function: Any, position: Any) -> jax.Array:
    return function(position)


def _likelihood_term(site: Site) -> jax.Array | None:
    distribution, value, scale = site["fn"], site["value"], site["scale"]
    if not is_latent(site):
        return distribution.log_prob(value) * (1.0 if scale is None else scale)
    # The prior holds a latent site's density once. Whatever differs from that goes here.
    if _is_switched_off(distribution):
        return -innermost(distribution).log_prob(value)
    return None if scale is None else (scale - 1.0) * distribution.log_prob(value)


def _departure(site: Site) -> Any:
    """What is ours on purpose: masked entries keep their density, and mixtures their supports."""
    distribution, value = site["fn"], site["value"]
    if _is_switched_off(distribution):
        return 0.0
    return log_prob_of(innermost(distribution), value).sum() - distribution.log_prob(value).sum()


def _is_switched_off(distribution: Any) -> bool:
    """Whether it has `.mask(False)`, the idiom for a site whose density is given elsewhere."""
    while distribution is not innermost(distribution):
        if isinstance(distribution, dist.MaskedDistribution) and distribution._mask is False:
            return True
        distribution = distribution.base_dist
    return False


def _widened(value: Any, rounded: list[str]) -> Any:
    """The arguments with 64-bit arrays. Unlike `jax.tree.map`, this keeps the order of dicts."""
    if type(value) in (list, tuple):
        return type(value)(_widened(item, rounded) for item in value)
    if type(value) is dict:
        return {key: _widened(item, rounded) for key, item in value.items()}
    rounded += describe_rounded([value])
    return widen(value)


def _check_sites(wanted: Mapping[str, Any], found: Mapping[str, Any]) -> None:
    problems = [f"it lacks {name!r}" for name in wanted if name not in found]
    problems += [f"the model has no {name!r}" for name in found if name not in wanted]
    problems += [
        f"{name!r} has shape {found[name]} in it and {shape} in the model"
        for name, shape in wanted.items()
        if found.get(name, shape) != shape
    ]
    if problems:
        raise ModelError(
            f"The surrogate must have the model's latent sites, but {', and '.join(problems)}. "
            "Sample the same sites in both, even those that the surrogate does not use."
        )
