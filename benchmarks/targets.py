"""Awkward posteriors and bad surrogates with known answers, for the tests and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from scipy import special, stats

import smcdar_jax as smc


@dataclass(frozen=True)
class Target:
    """A model of one vector "x", and its exact posterior."""

    prior: Any  # of x, or a dict of priors whose parameters, end to end, make x
    function: Callable[[Any], Any]  # the log-likelihood of x
    log_evidence: float
    draw: Callable[[np.random.Generator, int], np.ndarray]  # independent posterior draws
    surrogate: Callable[[Any], Any] | None = None
    # Functions of the draws whose means are checked; by default, x and its square.
    features: Callable[[np.ndarray], np.ndarray] | None = field(default=None)
    periodic: tuple[str, ...] = ()

    def model(self) -> smc.Model:
        surrogate, prior = self.surrogate, self._priors

        def joined(params: dict[str, Any]) -> Any:
            return jnp.concatenate([jnp.ravel(params[name]) for name in prior])

        return smc.Model(
            prior,
            lambda params: self.function(joined(params)),
            None if surrogate is None else lambda params: surrogate(joined(params)),
            periodic=self.periodic,
        )

    def x(self, samples: dict[str, np.ndarray]) -> np.ndarray:
        return np.column_stack([samples[name] for name in self._priors])

    @property
    def _priors(self) -> dict[str, Any]:
        return self.prior if isinstance(self.prior, dict) else {"x": self.prior}

    def with_surrogate(self, surrogate: Callable[[Any], Any] | None) -> "Target":
        return replace(self, surrogate=surrogate)

    def errors(self, samples: np.ndarray) -> np.ndarray:
        """Errors of the means of x and of its squared deviations, in posterior sds of each."""
        exact = self.draw(np.random.default_rng(0), 200_000)
        if self.features is not None:
            exact, samples = self.features(exact), self.features(samples)
        centre = exact.mean(axis=0)
        exact, samples = (np.hstack([x, (x - centre) ** 2]) for x in (exact, samples))
        return (samples.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)


def _normal(x: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((x - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * np.log(2 * np.pi)


def gaussian(dimension: int, scales: Any = 1.0, sd: float = 0.1) -> Target:
    """A correlated conjugate normal, with each parameter in units of its scale."""
    scales = np.broadcast_to(np.asarray(scales, float), dimension)
    lags = np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    covariance, centre = sd**2 * 0.7**lags, np.cos(np.arange(dimension))
    precision = np.linalg.inv(covariance)
    constant = stats.multivariate_normal(centre, covariance).logpdf(centre)
    posterior = np.linalg.inv(precision + np.eye(dimension) / 4)
    mean = posterior @ precision @ centre

    def function(x: Any) -> Any:
        gap = x / scales - centre
        return constant - 0.5 * gap @ (precision @ gap)

    return Target(
        dist.Normal(0.0, 2.0 * scales),
        function,
        stats.multivariate_normal(cov=covariance + 4 * np.eye(dimension)).logpdf(centre),
        lambda generator, n: scales * generator.multivariate_normal(mean, posterior, n),
    )


def skewed() -> Target:
    """Three Poisson rates with few counts and gamma priors, and a normal surrogate."""
    counts, exposure = np.array([1.0, 3.0, 8.0]), np.array([9.0, 30.0, 20.0])
    return _poisson(counts, exposure, 1.0, 0.3).with_surrogate(
        lambda x: _normal(x, (counts + 1) / exposure, np.sqrt(counts + 1) / exposure)
    )


def rates(dimension: int) -> Target:
    """Any number of such rates. The surrogate has the counts and the exposure a tenth wrong."""
    counts = np.arange(dimension) % 7 + 1.0
    return _poisson(counts, 10.0, 2.0, 3.0).with_surrogate(
        lambda x: 0.9 * counts * jnp.log(x) - 11 * x
    )


def _poisson(counts: np.ndarray, exposure: Any, shape: float, rate: float) -> Target:
    log_evidence = np.sum(
        special.gammaln(shape + counts)
        - special.gammaln(shape)
        + shape * np.log(rate)
        - (shape + counts) * np.log(rate + exposure)
    )
    return Target(
        dist.Gamma(shape, rate).expand([len(counts)]),
        lambda x: jnp.sum(counts * jnp.log(x) - exposure * x),
        log_evidence,
        lambda generator, n: generator.gamma(
            shape + counts, 1 / (rate + exposure), (n, len(counts))
        ),
    )


def banana() -> Target:
    """x₀ follows its prior, and x₁ lies close to a parabola in it."""
    return Target(
        dist.Uniform(np.array([-8.0, -10.0]), np.array([8.0, 70.0])),
        lambda x: _normal(x[0], 0.0, 1.0) + _normal(x[1], x[0] ** 2, 0.2),
        -np.log(16 * 80),
        lambda generator, n: np.column_stack(
            [first := generator.normal(size=n), generator.normal(first**2, 0.2)]
        ),
        features=lambda x: np.column_stack([x[:, 0], np.tanh(x[:, 1] / 3), x[:, 1] - x[:, 0] ** 2]),
    )


def funnel(dimension: int = 5) -> Target:
    """Neal's funnel: the likelihood makes x₀ the log variance of the others."""
    sds = np.array([2.0] + [10.0] * (dimension - 1))
    grid = np.linspace(-14, 14, 28_001)
    density = stats.norm.pdf(grid, 0, 2) * stats.norm.pdf(0, 0, np.sqrt(100 + np.exp(grid))) ** (
        dimension - 1
    )

    def draw(generator: np.random.Generator, n: int) -> np.ndarray:
        top = generator.choice(grid, (n, 1), p=density / density.sum())
        rest = generator.normal(size=(n, dimension - 1)) / np.sqrt(np.exp(-top) + 0.01)
        return np.hstack([top, rest])

    return Target(
        dist.Normal(0.0, sds),
        lambda x: _normal(x[1:], 0.0, jnp.exp(x[0] / 2)).sum(),
        float(np.log(np.trapezoid(density, grid))),
        draw,
        features=lambda x: np.column_stack([x[:, 0], x[:, 1:] * np.exp(-x[:, :1] / 2)]),
    )


