"""One distribution on the real line: its bijection, its density there and draws from it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpyro.distributions import constraints, transforms

from smcdar_jax.modelling.priors.half_lines import (
    MixedEnds,
    finite_ends,
    has_mixed_ends,
    open_ended,
)
from smcdar_jax.modelling.priors.mixtures import log_prob_of, support_of

_LARGEST_EXPONENT = 700.0
_TRIES = 12
_FLOAT = np.finfo(np.float64)
_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


def innermost(distribution: Any) -> Any:
    """The distribution under any expansion, reinterpretation of axes or mask."""
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def unconstrained(distribution: Any) -> "Unconstrained":
    """The view of a distribution from the real line. Any mask on it is ignored."""
    special = {
        dist.Gamma: _LogGamma,
        dist.Chi2: _LogGamma,
        dist.InverseGamma: _LogGamma,
        dist.Beta: _LogitBeta,
        dist.Dirichlet: _BrokenStick,
    }
    return special.get(type(innermost(distribution)), Unconstrained)(distribution)


class Unconstrained:
    """Works for any distribution whose support NumPyro's `biject_to` knows."""

    def __init__(self, distribution: Any) -> None:
        self.base, self.natural_shape = innermost(distribution), tuple(distribution.shape())
        self.support = open_ended(support_of(self.base))
        self.transform = self._bijection()
        self.shape = tuple(self.transform.inverse_shape(self.natural_shape))

    @property
    def is_bounded(self) -> np.ndarray:
        """Which elements have two ends."""
        return np.broadcast_to(np.logical_and(*finite_ends(self.support)), self.shape)

    @property
    def is_logged(self) -> np.ndarray:
        """Which elements have one end."""
        return np.broadcast_to(np.logical_xor(*finite_ends(self.support)), self.shape)

    @property
    def is_circular(self) -> bool:
        return isinstance(self.support, type(constraints.circular))

    @property
    def spans_a_turn(self) -> np.ndarray:
        """Which elements are flat over 2π, as angles nearly always are, and little else is."""
        ends = (self.base.low, self.base.high) if isinstance(self.base, dist.Uniform) else (0, 0)
        if any(isinstance(end, jax.core.Tracer) for end in ends):
            ends = (0, 0)
        width = np.asarray(ends[1]) - np.asarray(ends[0])
        return np.broadcast_to(np.isclose(width, 2 * np.pi, rtol=1e-6), self.shape)

    def constrain(self, free: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.transform(free), self.natural_shape)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        """NaN outside the support. A value that was rounded onto its edge is moved just inside."""
        inside = value
        low = getattr(self.support, "lower_bound", None)
        if low is not None:
            edge = low + jnp.maximum(jnp.abs(low) * _FLOAT.eps, _FLOAT.tiny)
            inside = jnp.where(value == low, edge, inside)
        high = getattr(self.support, "upper_bound", None)
        if high is not None:
            edge = high - jnp.maximum(jnp.abs(high) * _FLOAT.eps, _FLOAT.tiny)
            inside = jnp.where(value == high, edge, inside)
        free = self.transform.inv(inside)
        return jnp.where(jnp.isinf(free), jnp.sign(free) * _LARGEST_EXPONENT, free)

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        return jnp.sum(self.transform.log_abs_det_jacobian(free, self.constrain(free)))

    def log_density(self, free: jax.Array) -> jax.Array:
        return jnp.sum(log_prob_of(self.base, self.constrain(free))) + self.log_jacobian(free)

    def draw(self, key: jax.Array) -> jax.Array:
        batch = self.natural_shape[: len(self.natural_shape) - self.base.event_dim]
        return self.unconstrain(self.base.expand(batch).sample(key).astype(np.float64))

    def _bijection(self) -> Any:
        return (MixedEnds if has_mixed_ends(self.support) else dist.biject_to)(self.support)


# Vague priors such as Gamma(0.001, 0.001) or Beta(0.01, 0.01) put much of their mass closer to the
# edge than a float can tell. These classes never leave the real line, so they lose none of it.


