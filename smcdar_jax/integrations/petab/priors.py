"""The parameter table: fixed values, and a prior for each estimated parameter on its scale."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import stats as jax_stats
from numpyro.distributions import constraints
from scipy import stats

from smcdar_jax.integrations.petab.tables import Row, by_id

LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_OWN = "own"  # the parameter's scale
# By version: each prior's family, and the scale on which it has that.
_PRIORS = {
    1: {name: (name, "lin") for name in ("uniform", "normal", "laplace")}
    | {"logNormal": ("normal", "log"), "logLaplace": ("laplace", "log")}
    | {f"parameterScale{name.title()}": (name, _OWN) for name in ("uniform", "normal", "laplace")},
    2: {name: (name, "lin") for name in ("uniform", "normal", "laplace", "cauchy", "gamma")}
    | {name: (name, "lin") for name in ("chisquare", "exponential", "rayleigh")}
    | {f"log-{name}": (name, "log") for name in ("uniform", "normal", "laplace")},
}
_ONE_NUMBER = ("chisquare", "exponential", "rayleigh")
_TAIL, _LEAST_MASS, _BISECTIONS = 1e-12, 1e-9, 64


class Parameter(NamedTuple):
    scale: str
    prior: Any  # on that scale; None if it is fixed
    nominal: float  # in natural units; NaN if there is none
    row: Row
    quantile: Callable[[np.ndarray], np.ndarray] | None = None  # of the prior, with no need of JAX


def to_scale(value: Any, scale: str, xp: Any = np) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return value if scale == "lin" else xp.log(value) / LOG_BASES[scale]


def from_scale(value: Any, scale: str, xp: Any = np) -> Any:
    return value if scale == "lin" else xp.exp(LOG_BASES[scale] * value)


def read_parameters(rows: list[Row], version: int) -> dict[str, Parameter]:
    return {name: _parameter(row, version) for name, row in by_id(rows, "parameterId").items()}


def _parameter(row: Row, version: int) -> Parameter:
    if row.choice("estimate", ("0", "1", "0.0", "1.0", "false", "true")) in ("0", "0.0", "false"):
        return Parameter("lin", None, row.number("nominalValue"), row)
    kind, numbers = (
        ("objectivePriorType", "objectivePriorParameters")
        if version == 1
        else ("priorDistribution", "priorParameters")
    )
    name = row.choice(
        kind, _PRIORS[version], "parameterScaleUniform" if version == 1 else "uniform"
    )
    (family, space), given = _PRIORS[version][name], row.numbers(numbers)
    # Version 2 has no scales. One that spans decades is far easier to sample as a logarithm.
    scale = (
        row.choice("parameterScale", LOG_BASES)
        if version == 1
        else {"lin": "lin", "log": "log10"}[space]
    )
    space = scale if space == _OWN else space
    bounds = np.array([row.number("lowerBound"), row.number("upperBound")])
    if not bounds[0] < bounds[1]:
        raise row.fault("lowerBound must be below upperBound. To fix a value, do not estimate it.")
    if scale != "lin" and bounds[0] < 0 and version == 1:
        raise row.fault(
            f"lowerBound is negative, which has no {scale}. Bounds are in natural units, such as "
            "0.01 and not -2. For a parameter that can be negative, use the scale lin."
        )
    if family == "uniform" and not given:
        given = list(to_scale(bounds, space))
    elif name == "log-uniform":
        given = list(to_scale(np.array(given), space))
    if len(given) != (count := 1 if family in _ONE_NUMBER else 2):
        raise row.fault(f"a {name} prior takes {count} in {numbers}, and there are {len(given)}.")
    ends = to_scale(bounds if space == "lin" else bounds.clip(0), space)
    prior, quantile = _prior(row, family, given, space, scale, ends)
    return Parameter(scale, prior, row.number("nominalValue", "nan"), row, quantile)


def _prior(
    row: Row, family: str, given: list[float], space: str, scale: str, ends: np.ndarray
) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
    """With its quantile function. `ends` are the bounds, in the prior's `space`."""
    with np.errstate(invalid="ignore"):
        name, arguments = _in_scipy(family, given)
        whole = getattr(stats, name)(*arguments)
        ends = ends.clip(*whole.support())
        is_open = ~np.isfinite(to_scale(from_scale(ends, space), scale))
        ends = np.where(is_open, whole.ppf([_TAIL, 1 - _TAIL]), ends)
        shares = whole.cdf(ends)
    if not (np.isfinite([*given, *ends]).all() and shares[1] - shares[0] > _LEAST_MASS):
        raise row.fault(
            "its prior is not a proper distribution with mass between its bounds. Give finite "
            "bounds, above 0 for a logarithm, and a prior with a positive width that meets them."
        )

    def on_scale(values: np.ndarray) -> np.ndarray:
        return values if space == scale else to_scale(from_scale(values, space), scale)

    def quantile(levels: np.ndarray) -> np.ndarray:
        return on_scale(whole.ppf(shares[0] + levels * (shares[1] - shares[0])))

    low, high = on_scale(ends)
    if family == "uniform" and (space == "lin") == (scale == "lin"):
        return dist.Uniform(low, high), quantile
    return Restricted(name, arguments, space, scale, (low, high), tuple(shares)), quantile


