"""Models of the sorts in PyMC's example gallery, against PyMC's own log density and draws."""

import jax
import numpy as np
import pytest
from scipy import stats

import smcdar_jax as smc
from tests.monte_carlo import FALSE_ALARM

pm = pytest.importorskip("pymc")
pt = pytest.importorskip("pytensor.tensor")

NOISE = np.random.default_rng(0).normal(size=(12, 3))
X, Y = np.linspace(-1, 1, 12), NOISE[:, 0]
COUNTS, GROUP = np.array([0, 3, 1, 0, 7, 2, 0, 1, 4, 2, 0, 5]), np.arange(12) % 3
ORDERED = pm.distributions.transforms.ordered
EXAMPLES = {}


def example(*, black_box=False, draws_as_pymc=True):
    def register(build):
        EXAMPLES[build.__name__] = build, black_box, draws_as_pymc
        return build

    return register


@example()
def robust_regression():
    x = pm.Data("x", X, dims="row")
    line = pm.Deterministic("line", pm.Normal("a", 0, 20) + pm.Laplace("b", 0, 2) * x, dims="row")
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfCauchy("sigma", 10)
    pm.StudentT("y", nu, mu=line, sigma=sigma, observed=pm.Data("seen", Y), dims="row")


@example()
def counts_with_zeros():
    rate = pm.math.exp(pm.ZeroSumNormal("effect", dims="group")[GROUP] + pm.Normal("base"))
    psi, alpha = pm.Beta("psi", 1, 1), pm.Exponential("alpha", 0.5)
    pm.ZeroInflatedNegativeBinomial("y", psi, mu=rate, alpha=alpha, observed=COUNTS)


@example()
def partial_pooling():
    phi, kappa = pm.Uniform("phi", 0, 1), pm.math.exp(pm.Exponential("log_kappa", 1.5))
    theta = pm.Beta("theta", phi * kappa, (1 - phi) * kappa, dims="row")
    pm.Binomial("y", 10, theta, observed=COUNTS)


@example()
def correlated_effects():
    chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.Exponential.dist(0.5, shape=2))
    effects = pm.MvNormal("effects", pm.Normal("mean", 0, 5, shape=2), chol=chol, shape=(3, 2))
    pm.Bernoulli("y", logit_p=effects[GROUP, 0] + effects[GROUP, 1] * X, observed=Y > 0)


@example()
def correlation_matrix():
    if pm.__version__.startswith("5."):
        shape = {"cov": pm.LKJCorr("corr", n=3, eta=2, return_matrix=True)}
    else:
        shape = {"chol": pm.LKJCorr("corr", n=3, eta=2)}
    pm.MvNormal("y", np.zeros(3), **shape, observed=NOISE)


@example(draws_as_pymc=False)
def mixture_with_ordered_means():
    means = pm.Normal("means", [-2, 0, 2], 10, transform=ORDERED, initval=[-1, 0, 1], dims="group")
    weights = pm.Dirichlet("weights", np.ones(3), dims="group")
    pm.NormalMixture("y", weights, means, pm.HalfNormal("sigma", dims="group"), observed=Y)


@example()
def stick_breaking():
    weights = pm.StickBreakingWeights("weights", pm.Gamma("alpha", 4, 2), K=3)
    pm.Mixture("y", weights, pm.Poisson.dist(pm.Gamma("rates", 2, 1, shape=4)), observed=COUNTS)


@example(draws_as_pymc=False)
def ordinal_regression():
    cuts = pm.Normal("cuts", np.linspace(-2, 2, 7), 2, transform=ORDERED)
    pm.OrderedLogistic("y", pm.Normal("b") * X, cuts, observed=COUNTS)
    pm.OrderedProbit("z", pm.Normal("c") * X, cuts, observed=COUNTS)


def _kernel():
    return pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("ell", 2, 1))


@example()
def marginal_gp():
    gp = pm.gp.Marginal(cov_func=_kernel())
    gp.marginal_likelihood("y", X[:, None], Y, pm.HalfCauchy("sigma", 5))


@example()
def latent_gp():
    f = pm.gp.Latent(cov_func=_kernel()).prior("f", X[:, None])
    pm.Bernoulli("y", pm.math.invlogit(f), observed=Y > 0)


@example()
def hilbert_space_gp():
    pm.Normal("y", pm.gp.HSGP([20], c=1.5, cov_func=_kernel()).prior("f", X[:, None]), observed=Y)


@example(black_box=True)
def periodic_gp():  # its spectrum needs a Bessel function that JAX lacks
    kernel = pm.gp.cov.Periodic(1, period=1, ls=pm.LogNormal("ell", 0, 0.3))
    f = pm.gp.HSGPPeriodic(5, cov_func=kernel).prior("f", X[:, None])
    pm.Normal("y", f, observed=Y)


@example()
def autoregression():
    rho, start = pm.Normal("rho", 0, 0.5, shape=3), pm.Normal.dist(0, 10)
    pm.AR("y", rho, pm.HalfNormal("sigma"), constant=True, init_dist=start, observed=Y)


@example()
def latent_autoregression():
    level = pm.AR("level", pm.Uniform("rho", -1, 1)[None], init_dist=pm.Normal.dist(), shape=12)
    pm.Poisson("y", pm.math.exp(level), observed=COUNTS)


@example()
def stochastic_volatility():
    step, start = pm.Exponential("step", 10), pm.Normal.dist(0, 1)
    walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=start, dims="row")
    pm.StudentT("y", pm.Exponential("nu", 0.1), lam=pm.math.exp(-2 * walk), observed=Y)


@example()
def garch():
    alpha, beta = pm.Uniform("alpha", 0, 0.5), pm.Uniform("beta", 0, 0.5)
    pm.GARCH11("y", pm.HalfNormal("omega"), alpha, beta, 1.0, observed=Y)