class _LogGamma(Unconstrained):
    def constrain(self, free: jax.Array) -> jax.Array:
        return jnp.exp(jnp.clip(free, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def log_density(self, free: jax.Array) -> jax.Array:
        sign, shape, rate = self._parameters()
        scaled = sign * free + jnp.log(rate)
        return jnp.sum(shape * scaled - jnp.exp(scaled) - gammaln(shape))

    def draw(self, key: jax.Array) -> jax.Array:
        sign, shape, rate = self._parameters()
        return sign * (_log_gamma_draws(key, jnp.broadcast_to(shape, self.shape)) - jnp.log(rate))

    def _parameters(self) -> tuple[float, jax.Array, jax.Array]:
        is_inverse = isinstance(self.base, dist.InverseGamma)
        gamma = self.base.base_dist if is_inverse else self.base
        return -1.0 if is_inverse else 1.0, _floats(gamma.concentration), _floats(gamma.rate)

    def _bijection(self) -> Any:
        return transforms.ExpTransform()


class _LogitBeta(Unconstrained):
    def log_density(self, free: jax.Array) -> jax.Array:
        first, second, offset = self._parameters()
        logit = free - offset
        kernel = first * jax.nn.log_sigmoid(logit) + second * jax.nn.log_sigmoid(-logit)
        # JAX's betaln is off by 1e-6 for some arguments.
        return jnp.sum(kernel + gammaln(first + second) - gammaln(first) - gammaln(second))

    def draw(self, key: jax.Array) -> jax.Array:
        first, second, offset = self._parameters()
        shapes = jnp.stack([jnp.broadcast_to(part, self.shape) for part in (first, second)])
        draws = _log_gamma_draws(key, shapes)
        return draws[0] - draws[1] + offset

    def _parameters(self) -> tuple[jax.Array, jax.Array, Any]:
        return _floats(self.base.concentration1), _floats(self.base.concentration0), 0.0

    def _bijection(self) -> Any:
        return transforms.SigmoidTransform()


class _BrokenStick(_LogitBeta):
    """Each piece of a Dirichlet takes an independent Beta share of what is left of the stick."""

    def _parameters(self) -> tuple[jax.Array, jax.Array, Any]:
        concentration = _floats(self.base.concentration)
        rest = jax.lax.cumsum(concentration, concentration.ndim - 1, reverse=True)
        offset = np.log(np.arange(self.shape[-1], 0, -1))  # NumPyro's centring of the shares
        return concentration[..., :-1], rest[..., 1:], offset

    def _bijection(self) -> Any:
        return transforms.StickBreakingTransform()


def _log_gamma_draws(key: jax.Array, shape: jax.Array) -> jax.Array:
    """Logs of Gamma(shape, 1) draws, by Marsaglia and Tsang's rejection method.

    `jax.random.loggamma` nests two loops and takes over a second to compile. Here all tries are
    made at once. Each passes with probability above 0.95, so all fail less often than 1 in 10¹⁵.
    """
    uniform = jax.random.uniform(key, (2 * _TRIES + 1, *shape.shape), np.float64, _FLOAT.eps, 1.0)
    normal = np.sqrt(2) * jax.lax.erf_inv(2 * uniform[:_TRIES] - 1)
    centre = shape + 2 / 3  # for Gamma(shape + 1), which a power of a uniform then brings down
    log_cube = 3 * jnp.log1p(normal / jnp.sqrt(9 * centre))
    log_ratio = normal**2 / 2 + centre * (log_cube - jnp.expm1(log_cube))
    first = jnp.argmax(jnp.log(uniform[_TRIES:-1]) < log_ratio, axis=0, keepdims=True)
    return (
        jnp.log(centre) + jnp.take_along_axis(log_cube, first, 0)[0] + jnp.log(uniform[-1]) / shape
    )


def _floats(value: Any) -> jax.Array:
    return jnp.asarray(value, np.float64)
