"""Priors, return values and precisions that could be taken for something else."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import constraints, transforms
from scipy import integrate, stats

import smcdar_jax as smc
from smcdar_jax.evaluation.markers import is_marker
from smcdar_jax.run.prior_check import check_prior_once
from smcdar_jax.run.resolution import diagnose_values
from tests.black_boxes import POINTS, evaluate
from tests.monte_carlo import assert_within_error

DATES = np.array([2459000.37, 2459010.37])
HALVES = dist.Categorical(np.array([0.5, 0.5]))


def check(prior):
    with jax.enable_x64(True):
        check_prior_once(smc.Model(prior, lambda params: 0.0), 2000)


def run(prior, function, **options):
    model = smc.Model({"x": prior}, smc.BlackBox(lambda p: function(p["x"]), vectorized=True))
    return smc.sample(model, progress=False, **options)


def test_a_mixture_has_the_support_of_all_its_parts():
    prior = dist.MixtureGeneral(HALVES, [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 5.0)])
    result = run(prior, lambda x: stats.norm.logpdf(x, 3), method="mh")
    truth = integrate.quad(lambda x: (0.1 + 0.5 * (x < 1)) * stats.norm.pdf(x, 3), 0, 5, points=[1])
    assert_within_error((result.log_evidence - np.log(truth[0])) / result.log_evidence_se, 1)


def test_a_prior_that_lost_digits_is_refused_and_its_remedy_works():
    with pytest.raises(smc.SmcError, match=r"loc in float32.*enable_x64"):
        check({"t": dist.MultivariateNormal(DATES, 1e-4 * np.eye(2))})
    with jax.enable_x64(True):
        check({"t": dist.MultivariateNormal(DATES, 1e-4 * np.eye(2))})


class Handmade(dist.Distribution):
    def __init__(self, width=1.0, offset=0.0, support=constraints.real):
        self.width, self.offset, self.declared = width, offset, support
        super().__init__()

    @property
    def support(self):
        return self.declared

    def sample(self, key, sample_shape=()):
        return self.width * jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        return dist.Normal().log_prob(value) + self.offset


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"width": 2.0}, "draws of x do not follow its density"),
        ({"offset": 0.5}, r"integrates to about 1\.[67]"),
        ({"support": constraints.positive}, "outside its own declared support"),
    ],
)
def test_a_prior_at_odds_with_itself_is_refused_before_any_call(fault, message):
    with pytest.raises(smc.SmcError, match=message):
        run(Handmade(**fault), lambda x: 1 / 0)


def test_awkward_but_valid_priors_pass(x64):
    ordered = transforms.OrderedTransform()
    check({"x": Handmade(), "angle": dist.VonMises(3.0, 2.0), "turn": dist.Uniform(0, 2 * np.pi)})
    check({"vague": dist.Gamma(0.001, 0.001), "heavy": dist.HalfCauchy(1.0)})
    check(
        {
            "ordered": dist.TransformedDistribution(dist.Normal().expand([3]), ordered),
            "apart": dist.MixtureSameFamily(HALVES, dist.Normal(np.array([-50.0, 50.0]), 0.1)),
        }
    )


class Tensor:
    """As PyTorch's, which NumPy cannot read while it carries a gradient."""

    def __init__(self, value, is_attached=True):
        self.value, self.is_attached = value, is_attached

    def detach(self):
        return Tensor(self.value, False)

    def cpu(self):
        return self

    def is_floating_point(self):
        return False

    def __array__(self, *_, **__):
        assert not self.is_attached
        return np.array(self.value)


@pytest.mark.parametrize("kind", [Tensor, np.float16, jnp.bfloat16, np.ma.array])
def test_numbers_of_other_kinds_keep_their_value(kind):
    np.testing.assert_array_equal(evaluate(lambda p: kind(p["a"])), POINTS)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_no_value(vectorized):
    values = evaluate(lambda p: np.ma.masked_less(p["a"], 3)[()], vectorized=vectorized)
    np.testing.assert_array_equal(values, np.where(POINTS < 3, np.nan, POINTS))


