"""The default priors, among them a uniform one on partial autocorrelations."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from smcdar_jax.models.arfima import polynomials

_LOG_VARIANCE_SD = 3.0


def default_priors(p: int, q: int, variance: float) -> dict[str, dist.Distribution]:
    """To be called with float64 enabled."""
    # ½ tanh(z) is sigmoid(2z) − ½.
    to_memory = [
        transforms.SigmoidTransform(),
        transforms.AffineTransform(-0.5, 1.0, domain=constraints.unit_interval),
    ]
    return {
        "ar": _uniform_partials(p, sign=1),
        "ma": _uniform_partials(q, sign=-1),
        "d": dist.TransformedDistribution(dist.Normal(0.0, 2.0), to_memory),
        "sigma2": dist.LogNormal(math.log(variance), _LOG_VARIANCE_SD),
    }


def _uniform_partials(order: int, sign: int) -> dist.Distribution:
    partials = dist.Uniform(-1.0, 1.0).expand([order]).to_event(1)
    return dist.TransformedDistribution(partials, _FromPartials(sign)) if order else partials


class _RootsOutside(constraints.Constraint):
    """Vectors c for which 1 − sign Σ cᵢ zⁱ has every root outside the unit circle."""

    event_dim = 1

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def __call__(self, x: Any) -> jax.Array:
        return polynomials.is_stationary(self.sign * jnp.asarray(x))

    def feasible_like(self, prototype: Any) -> jax.Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> Any:
        return (), ((), {"sign": self.sign})


class _FromPartials(transforms.Transform):
    """From partial autocorrelations to the coefficients of 1 − sign Σ cᵢ zⁱ."""

    domain = constraints.independent(constraints.interval(-1.0, 1.0), 1)

    def __init__(self, sign: int) -> None:
        self.coefficient_sign = sign

    @property
    def codomain(self) -> _RootsOutside:  # type: ignore[override]
        return _RootsOutside(self.coefficient_sign)

    def __call__(self, x: Any) -> jax.Array:
        return self.coefficient_sign * polynomials.from_partial(jnp.asarray(x))

    def _inverse(self, y: Any) -> jax.Array:
        return polynomials.to_partial(self.coefficient_sign * jnp.asarray(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> jax.Array:
        # Step k multiplies k − 1 coefficients by I − x_k R, and the reversal R has eigenvalues ±1.
        lags = np.broadcast_to(np.arange(1, x.shape[-1] + 1), x.shape)
        return jnp.sum(lags // 2 * jnp.log1p(-x) + (lags - 1) // 2 * jnp.log1p(x), axis=-1)

    def tree_flatten(self) -> Any:
        return (), ((), {"coefficient_sign": self.coefficient_sign})


@dist.biject_to.register(_RootsOutside)
def _bijection(constraint: _RootsOutside) -> transforms.Transform:
    to_partials = dist.biject_to(_FromPartials.domain)
    return transforms.ComposeTransform([to_partials, _FromPartials(constraint.sign)])


def is_invertible_by_construction(prior: Any) -> bool:
    """Whether this prior on the MA coefficients keeps their roots outside the unit circle."""
    support = getattr(prior, "support", None)
    return isinstance(support, _RootsOutside) and support.sign == -1
