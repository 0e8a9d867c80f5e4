"""Forward models whose posteriors are thin, curved ridges, or have copies that no name shows."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.core.weights import pareto_k
from smcdar_jax.modelling.priors.swaps import with_blocks_swapped
from tests.monte_carlo import assert_within_error


def assert_follows(result, scores, log_evidence):
    """The scores of exact samples are independent standard normals."""
    ranks, levels = stats.norm.cdf(scores), np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    errors = (np.mean(ranks[:, :, None] < levels, axis=0) - levels) / np.sqrt(levels * (1 - levels))
    assert_within_error(errors.ravel(), result.effective_sample_size)
    assert_within_error((result.log_evidence - log_evidence) / result.log_evidence_se, 1)
    assert result.effective_sample_size > 400 and result.log_evidence_se < 0.1
    assert result.pareto_k < 0.5


@pytest.mark.long
@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_a_thin_curved_ridge_is_followed_to_its_ends(width):
    """The outputs are independent normals, and a map of the parameters that keeps volumes."""

    def forward(p):
        return np.array([p["a"], p["b"] - np.sin(p["a"]), p["c"] - p["a"] * p["b"] / 2])

    sds, prior = np.array([0.8, width, width]), dict.fromkeys("abc", dist.Uniform(-5, 5))
    model = smc.Model.from_forward(
        prior, smc.BlackBox(forward), lambda _, output: dist.Normal(0, sds).log_prob(output).sum()
    )
    result = smc.sample(model, 1000, progress=False, max_evaluations=6000)
    assert_follows(result, result.outputs / sds, -np.log(1000))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The search had not settled")  # climbs end all along the ridge
def test_a_thin_curved_ridge_is_followed_from_the_likelihood_alone():
    sds, prior = np.array([0.3, 1e-3, 1e-4]), dict.fromkeys("abc", dist.Uniform(-5, 5))

    def scores(p):
        return np.array([p["a"], p["b"] - np.exp(p["a"]), p["c"] - p["a"] * p["b"]]).T / sds

    model = smc.Model(prior, smc.BlackBox(lambda p: -(scores(p) ** 2).sum() / 2))
    result = smc.sample(model, 1000, progress=False, max_evaluations=20_000)
    assert result.status == "complete"
    assert_follows(result, scores(result.samples), np.log(np.sqrt(2 * np.pi) * sds / 10).sum())


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_k_is_the_shape_of_the_weights_tail(shape):
    generator, size = np.random.default_rng(0), 40_000
    found = pareto_k(shape * generator.standard_exponential(size))
    # That is the fit's own error, from the 600 largest.
    assert_within_error((found - shape) / (1 + shape), 3 * size**0.5)


def test_weights_that_are_nearly_equal_have_no_heavy_tail():
    log_weights = 1e-4 * np.random.default_rng(0).standard_cauchy(1000)
    assert pareto_k(log_weights) < 0.1
    assert pareto_k(np.zeros(1000)) == 0


@pytest.mark.long
@pytest.mark.usefixtures("module_x64")
def test_like_terms_are_found_in_both_orders_whatever_their_names_and_priors():
    """Two peaks, each with a height and a place. Swapping them keeps the likelihood as it is."""
    times = np.linspace(0, 10, 60)

    def forward(p):
        return sum(p[h] * np.exp(-((times - p[c]) ** 2)) for h, c in ("ab", "cd"))

    observed = forward(dict(a=2.0, b=3.0, c=1.0, d=7.0))
    observed += 0.02 * np.random.default_rng(0).standard_normal(len(times))
    ends = dict(a=(0, 5), b=(0, 10), c=(0, 3), d=(2.9, 10))
    model = smc.Model.from_forward(
        {name: dist.Uniform(*each) for name, each in ends.items()},
        smc.BlackBox(forward),
        lambda _, output: dist.Normal(output, 0.02).log_prob(observed).sum(),
    )
    result = smc.sample(model, 1000, progress=False)
    assert_within_error(2 * np.mean(result.samples["b"] < 5) - 1, result.effective_sample_size)
    images = with_blocks_swapped(model.space, np.zeros(4))
    # The last swap is that of the two peaks, from (2.5, 5, 1.5, 6.45).
    np.testing.assert_allclose(special.expit(images[-1]), [0.3, 0.645, 2.5 / 3, 2.1 / 7.1], 1e-6)
