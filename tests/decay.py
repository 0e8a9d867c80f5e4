"""A small forward model with a bent, skewed posterior that quadrature gives exactly."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import smcdar_jax as smc
from tests.monte_carlo import assert_within_error

TIMES = np.linspace(1, 4, 8)
PRIOR = {"size": dist.LogNormal(0.0, 1.0), "rate": dist.LogNormal(-1.0, 1.0)}
PRIOR |= {"noise": dist.LogNormal(-2.0, 0.5)}
INPUTS = ["size", "rate"]


def observations(seed=0):
    return 2 * np.exp(-0.6 * TIMES) + 0.12 * np.random.default_rng(seed).normal(size=8)


def curve(params, data=None, xp=jnp):
    return params["size"] * xp.exp(-params["rate"] * TIMES)


def misfit(params, output, observed, xp=jnp):
    scores = (output - observed) / params["noise"]
    return xp.sum(-(scores**2) / 2 - xp.log(params["noise"] * np.sqrt(2 * np.pi)))


def coarse(params, data=None, xp=jnp):
    return params["size"] * (1 + params["rate"] / 2) ** (-2 * TIMES)  # implicit Euler


@cache
def model():
    return smc.Model.from_forward(PRIOR, curve, misfit, INPUTS, data=observations())


class Counted:
    """The curve in NumPy, with a record of its calls."""

    def __init__(self, function=curve):
        self.function, self.calls = function, []

    def __call__(self, params, data=None):
        assert list(params) == INPUTS
        self.calls.append((params["size"], params["rate"]))
        return self.function(params, xp=np)


def log_density(axes, seed=0):
    """Of the parameters' logs and the data, on a grid."""
    size, rate, noise = np.meshgrid(*axes, indexing="ij", sparse=True)
    fitted = np.exp(size[..., None] - np.exp(rate)[..., None] * TIMES)
    squares = ((fitted - observations(seed)) ** 2).sum(axis=-1)
    density = -squares / 2 / np.exp(2 * noise) - 8 * (noise + np.log(2 * np.pi) / 2)
    density = density + stats.norm.logpdf(size) + stats.norm.logpdf(rate, -1)
    return density + stats.norm.logpdf(noise, -2, 0.5)


@cache
def exact(seed=0):
    """The log evidence; and for each parameter's log, its mean, sd, and 2% and 98% points."""
    # At 200 points the log evidence is within 2e-5 of a far finer grid's; at 140 it is 0.002 off.
    axes = [np.linspace(mean - 5, mean + 5, 200) for mean in (0.0, -1.0)] + [
        np.linspace(-4.5, 0.5, 70)
    ]
    density = log_density(axes, seed)
    weights, moments = special.softmax(density), {}
    for index, (name, axis) in enumerate(zip(PRIOR, axes, strict=True)):
        shares = weights.sum(axis=tuple({0, 1, 2} - {index}))
        mean, tails = shares @ axis, np.interp([0.02, 0.98], np.cumsum(shares) - shares / 2, axis)
        moments[name] = mean, (shares @ (axis - mean) ** 2) ** 0.5, *tails
    return special.logsumexp(density) + np.log([a[1] - a[0] for a in axes]).sum(), moments


def assert_right(result, seed=0, share=0.5):
    """The means, both tails and the evidence. `share` of the particles count as independent."""
    log_evidence, moments = exact(seed)
    errors = []
    for name, (mean, sd, low, high) in moments.items():
        draws = np.log(result.samples[name])
        errors += [
            (draws.mean() - mean) / sd,
            (np.mean((draws < low) | (draws > high)) - 0.04) / 0.196,
        ]
    assert_within_error(errors, share * result.num_particles)
    assert_within_error((result.log_evidence - log_evidence) / result.log_evidence_se, 1)


def shares_of_cells(result, count=16, fineness=8):
    """Those of the samples and the exact ones, in a grid of cells over ±4 sds."""
    log_evidence, moments = exact()
    edges = [mean + sd * np.linspace(-4, 4, count + 1) for mean, sd, *_ in moments.values()]
    axes = [np.linspace(e[0], e[-1], 2 * count * fineness + 1)[1::2] for e in edges]
    masses = np.exp(log_density(axes) - log_evidence) * np.prod([a[1] - a[0] for a in axes])
    seen = np.histogramdd([np.log(result.samples[name]) for name in PRIOR], edges)[0]
    return seen / result.num_particles, masses.reshape([count, fineness] * 3).sum(axis=(1, 3, 5))
