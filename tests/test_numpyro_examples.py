"""Models of the sorts in NumPyro's own examples pass the check against NumPyro's density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import transforms
from numpyro.infer.reparam import TransformReparam

import smcdar_jax as smc
from smcdar_jax.modelling.priors import numpyro_model

pytestmark = [pytest.mark.usefixtures("module_x64"), pytest.mark.long]
X, Y = np.linspace(0.1, 1, 6), np.array([0.3, 0.4, 1.9, 1.1, 0.8, 1.5])
COUNTS = np.array([0, 2, 1, 0, 3, 1])


def schools():
    mean, spread = sample("mean", dist.Normal(0, 5)), sample("spread", dist.HalfCauchy(5))
    with plate("schools", 6), handlers.reparam(config={"effect": TransformReparam()}):
        moved = transforms.AffineTransform(mean, spread)
        effect = sample("effect", dist.TransformedDistribution(dist.Normal(), moved))
        sample("y", dist.Normal(effect, 1), obs=Y)


def batting():
    size = sample("size", dist.Pareto(1, 1.5))
    with plate("players", 6):
        chance = sample("chance", dist.Beta(0.3 * size, 0.7 * size))
        sample("hits", dist.Binomial(5, chance), obs=COUNTS)


def horseshoe():
    scales = sample("local", dist.HalfCauchy(jnp.ones(2))) * sample("all", dist.HalfCauchy(1))
    slopes = scales * sample("raw", dist.Normal(0, jnp.ones(2)))
    sample("y", dist.Bernoulli(logits=slopes[0] + slopes[1] * X), obs=COUNTS.clip(0, 1))


def gaussian_process():
    size, length = sample("scales", dist.LogNormal(0, 1).expand([2]))
    kernel = size * jnp.exp(-(np.subtract.outer(X, X) ** 2) / length) + 0.1 * np.eye(6)
    sample("y", dist.MultivariateNormal(np.zeros(6), kernel), obs=Y)


def ordinal():
    ordered = transforms.OrderedTransform()
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([3]), ordered))
    sample("y", dist.OrderedLogistic(sample("slope", dist.Normal()) * X, cuts), obs=COUNTS)


def correlated():
    factor = sample("sds", dist.HalfNormal(np.ones(2)))[:, None] * sample("L", dist.LKJCholesky(2))
    sample("y", dist.MultivariateNormal(np.zeros(2), scale_tril=factor), obs=Y.reshape(3, 2))


def volatility():
    path = sample("path", dist.GaussianRandomWalk(sample("step", dist.Exponential(5)), 6))
    sample("y", dist.StudentT(sample("df", dist.Exponential(0.1)), 0, jnp.exp(path)), obs=Y)


def autoregression():
    slope = sample("slope", dist.TruncatedNormal(0, 1, low=-1, high=1))
    scan(lambda last, y: (sample("y", dist.Normal(slope * last), obs=y), None), 0.0, Y)


def mixture():
    weights = dist.Categorical(sample("weights", dist.Dirichlet(np.ones(2))))
    means = sample("means", dist.Normal(0, 2).expand([2]))
    sample("y", dist.MixtureSameFamily(weights, dist.Normal(means)), obs=Y)


def spike_and_slab():
    parts = [dist.HalfNormal(0.1), dist.Normal(0, 3)]
    prior = dist.MixtureGeneral(
        dist.Categorical(np.full(2, 0.5)), parts, support=dist.constraints.real
    )
    sample("y", dist.Normal(sample("mean", prior)), obs=Y)


def imputed():
    mean = sample("mean", dist.Normal())
    with plate("rows", 6):
        sample("y", dist.Normal(mean), obs=Y, obs_mask=COUNTS > 0)


def zero_inflated():
    gate, rate = sample("gate", dist.Beta(1, 1)), sample("rate", dist.Gamma(2, 1))
    sample("y", dist.ZeroInflatedPoisson(gate, rate), obs=COUNTS)
    numpyro.factor("censored", jnp.log1p(-dist.Exponential(rate).cdf(0.2)))


def growth():
    rate = sample("rate", dist.LogNormal(0, 0.5))
    path = odeint(lambda y, _, rate: rate * y * (2 - y), jnp.array(0.3), X, rate)
    sample("y", dist.LogNormal(jnp.log(path), 0.3), obs=Y)


def directions():
    sample("y", dist.VonMises(sample("mean", dist.VonMises(0.0, 0.5)), 2.0), obs=Y)


@pytest.mark.parametrize(
    "function",
    [
        *(schools, batting, horseshoe, gaussian_process, ordinal, correlated, volatility),
        *(autoregression, mixture, spike_and_slab, imputed, zero_inflated, growth, directions),
    ],
)
def test_the_translation_agrees(function, monkeypatch):
    compared, require = [], numpyro_model.require_agreement
    monkeypatch.setattr(
        numpyro_model, "require_agreement", lambda *a: compared.extend(a[2]) or require(*a)
    )
    with jax.numpy_rank_promotion("allow"):
        assert smc.Model.from_numpyro(function).prior.check_translation() == []
    assert compared