@pytest.mark.parametrize("marker", [-1e300, -1e30, float(np.finfo(np.float32).min)])
def test_a_huge_marker_everywhere_is_no_posterior(marker):
    with pytest.raises(smc.SmcError, match="-inf or NaN at all"):
        run(dist.Normal(), lambda x: np.full(len(x), marker), method="mh")


def test_a_posterior_that_few_draws_reach_is_learnt_from_points_beside_them():
    def likelihood(x):  # possible in 0.2% of the prior
        inside = stats.norm.logpdf(x, 1, 0.04).sum(axis=1)
        return np.where((abs(x - 1) < 0.22).all(axis=1), inside, -1e300)

    result = run(dist.Uniform(-5, 5).expand([2]), likelihood)
    assert_within_error((result.log_evidence + np.log(100)) / result.log_evidence_se, 1)
    assert_within_error((result.samples["x"].mean(axis=0) - 1) / 0.04, result.num_particles / 2)


def test_samples_on_a_small_marker_warn():
    with pytest.warns(smc.SmcWarning, match="exactly -9999 at 100%"):
        run(dist.Normal(), lambda x: np.full(len(x), -9999.0), method="mh")


@given(st.integers(0, 2**32), st.floats(2, 12))
def test_computed_values_are_not_taken_for_markers(seed, size):
    values = -(10**size) * np.random.default_rng(seed).uniform(1, 10, 200)
    assert not list(diagnose_values(values))
    assert is_marker(np.array([-(10.0 ** int(size))])).all()


def test_a_prior_too_wide_for_a_float_warns():
    with pytest.warns(smc.SmcWarning) as seen:
        run(dist.Uniform(-1e15, 1e15), lambda x: -0.5 * ((x - 1.3) / 0.01) ** 2, method="mh")
    assert any("too coarse for the posterior: x takes" in str(w.message) for w in seen)


def test_a_float32_likelihood_with_a_huge_constant_warns():
    with pytest.warns(smc.SmcWarning, match=r"steps of 1, as float32"):
        run(dist.Normal(), lambda x: (-1.2345e7 - 2 * x**2).astype(np.float32), method="mh")


def test_a_rounded_prior_that_a_numpyro_model_holds_is_refused():
    rounded = dist.MultivariateNormal(jnp.asarray(DATES), 1e-4 * jnp.eye(2))

    def model():
        numpyro.factor("flat", 0 * numpyro.sample("dates", rounded).sum())

    with pytest.raises(smc.SmcError, match="holds its loc in float32"):
        smc.Model.from_numpyro(model)


def test_data_keep_their_order_their_length_and_their_digits():
    def log_likelihood(params, data):
        (times, signal), first = data["frame"].values(), next(iter(data.values()))
        assert list(data) == ["z", "frame", 0] and len(data["frame"]) == 5
        assert jnp.log(first).dtype == np.float64
        return -50 * jnp.sum((signal - params["slope"] * times) ** 2)

    frame = pd.DataFrame({"t": np.arange(5.0), "signal": 3 * np.arange(5.0)})
    data = {"z": np.ones(2, np.uint8), "frame": frame, 0: None}
    model = smc.Model({"slope": dist.Normal(0, 5)}, log_likelihood, data=data)
    result = smc.sample(model, 200, method="mh", progress=False)
    assert_within_error((result.samples["slope"].mean() - 3) * 3000**0.5, 50)


def test_data_that_cannot_be_hashed_can_be_checkpointed(tmp_path):
    model = smc.Model(
        {"x": dist.Normal()}, lambda p, d: -((p["x"] - d[0]) ** 2), data={0: 1.0, "n": 3}
    )
    first, again = (
        smc.sample(model, 100, 0, "mh", False, checkpoint=tmp_path / "run") for _ in "ab"
    )
    np.testing.assert_array_equal(first.samples["x"], again.samples["x"])
