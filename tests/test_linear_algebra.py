"""Batched factorisations, on which jaxlib's thread pool can deadlock."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request
from tests.monte_carlo import assert_within_error


def covariance(length, size):
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return jnp.exp(-lags / length) + 0.1 * np.eye(size)


# Many points share a call; each has its own; one point's own batch fills the pool.
@pytest.mark.timeout(400)
@pytest.mark.parametrize(("blocks", "size"), [(2, 12), (1, 50), (30, 20)])
@pytest.mark.long
def test_a_gaussian_process(blocks, size):
    data = np.random.default_rng(0).multivariate_normal(np.zeros(size), covariance(2, size), blocks)
    nuggets = np.linspace(0, 1e-9, blocks)[:, None, None] * np.eye(size)[None]

    def terms(params):
        factors = jnp.linalg.cholesky(covariance(params["length"], size)[None] + nuggets)
        return dist.MultivariateNormal(np.zeros((blocks, size)), scale_tril=factors).log_prob(data)

    model = smc.Model({"length": dist.Uniform(0.5, 5)}, lambda p: terms(p).sum(), terms)
    result = smc.sample(model, 300, method=smc.Method(subchain_length=3), progress=False)

    grid = np.linspace(0.5, 5, 301)[1::2]
    values = [stats.multivariate_normal(cov=covariance(at, size)).logpdf(data).sum() for at in grid]
    exact = special.logsumexp(values) - np.log(len(grid))
    assert_within_error((result.log_evidence - exact) / result.log_evidence_se, 1)


@pytest.mark.timeout(400)
def test_a_prior_that_factorises():
    def model():
        length = numpyro.sample("length", dist.Uniform(0.5, 5))
        numpyro.sample("path", dist.MultivariateNormal(np.zeros(12), covariance(length, 12)))
        numpyro.factor("flat", 0 * length)

    method = smc.Method(gradient_steps=False)
    result = smc.sample(smc.Model.from_numpyro(model), 500, method=method, progress=False)
    assert_within_error((result.samples["length"].mean() - 2.75) / (4.5 / 12**0.5), 250)


def test_a_constraint_that_factorises_keeps_the_explorers_on_one_thread():
    def is_definite(params):
        return jnp.linalg.eigvalsh(jnp.eye(8) + jnp.outer(params["x"], params["x"]))[0] > 0

    model = smc.Model(
        {"x": dist.Normal().expand([8])},
        lambda params, centre: -((params["x"][0] - centre) ** 2) / 2,
        data=0.0,
        constraint=is_definite,
    )
    with jax.enable_x64(True), open_run(model, Request(smc.Method(), 100, 0), print) as run:
        assert not run.route.runner._threads
