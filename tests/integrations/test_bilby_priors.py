"""Every kind of bilby prior, against draws of it that are made here without bilby."""

import math

import numpy as np
import pytest
from scipy import special, stats

from smcdar_jax.errors import ModelError, SettingsError
from tests.integrations.bilby_runs import Near, assert_right, bilby, run
from tests.integrations.references import DRAWS
from tests.monte_carlo import assert_within_error

prior = bilby.core.prior
Conditional, Uniform = prior.ConditionalPriorDict, prior.Uniform
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])


def below_a(reference, a):
    return {"minimum": 0, "maximum": a}


def around_b(reference, b, width):
    return {"mu": b, "sigma": width}


def branching(reference, a):
    return {"mu": math.sqrt(a) if a > 0.5 else -a, "sigma": 0.3}


def silently_wrong_on_arrays(reference, a):
    return {"mu": np.max([a, a**2]), "sigma": 0.3}


def twice_a(reference, a):
    return {"peak": 2 * a}


def twice_width(reference, width):
    return {"peak": 2 * width}


def gaussian(condition):
    return prior.ConditionalGaussian(condition_func=condition, mu=0, sigma=1)


def joint(names, order, **options):
    dist = prior.MultivariateGaussianDist(list(names), **options)
    return {name: prior.MultivariateGaussian(dist, name) for name in order}


def kept(draws, allowed):
    return {name: column[allowed] for name, column in draws.items()}


def plain_priors_in_a_conditional_dict(rng):
    priors = Conditional({"a": Uniform(0, 1), "b": prior.Gaussian(3, 2)})
    draws = {"a": rng.random(DRAWS), "b": rng.normal(3, 2, DRAWS)}
    return priors, Near(a=(0.3, 0.1), b=(4, 1)), draws


def children_before_parents_and_a_fixed_parent(rng):
    b = prior.ConditionalUniform(condition_func=below_a, minimum=0, maximum=1)
    priors = Conditional({"c": gaussian(around_b), "b": b, "width": 0.3, "a": Uniform(0, 2)})
    a = rng.uniform(0, 2, DRAWS)
    b = rng.uniform(0, a)
    return priors, Near(c=(1, 0.3)), {"a": a, "b": b, "c": rng.normal(b, 0.3)}


def a_condition_that_fails_on_arrays(rng):
    a = rng.uniform(0, 2, DRAWS)
    draws = {"a": a, "b": rng.normal(np.where(a > 0.5, a**0.5, -a), 0.3)}
    return Conditional({"b": gaussian(branching), "a": Uniform(0, 2)}), Near(b=(0.3, 0.4)), draws


def a_condition_that_is_wrong_on_arrays(rng):
    priors = Conditional({"b": gaussian(silently_wrong_on_arrays), "a": Uniform(0, 2)})
    a = rng.uniform(0, 2, DRAWS)
    return priors, Near(b=(1, 0.4)), {"a": a, "b": rng.normal(np.maximum(a, a**2), 0.3)}


def conditional_delta_functions(rng):
    def delta(condition):
        return prior.ConditionalDeltaFunction(condition_func=condition, peak=-5.0)

    def around_both(reference, b, double):
        return {"mu": b, "sigma": double}

    priors = Conditional({"c": gaussian(around_both), "b": delta(twice_a), "a": Uniform(0, 2)})
    priors["double"], priors["width"] = delta(twice_width), prior.DeltaFunction(0.25)
    a = rng.uniform(0, 2, DRAWS)
    draws = {"a": a, "b": 2 * a, "c": rng.normal(2 * a, 0.5)}
    return priors, Near(b=(1, 0.5), c=(2, 0.5)), draws


def dirichlet(rng):
    draws = dict(zip(["w0", "w1", "w2"], rng.dirichlet(np.ones(4), DRAWS).T[:3], strict=True))
    return prior.DirichletPriorDict(4, "w"), Near(w0=(0.5, 0.1), w2=(0.1, 0.1)), draws


def a_joint_prior_in_a_plain_dict(rng):
    b, a = joint("ab", "ba", mus=[1, -2], covs=COVARIANCE).values()
    draws = dict(zip("ab", rng.multivariate_normal([1, -2], COVARIANCE, DRAWS).T, strict=True))
    draws["c"] = rng.random(DRAWS)
    return {"b": b, "c": Uniform(0, 1), "a": a}, Near(a=(2, 0.5), c=(0.2, 0.2)), draws