def _in_scipy(family: str, given: list[float]) -> tuple[str, tuple[float, ...]]:
    first, last = given[0], given[-1]
    return {
        "uniform": ("uniform", (first, last - first)),
        "normal": ("norm", (first, last)),
        "gamma": ("gamma", (first, 0.0, last)),
        "chisquare": ("chi2", (first,)),
        "exponential": ("expon", (0.0, first)),
        "rayleigh": ("rayleigh", (0.0, first)),
    }.get(family, (family, (first, last)))


class Restricted(dist.Distribution):
    """A family of scipy.stats in one `space`, cut to its bounds, and seen on another `scale`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_aux_fields = ("family", "arguments", "space", "scale", "bounds", "shares")

    def __init__(
        self,
        family: str,
        arguments: tuple[float, ...],
        space: str,
        scale: str,
        bounds: tuple[float, float],
        shares: tuple[float, float],
    ) -> None:
        self.family, self.arguments, self.space, self.scale = family, arguments, space, scale
        self.bounds, self.shares = bounds, shares  # the second are the whole family's, below those
        super().__init__()

    @property
    def support(self) -> Any:
        return constraints.interval(*self.bounds)

    def log_prob(self, value: Any) -> Any:
        there, stretch = jax.jvp(
            self._there, (jnp.asarray(value, float),), (jnp.ones(jnp.shape(value)),)
        )
        own = self._function("logpdf", there) + jnp.log(stretch)
        return own - math.log(self.shares[1] - self.shares[0])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        level = jax.random.uniform(key, sample_shape, float, *self.shares)

        def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0] + ends[1]) / 2
            is_low = self._function("cdf", self._there(middle)) < level
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        ends = tuple(jnp.full(sample_shape, end, float) for end in self.bounds)
        return sum(jax.lax.fori_loop(0, _BISECTIONS, halve, ends)) / 2

    def _there(self, value: Any) -> Any:
        is_same = self.space == self.scale
        return value if is_same else to_scale(from_scale(value, self.scale, jnp), self.space, jnp)

    def _function(self, name: str, value: Any) -> Any:
        if self.family == "uniform" and name == "logpdf":  # whose ends the support has, unrounded
            return jnp.full_like(value, -math.log(self.arguments[1]))
        if self.family != "rayleigh":
            return getattr(getattr(jax_stats, self.family), name)(value, *self.arguments)
        half_square = (value / self.arguments[1]) ** 2 / 2
        if name == "cdf":
            return -jnp.expm1(-half_square)
        return jnp.log(value / self.arguments[1] ** 2) - half_square
