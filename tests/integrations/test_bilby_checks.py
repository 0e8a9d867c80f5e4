"""The check before each run: what it stops, what it doubts, and what it lets through."""

import numpy as np
import pytest

import smcdar_jax as smc
from smcdar_jax.errors import ModelError
from tests.integrations.bilby_runs import Near, bilby, run
from tests.integrations.test_bilby_priors import (
    a_joint_prior_with_unequal_modes,
    below_a,
    children_before_parents_and_a_fixed_parent,
    two_joint_priors_and_a_child,
)

prior = bilby.core.prior
HOME = "smcdar_jax.integrations.bilby"


class Passed(Exception):
    pass


@pytest.fixture(autouse=True)
def no_sampling(monkeypatch):
    def stop(*_, **__):
        raise Passed

    monkeypatch.setattr(smc, "sample", stop)


def constrained(_):
    given = {"a": prior.Uniform(0, 1), "twice": prior.Constraint(0, 1)}
    priors = prior.PriorDict(given, conversion_function=lambda p: p | {"twice": 2 * p["a"]})
    return priors, Near(a=(0, 1)), None


@pytest.mark.parametrize(
    ("case", "place", "fault", "message"),
    [
        (
            children_before_parents_and_a_fixed_parent,
            "blocks.Single._conditions",
            lambda self, known: {},
            "prior of c was not translated",
        ),
        (
            two_joint_priors_and_a_child,
            "blocks.Joint.rescale",
            lambda self, cube, known: np.reshape(self.dist.rescale(cube.T), cube.T.shape).T[::-1],
            "prior of b was not translated",
        ),
        (
            a_joint_prior_with_unequal_modes,
            "gaussians._log_weights",
            lambda dist: np.log([0.25, 0.75]),
            "its draws are not distributed as bilby's",
        ),
        (
            constrained,
            "constraints.Constraints._obeys",
            lambda self, columns: columns[0] < 0.8,
            "constraints allow a point was not translated",
        ),
        (
            constrained,
            "likelihood.LogLikelihood.__call__",
            lambda self, theta: self.sampler.log_likelihood(theta) + 0.01,
            "log-likelihood was not translated",
        ),
    ],
)
def test_a_planted_fault_stops_the_run(case, place, fault, message, tmp_path, monkeypatch):
    monkeypatch.setattr(f"{HOME}.{place}", fault)
    priors, likelihood, _ = case(np.random.default_rng(0))
    with pytest.raises(ModelError, match=message):
        run(likelihood, priors, tmp_path)


class OtherDensity(prior.Uniform):
    def ln_prob(self, val):
        return np.log(2 * val)


class OtherDraws(prior.Uniform):
    def sample(self, size=None):
        return super().sample(size) ** 2


class Tilted(prior.PriorDict):
    def ln_prob(self, sample, **options):
        return super().ln_prob(sample, **options) - 3 * sample["a"]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"a": OtherDensity(0, 1)}, "prior of a has a density"),
        ({"a": prior.Interped([0.0, 1.0], [0.0, 2.0])}, "finer grid"),
        (Tilted({"a": prior.Uniform(0, 1)}), "prior of a has a density"),
        ({"a": OtherDraws(0, 1)}, "prior of a draws from another distribution"),
        ({"a": prior.Uniform(0, 1), "b": prior.Constraint(0, 1)}, "constraint on b was ignored"),
        (
            {
                "a": prior.Uniform(0, 1),
                "b": prior.ConditionalUniform(below_a, minimum=0, maximum=1),
            },
            "Put the priors in a ConditionalPriorDict",
        ),
    ],
)
def test_a_prior_at_odds_with_itself_warns(priors, message, tmp_path):
    with pytest.warns(smc.SmcWarning, match=message), pytest.raises(Passed):
        run(Near(a=(0, 1)), priors, tmp_path)


def test_bilbys_own_priors_pass_without_a_doubt(tmp_path):
    gw, spin = bilby.gw.prior, prior.Uniform(0, 0.99)
    sound = [
        *(prior.PowerLaw(2, 1, 5), prior.SymmetricLogUniform(0.1, 3), prior.Cosine(), prior.Sine()),
        *(prior.TruncatedGaussian(0, 1, -1, 2), prior.LogNormal(0, 2), prior.Exponential(2)),
        *(prior.StudentT(2), prior.Beta(0.5, 0.5), prior.Logistic(0, 1), prior.Cauchy(0, 1)),
        *(prior.Gamma(0.5), prior.ChiSquared(3), prior.FermiDirac(1, r=3), prior.Categorical(300)),
        *(prior.Triangular(1, 0, 3), prior.Uniform(1126259642.3, 1126259642.5)),
        *(prior.Gaussian(0, 1e-22), prior.LogUniform(1e-30, 1e30), prior.DiscreteValues([1, 5])),
        *(gw.UniformInComponentsMassRatio(0.1, 1, equal_mass=True), gw.AlignedSpin(spin)),
    ]
    priors = prior.ConditionalPriorDict({f"p{at}": each for at, each in enumerate(sound)})
    priors["chi_1"] = gw.AlignedSpin(spin, name="chi_1")
    priors["chi_1_in_plane"] = gw.ConditionalChiInPlane(0, 0.99, name="chi_1_in_plane")
    with pytest.raises(Passed):
        run(Near(p0=(0, 1)), priors, tmp_path)


@pytest.mark.parametrize("noise", [0, 1])
def test_the_check_takes_few_calls_and_allows_noise(noise, tmp_path):
    calls, rng = [], np.random.default_rng(0)

    class Noisy(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            calls.append(parameters)
            return noise * rng.normal()

    with pytest.raises(Passed):
        run(Noisy(), {"a": prior.Uniform(0, 1)}, tmp_path, soft_init=True, use_ratio=False)
    assert len(calls) == 2 + noise
