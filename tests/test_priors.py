"""Priors as densities on the real line, and the priors that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import constraints, transforms
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.modelling.priors import scipy_priors

pytestmark = pytest.mark.usefixtures("module_x64")
LEVEL = 1e-5  # for each of about 20 comparisons of distributions


def space_of(prior):
    return smc.Model(prior, lambda params: 0.0).space


def draw(space, count):
    return np.asarray(jax.jit(space.sample, static_argnums=1)(jax.random.key(0), count))


class Negative(constraints.Constraint):
    def __call__(self, value):
        return value < 0

    def tree_flatten(self):
        return (), ((), {})


@dist.biject_to.register(Negative)
def _(constraint):
    flip = transforms.AffineTransform(0.0, -1.0)
    return transforms.ComposeTransform([transforms.ExpTransform(), flip])


class NegativeExponential(dist.Distribution):
    support = Negative()

    def __init__(self, rate):
        self.rate = rate  # not declared as a pytree field, as is usual in users' classes
        super().__init__()

    def sample(self, key, sample_shape=()):
        return -jax.random.exponential(key, sample_shape) / self.rate

    def log_prob(self, value):
        return jnp.log(self.rate) + self.rate * value


@pytest.fixture(scope="module")
def mixed(module_x64):
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        prior = {
            "scalar": dist.Uniform(jnp.array(-1.0), jnp.array(3.0)),
            "matrix": dist.Normal(jnp.arange(3), 2).expand([2, 3]),
            "empty": dist.Beta(2, 2).expand([0]),
            "simplex": dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])).expand([2]),
            "cholesky": dist.LKJCholesky(3, 2.0),
            "ordered": dist.TransformedDistribution(
                dist.Normal(0, 1).expand([3]), transforms.OrderedTransform()
            ),
            "own": NegativeExponential(2.0),
            "half_line": dist.TruncatedNormal(0.0, 1.0, low=1.0, high=np.inf),
        }
    space = space_of(prior)

    def round_trip(position):
        return space.unconstrain(space.constrain(position)), space.log_density(position)

    return space, jax.jit(round_trip)


def test_shapes_keep_the_users_order(mixed):
    space, _ = mixed
    shapes = [(), (2, 3), (0,), (2, 3), (3, 3), (3,), (), ()]
    assert list(space.shapes.values()) == shapes
    assert space.dimension == 1 + 6 + 0 + 4 + 3 + 3 + 1 + 1
    values = jax.eval_shape(space.constrain, np.zeros(space.dimension))
    assert {name: (value.shape, value.dtype) for name, value in values.items()} == {
        name: (shape, np.float64) for name, shape in space.shapes.items()
    }


@given(st.lists(st.floats(-3, 3), min_size=19, max_size=19))
def test_unconstrain_inverts_constrain(mixed, position):
    back, log_density = mixed[1](np.array(position))
    np.testing.assert_allclose(back, position, atol=1e-9)
    assert np.isfinite(log_density)


@given(st.lists(st.floats(), min_size=19, max_size=19))
def test_the_density_is_never_nan_or_infinitely_high(mixed, position):
    assert mixed[1](np.array(position))[1] < np.inf


def test_dirichlet_density_and_jacobian():
    concentration, position = np.array([0.5, 2.0, 3.0, 1.5]), np.array([0.3, -1.0, 2.0])
    space = space_of({"x": dist.Dirichlet(concentration)})
    jacobian = jax.jit(jax.jacfwd(lambda at: space.constrain(at)["x"][:-1]))(position)
    volume = np.linalg.slogdet(jacobian)[1]
    value = np.asarray(jax.jit(space.constrain)(position)["x"])
    assert jax.jit(space.log_jacobian)(position) == pytest.approx(volume)
    expected = stats.dirichlet(concentration).logpdf(value) + volume
    assert jax.jit(space.log_density)(position) == pytest.approx(expected)


def test_draws_follow_the_prior_even_beyond_the_smallest_float():
    families = {
        "gamma": (dist.Gamma(2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
        "inverse": (dist.InverseGamma(0.7, 2.0), stats.invgamma(0.7, scale=2.0)),
        "beta": (dist.Beta(0.5, 4.0), stats.beta(0.5, 4.0)),
        "shifted": (stats.halfnorm(1, 2), stats.halfnorm(1, 2)),
    }
    prior = {"vague": dist.Gamma(0.001, 0.001), "simplex": dist.Dirichlet(np.array([1, 2, 3.0]))}
    space = space_of(prior | {name: pair[0] for name, pair in families.items()})
    position = draw(space, 20_000)
    values = jax.jit(jax.vmap(space.constrain))(position)
    assert np.isfinite(jax.jit(jax.vmap(space.log_density))(position)).all()
    for name, (_, reference) in families.items():
        assert stats.kstest(values[name], reference.cdf).pvalue > LEVEL
    assert stats.kstest(values["simplex"][:, 1], stats.beta(2, 4).cdf).pvalue > LEVEL
    assert abs(stats.spearmanr(values["gamma"], values["inverse"])[0]) < 4.5 / 20_000**0.5

    def vague_cdf(log_value):  # near zero, P(X < x) = (rate x)^shape / Γ(shape + 1)
        scaled = log_value + np.log(0.001)
        tail = np.exp(0.001 * scaled - special.gammaln(1.001))
        return np.where(scaled < -50, tail, special.gammainc(0.001, np.exp(scaled)))

    assert stats.kstest(position[:, 0], vague_cdf).pvalue > LEVEL
    assert (values["vague"] > 0).all()


def test_draws_on_the_edge_of_the_support_are_finite_positions():
    space = space_of({"x": stats.gamma(0.001, loc=1.0)})
    position = draw(space, 200)
    assert np.isfinite(jax.jit(jax.vmap(space.log_density))(position)).all()


def test_scipy_priors_keep_their_density():
    plain = "cauchy expon gumbel_r halfcauchy halfnorm laplace logistic norm rayleigh uniform"
    shaped = "chi2 gamma invgamma lognorm pareto t weibull_min"
    prior = {name: getattr(stats, name)(0.5, 2) for name in plain.split()}
    prior |= {name: getattr(stats, name)(1.7, loc=-1, scale=3) for name in shaped.split()}
    prior |= {
        "beta": stats.beta(2, b=3, loc=1, scale=4),
        "loguniform": stats.loguniform(0.1, 10),
        "truncnorm": stats.truncnorm(-1, 2, 1, 3),
        "one_sided": stats.truncnorm(0.5, np.inf),
        "vector": stats.gamma([1.0, 2.0], loc=[0.0, 1.0], scale=2),
        "dirichlet": stats.dirichlet([1, 2, 3]),
        "normal": stats.multivariate_normal([0, 1], [[2, 1], [1, 2]]),
        "student": stats.multivariate_t([0, 1], [[2, 1], [1, 2]], df=4),
    }
    space = space_of(prior)
    position = np.random.default_rng(0).normal(size=space.dimension)
    values, log_density = jax.jit(
        lambda at: (space.constrain(at), space.log_density(at) - space.log_jacobian(at))
    )(position)
    expected = sum(np.sum(prior[name].logpdf(np.asarray(values[name]))) for name in prior)
    assert log_density == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Poisson(3.0), "discrete"),
        (lambda: stats.poisson(3), "discrete"),
        (lambda: dist.ImproperUniform(constraints.real, (), ()).expand([2]), "improper"),
        (lambda: dist.Normal(0, 1).mask(False), "masked"),
        (lambda: dist.Normal(0, -1.0, validate_args=False), "scale is -1"),
        (lambda: dist.Normal(np.nan, 1.0, validate_args=False), "loc is nan"),
        (lambda: dist.Uniform(0, np.inf, validate_args=False), "high is inf"),
        (lambda: dist.Uniform(2.0, 1.0, validate_args=False), "not below"),
        (lambda: dist.Delta(1.0), "single point"),
        (lambda: dist.ProjectedNormal(np.ones(3)), "bijection"),
        (lambda: stats.norm(0, -1), "invalid"),
        (lambda: stats.norm, "Call it"),
        (lambda: dist.Normal, "Call it"),
        (lambda: stats.skewnorm(2), "skewnorm.*numpyro.distributions"),
        (lambda: (0, 1), "tuple"),
    ],
)
def test_unusable_priors_are_named(make, message):
    with pytest.raises(smc.SmcError, match=f"'bad'.*{message}"):
        space_of({"good": dist.Normal(0, 1), "bad": make()})


@pytest.mark.parametrize("prior", [{}, {"x": dist.Normal().expand([0])}, [dist.Normal()], {1: 2}])
def test_a_prior_needs_named_parameters(prior):
    with pytest.raises(smc.SmcError, match=r"no parameter|dict of|names"):
        space_of(prior)


@pytest.mark.parametrize(("low", "high"), [(1e-48, 1e-42), (1e40, 1e45), (1000.0, 1000.001)])
def test_a_log_uniform_prior_keeps_its_range_whatever_float32_made_of_it(low, high):
    with jax.enable_x64(False), np.errstate(over="ignore"):
        prior = dist.LogUniform(low, high, validate_args=False).expand([2])
    space = space_of({"x": prior})
    values = jax.jit(jax.vmap(space.constrain))(draw(space, 1000))["x"]
    assert stats.kstest(np.ravel(values), stats.loguniform(low, high).cdf).pvalue > LEVEL


def test_a_parameter_beyond_float32s_range_is_blamed_on_it():
    prior = dist.Exponential(jnp.array(1e-48, np.float32), validate_args=False)
    with pytest.raises(smc.SmcError, match="float32, where it has become 0 or infinite"):
        space_of({"x": prior})


def test_each_element_of_a_truncated_prior_has_its_own_ends():
    low, high = np.array([0, -1, -np.inf, -np.inf]), np.array([np.inf, 1, 0.5, np.inf])
    prior = stats.truncnorm(low, high, 1, 2)
    space = space_of({"x": prior})
    assert space.bounded.tolist() == [1]
    position = draw(space, 2000)
    values = np.asarray(jax.jit(jax.vmap(space.constrain))(position)["x"])
    assert stats.kstest(prior.cdf(values), "uniform").pvalue.min() > LEVEL
    slopes = jax.jit(jax.jacrev(lambda at: space.constrain(at)["x"]))(position[0]).diagonal()
    expected = prior.logpdf(values[0]).sum() + np.log(abs(slopes)).sum()
    assert jax.jit(space.log_density)(position[0]) == pytest.approx(expected)


def test_a_scipy_prior_is_checked_against_scipy(monkeypatch):
    monkeypatch.setitem(scipy_priors._FAMILIES, "expon", lambda _, scale: dist.Exponential(scale))
    with pytest.raises(smc.SmcError, match=r"'x' was not translated faithfully.*in SciPy"):
        space_of({"x": stats.expon(scale=2)})
