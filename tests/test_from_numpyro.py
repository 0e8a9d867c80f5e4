"""NumPyro models, against NumPyro's own density and sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.modelling.evaluators import Evaluators
from smcdar_jax.modelling.parameters import report
from smcdar_jax.modelling.priors import numpyro_model

pytestmark = pytest.mark.usefixtures("module_x64")
Y = np.array([0.3, -0.4, 1.9, 1.1])


def everything(y):
    top = numpyro.sample("top", dist.Gamma(4.0, 2.0))
    below = numpyro.sample("below", dist.Uniform(0, top))
    shares = numpyro.sample("shares", dist.Dirichlet(np.full(4, 3.0)))
    with numpyro.plate("groups", 4):
        with handlers.reparam(config={"effect": LocScaleReparam(0)}):
            effect = numpyro.sample("effect", dist.Normal(below, 0.5))
        mean = numpyro.deterministic("mean", effect + shares)
        with handlers.scale(scale=2.5), handlers.mask(mask=np.array([True, True, False, True])):
            numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    numpyro.factor("penalty", -top)


def reweighted_latents(y):
    with handlers.scale(scale=3.0):
        scaled = numpyro.sample("scaled", dist.Normal(0, 1), sample_shape=(2,))
    imputed = numpyro.sample("imputed", dist.Normal(0, 5).expand([2]).mask(False))
    numpyro.sample("y", dist.Normal(scaled.sum(), 1), obs=jnp.concatenate([y, imputed]))


def state_space(y, reverse=False):
    scale = numpyro.sample("scale", dist.HalfNormal(1))

    def step(level, observation):
        level = numpyro.sample("level", dist.LogNormal(jnp.log(level), scale))
        numpyro.sample("y", dist.Normal(level, 1), obs=observation)
        return level, None

    scan(step, jnp.ones(()), y, reverse=reverse)


@pytest.mark.parametrize("function", [everything, reweighted_latents, state_space])
def test_prior_times_likelihood_is_numpyros_joint_density(function):
    model = smc.Model.from_numpyro(function, y=Y)
    space = model.space

    @jax.jit
    def both(position):
        params = space.constrain(position)
        ours = space.log_density(position) - space.log_jacobian(position)
        with jax.numpy_rank_promotion("allow"):
            theirs = log_density(function, (Y,), {}, params)[0]
        return ours + model.log_likelihood(params), theirs, space.unconstrain(params)

    for position in np.random.default_rng(0).normal(size=(3, space.dimension)):
        ours, theirs, back = both(position)
        assert ours == pytest.approx(float(theirs), abs=1e-9)
        np.testing.assert_allclose(back, position, atol=1e-9)


def test_draws_within_a_scan_follow_the_hierarchy():
    space = smc.Model.from_numpyro(state_space, Y).space
    position = np.asarray(jax.jit(space.sample, static_argnums=1)(jax.random.key(0), 2000))
    steps = np.diff(position[:, 1:], axis=1, prepend=0) / np.exp(position[:, :1])
    assert stats.kstest(steps.ravel(), stats.norm.cdf).pvalue > 1e-4
    assert abs(np.corrcoef(steps.T)[0, 1]) < 4 / 2000**0.5


@pytest.mark.long
def test_the_posterior_agrees_with_nuts():
    with jax.numpy_rank_promotion("allow"):
        nuts = MCMC(NUTS(everything), num_warmup=500, num_samples=4000, progress_bar=False)
        nuts.run(jax.random.key(0), Y)
    model = smc.Model.from_numpyro(everything, Y)
    result = smc.sample(model, num_particles=2000, method="mh", progress=False)
    assert set(result.samples) == set(nuts.get_samples())
    for name, reference in nuts.get_samples().items():
        reference = np.asarray(reference)
        # The particles are taken to be worth half their number, the level at which they resample.
        share = 1 / effective_sample_size(reference[None]) + 1 / 1000
        error = np.abs(result.samples[name].mean(axis=0) - reference.mean(axis=0))
        assert (error < 4.5 * reference.std(axis=0) * np.sqrt(share)).all(), name


def test_the_prior_does_not_pay_for_the_expensive_part():
    calls = []

    @jax.jit
    def solve(rate):
        jax.debug.callback(calls.append, rate)
        return jnp.linalg.inv(jnp.eye(4) * rate).diagonal()

    def function(y):
        path = numpyro.deterministic("path", solve(numpyro.sample("rate", dist.HalfNormal(1))))
        noise = numpyro.sample("noise", dist.HalfNormal(1))  # declared after the expensive part
        numpyro.sample("y", dist.Normal(path, noise), obs=y)

    model = smc.Model.from_numpyro(function, Y)
    space = model.space

    def prior_work(key):
        position = space.sample(key, 1)[0]
        return space.log_density(position), space.unconstrain(space.constrain(position))

    assert "solve" not in str(jax.make_jaxpr(prior_work)(jax.random.key(0)))
    points = np.random.default_rng(0).normal(size=(16, 2))
    assert list(report(model, points, deterministic=False)) == ["rate", "noise"]
    assert not calls
    Evaluators(model).scalar("likelihood", 8)(points)
    assert len(calls) == 16
    np.testing.assert_allclose(report(model, points)["path"][:, 0], np.exp(-points[:, 0]))


def simple(y, name="mean", prior=None):
    mean = numpyro.sample(name, prior or dist.Normal(0, 1))
    numpyro.sample("y", dist.Normal(jnp.sum(mean), 1), obs=y)


def test_the_surrogates_observations_are_its_components():
    def cheap(y):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        with handlers.scale(scale=2):
            numpyro.sample("half", dist.Normal(mean, 1), obs=y[::2])

    model = smc.Model.from_numpyro(simple, Y, surrogate=cheap)
    values = Evaluators(model).scalar("surrogate", 2)(np.array([[0.5]]))
    np.testing.assert_allclose(values[0], 2 * stats.norm(0.5).logpdf(Y[::2]))


def subsampled(y):
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    with numpyro.plate("rows", 4, subsample_size=2) as rows:
        numpyro.sample("y", dist.Normal(mean, 1), obs=jnp.asarray(y)[rows])


@pytest.mark.parametrize(
    ("function", "surrogate", "message"),
    [
        (simple, lambda y: simple(y, "other"), "lacks 'mean'.*no 'other'"),
        (simple, lambda y: simple(y, prior=dist.Normal().expand([2])), r"shape \(2,\)"),
        (lambda y: simple(y, prior=dist.Bernoulli(0.5)), None, "'mean'.*discrete"),
        (lambda y: simple(None), None, "no observed site"),
        (lambda y: float(numpyro.sample("a", dist.Normal())), None, "BlackBox"),
        (lambda: None, None, "TypeError"),
        (lambda y: state_space(y, reverse=True), None, "reverse=True"),
        (subsampled, None, "subsample"),
    ],
)
def test_unusable_models(function, surrogate, message):
    with pytest.raises(smc.SmcError, match=message):
        smc.Model.from_numpyro(function, Y, surrogate=surrogate)


def test_float32_arguments_are_warned_of():
    with pytest.warns(smc.SmcWarning, match="float32"):
        smc.Model.from_numpyro(simple, jnp.asarray(Y, np.float32))


def test_a_run_checks_the_translation_against_numpyro(monkeypatch):
    monkeypatch.setattr(numpyro_model, "_is_switched_off", lambda _: True)
    with pytest.raises(smc.SmcError, match=r"not translated faithfully.*in NumPyro"):
        smc.sample(smc.Model.from_numpyro(simple, Y), progress=False)