def modes(dimension: int = 3, small: float = 0.15) -> Target:
    """Two far modes of unequal weight and width. The surrogate sees only the large one."""
    centres = np.array([[1.5], [-1.5]]) * np.ones(dimension)
    sds, weights = np.array([0.1, 0.15]), np.array([1 - small, small])
    masses = weights * np.exp(
        stats.norm.logpdf(centres, 0, np.sqrt(4 + sds**2)[:, None]).sum(axis=1)
    )
    variances = 1 / (1 / sds**2 + 1 / 4)

    def parts(x: Any) -> Any:
        return np.log(weights) + _normal(x[None], centres, sds[:, None]).sum(axis=1)

    def draw(generator: np.random.Generator, n: int) -> np.ndarray:
        label = generator.choice(2, n, p=masses / masses.sum())
        means = centres * (variances / sds**2)[:, None]
        return generator.normal(means[label], np.sqrt(variances)[label, None])

    return Target(
        dist.Normal(0.0, 2.0).expand([dimension]),
        lambda x: logsumexp(parts(x)),
        float(np.log(masses.sum())),
        draw,
        lambda x: parts(x)[0],
    )


def boundary() -> Target:
    """x₀ presses on its prior's edge, and x₁ on a wall of likelihood -inf."""
    return Target(
        dist.Uniform(np.array([0.0, -5.0]), 5.0),
        lambda x: jnp.where(x[1] > 1, -30 * x[0] - 10 * (x[1] - 1), -jnp.inf),
        -np.log(50 * 300),
        lambda generator, n: generator.exponential([1 / 30, 1 / 10], (n, 2)) + np.array([0, 1]),
    )


def bent_tail() -> Target:
    """A thin, curved ridge: y ~ N(a z, 0.05²), where x is (a, z)."""
    y, noise = 2 * np.random.default_rng(0).normal(size=6), 0.05
    grid = np.linspace(-4, 4, 80_001)  # of log a
    variances = np.exp(2 * grid) + noise**2
    density = stats.halfnorm.pdf(np.exp(grid), scale=2) * np.exp(grid)
    density *= stats.norm.pdf(y[:, None], 0, np.sqrt(variances)).prod(axis=0)

    def draw(generator: np.random.Generator, n: int) -> np.ndarray:
        rows = generator.choice(len(grid), (n, 1), p=density / density.sum())
        mean = np.exp(grid[rows]) * y / variances[rows]
        z = generator.normal(mean, noise / np.sqrt(variances[rows]))
        return np.hstack([np.exp(grid[rows]), z])

    return Target(
        {"a": dist.HalfNormal(2.0), "z": dist.Normal(0.0, 1.0).expand([6])},
        lambda x: _normal(y, x[0] * x[1:], noise).sum(),
        float(np.log(np.trapezoid(density, grid))),
        draw,
    )


