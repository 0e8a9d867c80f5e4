"""One problem in the forms that the peers take, and what every sampler hands back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from benchmarks.problems import Problem

_FLOOR = -1e6


@dataclass(frozen=True)
class Outcome:
    """One run. Weights are kept, because resampling would add error that is not the sampler's."""

    samples: dict[str, np.ndarray]
    evaluations: int
    weights: np.ndarray | None = None
    log_evidence: float | None = None
    extras: dict[str, float] = field(default_factory=dict)


Run = Callable[[int], Outcome]  # takes a seed


class Target:
    """A position is the model's unconstrained vector; a point is flat too, but in natural units."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = problem.model()
        self.space = self.model.space
        self._constrain = jax.jit(jax.vmap(self.space.constrain))

    def log_likelihood(self, params: dict[str, Any]) -> jax.Array:
        value = self.model.log_likelihood(params, self.model.data)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def log_likelihood_of_position(self, position: jax.Array) -> jax.Array:
        return self.log_likelihood(self.space.constrain(position))

    def host_log_posterior(self) -> Callable[[np.ndarray], float]:
        """Of one position. It is finite, as the peers that fit a Gaussian process require."""

        @jax.jit
        def value(position: jax.Array) -> jax.Array:
            return self.space.log_density(position) + self.log_likelihood_of_position(position)

        return lambda position: max(float(value(np.ravel(position))), _FLOOR)

    def prior_box(self, share: float) -> np.ndarray:
        """The ends of the central part of each coordinate's prior."""
        draws = jax.jit(self.space.sample, static_argnums=1)(jax.random.key(0), 100_000)
        return np.quantile(draws, [(1 - share) / 2, (1 + share) / 2], axis=0)

    def samples_of_positions(self, positions: Any) -> dict[str, np.ndarray]:
        return jax.device_get(self._constrain(positions))

    def named(self, points: Any) -> dict[str, Any]:
        """One point, or a row of them, by parameter name."""
        params, first = {}, 0
        for name, shape in self.space.shapes.items():
            last = first + math.prod(shape)
            params[name] = points[..., first:last].reshape(*points.shape[:-1], *shape)
            first = last
        return params

    def marginals(self) -> list[Any]:
        """The prior of each coordinate of a point, from `scipy.stats`."""
        return [
            _scipy_marginal(self.model.prior[name])
            for name, shape in self.space.shapes.items()
            for _ in range(math.prod(shape))
        ]


class BatchedLikelihood:
    """The likelihood of rows of points, compiled for one width. Padding is not counted."""

    def __init__(self, target: Target, width: int) -> None:
        self.count = 0
        self._width = width
        self._compiled = jax.jit(jax.vmap(lambda point: target.log_likelihood(target.named(point))))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.count += len(points)
        values = np.empty(len(points))
        for first in range(0, len(points), self._width):
            chunk = np.asarray(points[first : first + self._width], np.float64)
            padded = np.pad(chunk, ((0, self._width - len(chunk)), (0, 0)), mode="edge")
            values[first : first + len(chunk)] = np.asarray(self._compiled(padded))[: len(chunk)]
        return values


def _scipy_marginal(prior: dist.Distribution) -> Any:
    if isinstance(prior, dist.ExpandedDistribution):
        return _scipy_marginal(prior.base_dist)
    if isinstance(prior, dist.Normal):
        return stats.norm(float(prior.loc), float(prior.scale))
    if isinstance(prior, dist.LogNormal):
        return stats.lognorm(float(prior.scale), scale=math.exp(prior.loc))
    if isinstance(prior, dist.LeftTruncatedDistribution) and type(prior.base_dist) is dist.Normal:
        mean, sd = float(prior.base_dist.loc), float(prior.base_dist.scale)
        return stats.truncnorm((float(prior.low) - mean) / sd, np.inf, mean, sd)
    raise NotImplementedError(f"Add the SciPy form of {type(prior).__name__} to {__name__}.")