def two_joint_priors_and_a_child(rng):
    priors = joint("ab", "ab", mus=[1, -2], covs=COVARIANCE)
    priors |= joint("c", "c", mus=[5], covs=np.eye(1)) | {"width": 0.5, "d": gaussian(around_b)}
    a, b = rng.multivariate_normal([1, -2], COVARIANCE, DRAWS).T
    draws = {"a": a, "b": b, "c": rng.normal(5, 1, DRAWS), "d": rng.normal(b, 0.5)}
    priors = Conditional({name: priors[name] for name in ("d", "b", "c", "width", "a")})
    return priors, Near(c=(4, 1), d=(-1, 0.5)), draws


def a_bounded_joint_prior(rng):
    priors = joint("ab", "ab", mus=[0, 0], covs=COVARIANCE, bounds=[(0, 3), (-np.inf, 1)])
    a, b = rng.multivariate_normal([0, 0], COVARIANCE, DRAWS).T
    draws = kept({"a": a, "b": b}, (a > 0) & (a < 3) & (b < 1))
    return Conditional(priors), Near(a=(0, 0.5), b=(1, 1)), draws


def a_joint_prior_with_equal_axes(rng):
    covariance = 0.2 * np.eye(4) + 0.8
    draws = dict(zip("abcd", rng.multivariate_normal([0] * 4, covariance, DRAWS).T, strict=True))
    return joint("abcd", "abcd", mus=[0] * 4, covs=covariance), Near(a=(1, 1), d=(0, 0.5)), draws


def a_joint_prior_with_unequal_modes(rng):
    means, covariances = [[-3.0, 1], [3.0, -1]], [COVARIANCE, np.eye(2) / 4]
    priors = joint("ab", "ba", nmodes=2, mus=means, covs=covariances, weights=[3, 1])
    modes = [rng.multivariate_normal(*mode, DRAWS) for mode in zip(means, covariances, strict=True)]
    a, b = np.where(rng.random((DRAWS, 1)) < 0.75, *modes).T
    return priors, Near(a=(1, 2), b=(0, 1)), {"a": a, "b": b}


def atoms(rng):
    slab = prior.SlabSpikePrior(Uniform(-2, 2), spike_location=0.0, spike_height=0.4)
    weighted = prior.WeightedDiscreteValues([0.5, 1.5, 4.0], [1, 2, 1])
    draws = {
        "k": rng.integers(4, size=DRAWS),
        "s": np.where(rng.random(DRAWS) < 0.4, 0, rng.uniform(-2, 2, DRAWS)),
        "v": rng.choice([0.5, 1.5, 4.0], DRAWS, p=[0.25, 0.5, 0.25]),
    }
    priors = Conditional({"k": prior.Categorical(4), "s": slab, "v": weighted})
    return priors, Near(k=(2.2, 0.8), s=(0.7, 0.5), v=(2, 1.5)), draws


def a_table_and_boundaries(rng):
    grid = np.linspace(0, 1, 200)
    priors = {
        "a": prior.Interped(grid, grid * (1 - grid)),
        "b": Uniform(0, 1, boundary="reflective"),
        "c": Uniform(0, 6, boundary="periodic"),
    }
    draws = {"a": rng.beta(2, 2, DRAWS), "b": rng.random(DRAWS), "c": rng.uniform(0, 6, DRAWS)}
    return Conditional(priors), Near(a=(0.8, 0.2), b=(0, 0.2), c=(3, 1)), draws


def a_conversion_that_takes_one_point(rng):
    def convert(sample):
        return sample | {"larger": np.max([sample["a"], sample["b"]])}

    given = {"a": Uniform(0, 1), "b": Uniform(0, 1), "larger": prior.Constraint(0, 0.7)}
    draws = {name: rng.uniform(0, 0.7, DRAWS) for name in "ab"}
    return Conditional(given, conversion_function=convert), Near(a=(0.7, 0.2)), draws


def a_dict_with_its_own_transform(rng):
    class Sorted(prior.PriorDict):
        def rescale(self, keys, theta):
            return sorted(super().rescale(keys, theta))

        def sample_subset(self, keys=(), size=None):
            values = np.sort(list(super().sample_subset(keys, size).values()), axis=0)
            return dict(zip(keys, values, strict=True))

    draws = dict(zip("ab", np.sort(rng.random((2, DRAWS)), axis=0), strict=True))
    return Sorted({name: Uniform(0, 1) for name in "ab"}), Near(a=(0.6, 0.2)), draws