@example()
def censored_and_truncated():
    mean, sigma = pm.Normal("mean"), pm.Truncated("sigma", pm.Gamma.dist(2, 2), lower=0.2, upper=3)
    pm.Censored("y", pm.Normal.dist(mean, sigma), lower=-1, upper=1, observed=Y.clip(-1, 1))
    pm.Truncated("z", pm.Normal.dist(mean, sigma), lower=-3, observed=Y)
    pm.Censored("t", pm.Weibull.dist(sigma, 2), lower=None, upper=1, observed=abs(Y).clip(0, 1))


@example()
def missing_values():
    x = pm.Normal("x", pm.Normal("mean"), observed=np.where(GROUP == 1, np.nan, X))
    pm.Normal("y", pm.Normal("b") * x, observed=Y)


@example(draws_as_pymc=False)
def missing_entries_of_vectors():
    chol, *_ = pm.LKJCholeskyCov("chol", n=3, eta=1.0, sd_dist=pm.Exponential.dist(1.0))
    seen = np.where(np.eye(12, 3), np.nan, NOISE)
    pm.MvNormal("y", pm.Normal("mean", shape=3), chol=chol, observed=seen)


@example()
def custom_distributions():
    shifted = pm.CustomDist(
        "rate", 2.0, dist=lambda lam, size: pm.Normal.dist(lam, size=size).exp()
    )
    pm.CustomDist("y", shifted, logp=lambda value, lam: pt.log(lam) - lam * value, observed=abs(Y))


@example()
def angles_and_an_earlier_posterior():
    grid = np.linspace(0.1, 6, 40)
    kappa = pm.Interpolated("kappa", grid, stats.gamma(3).pdf(grid))
    pm.VonMises("y", pm.VonMises("direction", 3.0, 0.5), kappa, observed=X)


@example()
def a_potential_and_bounds_that_move():
    low = pm.Normal("low")
    x = pm.Uniform("x", low, low + pm.Pareto("width", 3, 1))
    pm.Potential("positive", pm.math.switch(x > -1, 0, -np.inf))
    pm.SkewNormal("y", mu=x, alpha=pm.Triangular("skew", lower=-1, c=0, upper=2), observed=Y)


@example(black_box=True)
def differential_equation():
    decay = pm.ode.DifferentialEquation(
        lambda y, t, p: -p[0] * y[0], times=X + 1.5, n_states=1, n_theta=1
    )
    pm.Normal("y", decay(y0=[1.0], theta=[pm.LogNormal("k")])[:, 0], observed=Y)


@example()
def differential_equation_by_scan():
    import pytensor

    path = pytensor.scan(
        lambda y, k: y + 0.1 * k * y * (1 - y),
        outputs_info=[pm.Beta("first", 2, 2)],
        non_sequences=[pm.HalfNormal("k")],
        n_steps=12,
        return_updates=False,
    )
    pm.Normal("y", path, observed=Y)


@example()
def wrapped_jax_function():
    from pytensor import wrap_jax

    pm.Normal("y", wrap_jax(lambda b: jax.numpy.tanh(b * X))(pm.Normal("b")), observed=Y)


@example()
def named_dimensions():
    import pymc.dims as pmd

    scale = pmd.HalfNormal("scale", dims="group")
    effect = pmd.ZeroSumNormal("effect", core_dims="group")
    shares = pmd.Dirichlet("shares", pmd.as_xtensor(np.ones(3), dims=["group"]), core_dims="group")
    cells = pmd.Normal("cells", effect, scale, dims=("row", "group"))
    mean = pmd.Deterministic("mean", (cells * shares).sum("group"))
    pmd.Normal("y", mean, observed=pmd.Data("seen", Y, dims="row"))


@example()
def nested_models():
    with pm.Model("inner"):
        mean = pm.Normal("mean", shape=(1, 2))
    pm.Normal("y", mean, observed=NOISE[:, :2])


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, x64):
    build, is_black_box, draws_as_pymc = EXAMPLES[name]
    with pm.Model(coords={"row": range(12), "group": list("abc")}) as theirs:
        build()
    ours = smc.Model.from_pymc(theirs)
    assert ours.prior.check_translation() == []
    assert isinstance(ours.log_likelihood, smc.BlackBox) == is_black_box

    # The check reads our copy of the model, so compare with the user's own too.
    positions = ours.space.draw(np.random.default_rng(0), 300)
    positions = positions[np.isfinite(positions).all(axis=1)]
    draws = jax.device_get(jax.jit(jax.vmap(ours.space.constrain))(positions))
    params = {key: values[0] for key, values in draws.items()}
    found = ours.log_likelihood(params)
    np.testing.assert_allclose(
        found[0] if isinstance(found, tuple) else found, log_likelihood(theirs, params), rtol=1e-6
    )
    if draws_as_pymc:
        expected = pm.draw([theirs[key] for key in draws], 300, random_seed=0, mode="FAST_COMPILE")
        for values, right in zip(draws.values(), expected, strict=True):
            last = [each.reshape(len(each), -1)[:, -1] for each in (values, right)]
            assert stats.ks_2samp(*last).pvalue > FALSE_ALARM / len(draws)


def log_likelihood(model, params):
    from pymc.logprob.basic import conditional_logp
    from pytensor.graph.replace import clone_replace

    values = {rv: rv.type() for rv in model.free_RVs}
    terms = conditional_logp(values | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs})
    observed = [term for value, term in terms.items() if value not in values.values()]
    outputs = [term.sum() for term in (*observed, *clone_replace(model.potentials, values))]
    function = pm.compile(
        [*values.values()], outputs, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return sum(function(*(params[rv.name] for rv in values)))
