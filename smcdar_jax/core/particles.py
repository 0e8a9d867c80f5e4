"""The population of particles, and the tempered densities defined on it."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.circle import is_outside, wrap

Array = jax.Array | np.ndarray


class Population(NamedTuple):
    """Equally weighted particles, with every value that has been paid for."""

    position: Array  # (particles, dimension), unconstrained
    log_prior: Array
    log_initial: Array  # log of initial density / prior density; 0 when the run starts at the prior
    surrogate: Array  # uncalibrated and summed; NaN where it is not finite or was not needed
    log_likelihood: Array  # NaN until the full likelihood joins the path

    def wrapped(self, seams: Any) -> "Population":
        return self._replace(position=wrap(np.asarray(self.position), seams))


class Powers(NamedTuple):
    """A point on the path: prior × (initial / prior)^a × surrogate^b × likelihood^c."""

    initial: float
    surrogate: float
    likelihood: float

    def towards(self, end: "Powers", fraction: float) -> "Powers":
        if fraction >= 1:
            return end
        return Powers(*(a + fraction * (b - a) for a, b in zip(self, end, strict=True)))


PRIOR = Powers(0.0, 0.0, 0.0)
POSTERIOR = Powers(0.0, 0.0, 1.0)


class Target(NamedTuple):
    """A tempered density. The surrogate counts as `floor` where it is not finite."""

    powers: Powers
    floor: float


class BaseDensities(NamedTuple):
    """The prior and the initial distribution, as `jax.tree_util.Partial`s of one position."""

    log_prior: Any
    log_initial: Any = None
    seams: Any = None  # where each angle's turn starts; None if there are no angles

    def at(self, position: Array) -> tuple[jax.Array, jax.Array]:
        """The `log_prior` and `log_initial` fields of particles at these positions."""
        log_prior = jax.vmap(self.log_prior)(position)
        if self.seams is not None:
            log_prior = jnp.where(is_outside(position, self.seams), -jnp.inf, log_prior)
        if self.log_initial is None:
            return log_prior, jnp.zeros_like(log_prior)
        ratio = jax.vmap(self.log_initial)(position) - log_prior
        return log_prior, jnp.where(jnp.isfinite(log_prior), ratio, 0.0)


def log_tempered_factors(population: Population, target: Target) -> jax.Array:
    """The target's log density without the prior. A factor with power 0 is never looked at."""
    surrogate = jnp.where(jnp.isfinite(population.surrogate), population.surrogate, target.floor)
    factors = (population.log_initial, surrogate, population.log_likelihood)
    total = jnp.zeros_like(population.log_prior)
    for power, factor in zip(target.powers, factors, strict=True):
        total += jnp.where(power == 0, 0.0, power * factor)
    return total


def log_density(population: Population, target: Target) -> jax.Array:
    """The target's unnormalised log density at each particle."""
    return log_tempered_factors(population, target) + population.log_prior


def to_host(population: Population) -> Population:
    return Population(*(np.asarray(field) for field in population))


def take(population: Population, rows: Array | slice) -> Population:
    """Select particles on the host, where a new shape costs no compilation."""
    return Population(*(np.asarray(field)[rows] for field in population))


def concatenated(*batches: Any) -> Any:
    """Pytrees of the same structure, joined row after row on the host."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def row_keys(rows: Array) -> np.ndarray:
    """A 64-bit hash of each row, which sorts far faster than its bytes."""
    words = np.ascontiguousarray(rows, np.float64).view(np.uint64)
    return (words ^ (words >> np.uint64(32))) @ _odd_numbers(words.shape[1])


@cache
def _odd_numbers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64) * 2 + 1


def first_copies(position: Array) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct position, in order; and for every row, that first row."""
    position, keys = np.asarray(position), row_keys(position)
    rows, order = np.arange(len(keys)), np.argsort(keys)
    ordered, is_new = keys[order], np.ones(len(keys), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    if is_new.all():
        return rows, rows
    copy_of, starts = np.empty_like(rows), np.flatnonzero(is_new)
    copy_of[order] = np.minimum.reduceat(order, starts)[np.cumsum(is_new) - 1]
    copies = np.flatnonzero(copy_of != rows)
    clashes = copies[(position[copy_of[copies]] != position[copies]).any(axis=1)]
    copy_of[clashes] = clashes
    return np.flatnonzero(copy_of == rows), copy_of


def distinct_rows(position: Array) -> np.ndarray:
    return first_copies(position)[0]


def distinct_share(position: Array) -> float:
    ordered = np.sort(row_keys(position))
    return (1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))) / len(ordered)