class TwoHumps(prior.Prior):
    def __init__(self, coin):
        super().__init__()
        self.coin = coin

    def rescale(self, val):
        return special.ndtri(val) + np.where(self.coin(size=np.shape(val)) < 0.3, -1.0, 1.0)

    def prob(self, val):
        return 0.3 * stats.norm.pdf(val + 1) + 0.7 * stats.norm.pdf(val - 1)


def two_humps(rng):
    return rng.normal(np.where(rng.random(DRAWS) < 0.3, -1, 1))


def a_random_prior_and_a_constraint(rng):
    given = {"a": TwoHumps(np.random.random), "b": Uniform(0, 1), "c": prior.Constraint(-9, 1.5)}
    priors = prior.PriorDict(given, conversion_function=lambda p: p | {"c": p["a"] + p["b"]})
    a, b = two_humps(rng), rng.random(DRAWS)
    return priors, Near(a=(-1, 1.5), b=(0.5, 0.2)), kept({"a": a, "b": b}, a + b < 1.5)


def a_random_prior_and_a_sharp_likelihood(rng):
    priors = {"a": TwoHumps(bilby.core.utils.random.rng.random), "b": Uniform(0, 1)}
    return priors, Near(a=(1.5, 0.2)), {"a": two_humps(rng), "b": rng.random(DRAWS)}


def a_prior_with_its_own_generator(rng):
    priors = {"a": TwoHumps(np.random.default_rng(1).random), "b": Uniform(0, 1)}
    return priors, Near(a=(-1, 1.5), b=(0.5, 0.2)), {"a": two_humps(rng), "b": rng.random(DRAWS)}


def a_prior_that_reads_another(rng):
    class Above(prior.Prior):
        def rescale(self, val):
            return priors["a"].least_recently_sampled + val

    priors = Conditional({"a": Uniform(0, 1), "b": Above()})
    priors["b"].prob = lambda val: 1.0
    a = rng.random(DRAWS)
    return priors, Near(b=(0.5, 0.2)), {"a": a, "b": a + rng.random(DRAWS)}


@pytest.mark.parametrize(
    "case",
    [
        plain_priors_in_a_conditional_dict,
        children_before_parents_and_a_fixed_parent,
        a_condition_that_fails_on_arrays,
        a_condition_that_is_wrong_on_arrays,
        conditional_delta_functions,
        dirichlet,
        a_joint_prior_in_a_plain_dict,
        two_joint_priors_and_a_child,
        a_bounded_joint_prior,
        a_joint_prior_with_equal_axes,
        a_joint_prior_with_unequal_modes,
        atoms,
        a_table_and_boundaries,
        a_conversion_that_takes_one_point,
        a_dict_with_its_own_transform,
        a_random_prior_and_a_constraint,
        a_random_prior_and_a_sharp_likelihood,
        a_prior_with_its_own_generator,
        a_prior_that_reads_another,
    ],
)
def test_the_posterior_and_the_evidence(case, tmp_path):
    priors, likelihood, draws = case(np.random.default_rng(0))
    assert_right(run(likelihood, priors, tmp_path), draws, likelihood.log_likelihood)


def test_the_log_prior_is_normalised_where_bilby_cannot_do_it(tmp_path):
    priors, likelihood, _ = a_conversion_that_takes_one_point(np.random.default_rng(0))
    found = run(likelihood, priors, tmp_path, nlive=50, method="mh").posterior["log_prior"]
    assert_within_error((np.exp(-found[0]) - 0.49) / 0.5, 16_384)


def test_what_a_random_prior_cannot_do(tmp_path):
    priors, likelihood, _ = a_prior_with_its_own_generator(np.random.default_rng(0))
    with pytest.raises(SettingsError, match=r"rescale of a is random.*budget"):
        run(likelihood, priors, tmp_path, budget=200)
    with pytest.raises(ModelError, match="cannot be seeded"):
        run(likelihood, priors, tmp_path, surrogate=likelihood)


def test_part_of_a_joint_prior_is_refused(tmp_path):
    priors = joint("ab", "a", mus=[0, 0], covs=COVARIANCE) | {"b": 1.0}
    with pytest.raises(ModelError, match="is not the prior of b"):
        run(Near(a=(0, 1)), priors, tmp_path)