def _normal_mixture(centres: np.ndarray, sds: np.ndarray, prior_sd: float) -> Target:
    """The likelihood is the sum of round normal densities."""
    masses = stats.norm.pdf(centres, 0, np.sqrt(prior_sd**2 + sds**2)[:, None]).prod(axis=1)
    shrinkage = (prior_sd**2 / (prior_sd**2 + sds**2))[:, None]

    def draw(generator: np.random.Generator, n: int) -> np.ndarray:
        label = generator.choice(len(sds), n, p=masses / masses.sum())
        return generator.normal(
            (centres * shrinkage)[label], (sds[:, None] * shrinkage**0.5)[label]
        )

    return Target(
        dist.Normal(0.0, prior_sd).expand([centres.shape[1]]),
        lambda x: logsumexp(_normal(x[None], centres, sds[:, None]).sum(axis=1)),
        float(np.log(masses.sum())),
        draw,
    )


def narrow_mode() -> Target:
    """Half the posterior is in a mode whose basin is 0.2% of the prior."""
    return _normal_mixture(np.array([[2.0] * 4, [-2.0] * 4]), np.array([0.5, 0.1]), 3.0)


def needle() -> Target:
    """Half the posterior is in a mode that no search would hit."""
    return _normal_mixture(np.array([[2.0] * 3, [-2.0] * 3]), np.array([0.5, 0.002]), 3.0)


def label_switching() -> Target:
    """Only the sorted values of x are observed, so there are 24 modes."""
    centre = np.array([-3.0, -1.0, 1.0, 3.0])
    apart = _normal_mixture(np.array(list(permutations(centre))), np.full(24, 0.1), 3.0)
    return replace(apart, function=lambda x: _normal(jnp.sort(x), centre, 0.1).sum())


def two_signals() -> Target:
    """Two interchangeable parameters, whose two labellings are each a speck in a wide plain."""
    centres, sd = np.array([[0.7, -1.1], [-1.1, 0.7]]), 0.002
    specks = _normal_mixture(centres, np.full(2, sd), 3.0)

    def function(x: Any) -> Any:
        # A broad slope leads to one labelling only. It holds no mass to speak of.
        return jnp.logaddexp(specks.function(x), _normal(x, centres[0], 0.3).sum() - 30)

    floor = -60.0  # which hides the specks' own slopes
    return replace(specks, function=lambda x: jnp.maximum(function(x), floor))


def wrapped_angles(dimension: int = 7, centre: float = 0.0) -> Target:
    """At a centre of 0, each angle's mode is cut in two by the ends of its range."""
    constant = np.log(2 * np.pi * special.i0e(200.0))
    return Target(
        dist.Uniform(0.0, 2 * np.pi).expand([dimension]),
        lambda x: jnp.sum(200 * (jnp.cos(x - centre) - 1) - constant),
        -dimension * np.log(2 * np.pi),
        lambda generator, n: generator.vonmises(centre, 200, (n, dimension)) % (2 * np.pi),
        periodic=("x",),
    )


def shapes() -> dict[str, Target]:
    """Hard posteriors, with no surrogate."""
    return {
        "skewed": skewed().with_surrogate(None),
        "banana": banana(),
        "funnel": funnel(),
        "modes": modes().with_surrogate(None),
        "boundary": boundary(),
        "scales": gaussian(4, np.array([1e-8, 1e-2, 1e3, 1e9])),
        "1 dimension": gaussian(1),
    }


def bad_surrogates() -> dict[str, Target]:
    """The skewed target under each way of being wrong, and two modes with one unseen."""
    target = skewed()
    exact = target.function
    surrogates = {
        "shifted": lambda x: exact(x / np.array([40.0, 20.0, 8.0])),
        "narrow": lambda x: 400 * exact(x),
        "wide": lambda x: exact(x) / 400,
        "constant": lambda x: jnp.zeros(()),
        "noise": lambda x: 30 * jnp.sin(1e7 * x.sum()),
        "nan": lambda x: jnp.where(x[2] > 0.45, jnp.nan, exact(x)),
        "-inf": lambda x: jnp.where(x[1] < 0.15, -jnp.inf, exact(x)),
    }
    return {name: target.with_surrogate(s) for name, s in surrogates.items()} | {"blind": modes()}
