"""Models of the sorts in bilby's own examples, with its own likelihoods and default priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.integrations.bilby_runs import Near, assert_right, bilby, run
from tests.integrations.references import DRAWS, assert_matches

likelihoods, prior = bilby.core.likelihood, bilby.core.prior
X = np.linspace(0, 2, 8)
Y = np.array([1.3, 0.9, 1.8, 2.1, 1.7, 2.9, 2.6, 3.2])
COUNTS = np.array([1, 0, 2, 3, 1, 4, 2, 5])


def line(x, m, c):
    return m * x + c


def lines(draws):
    return line(X, draws["m"][:, None], draws["c"][:, None])


def normal_terms(draws):
    return stats.norm.logpdf(Y, lines(draws), 0.5)


def poisson_terms(draws):
    return stats.poisson.logpmf(COUNTS, lines(draws))


REGRESSIONS = {
    "known noise": (lambda: likelihoods.GaussianLikelihood(X, Y, line, 0.5), normal_terms),
    "unknown noise": (
        lambda: likelihoods.GaussianLikelihood(X, Y, line),
        lambda draws: stats.norm.logpdf(Y, lines(draws), draws["sigma"][:, None]),
    ),
    "poisson": (lambda: likelihoods.PoissonLikelihood(X, COUNTS, line), poisson_terms),
    "student": (
        lambda: likelihoods.StudentTLikelihood(X, Y, line, nu=3.0, sigma=0.5),
        lambda draws: stats.t.logpdf(Y, 3, lines(draws), 0.5),
    ),
    "exponential": (
        lambda: likelihoods.ExponentialLikelihood(X, Y, line),
        lambda draws: stats.expon.logpdf(Y, scale=lines(draws)),
    ),
    "joint": (
        lambda: likelihoods.JointLikelihood(
            likelihoods.GaussianLikelihood(X, Y, line, 0.5),
            likelihoods.PoissonLikelihood(X, COUNTS, line),
        ),
        lambda draws: normal_terms(draws) + poisson_terms(draws),
    ),
}


def line_priors():
    rng = np.random.default_rng(0)
    draws = {"m": rng.uniform(0, 3, DRAWS), "c": np.exp(rng.uniform(*np.log([0.1, 4]), DRAWS))}
    return {"m": prior.Uniform(0, 3), "c": prior.LogUniform(0.1, 4)}, draws


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression(name, tmp_path):
    (make, terms), (priors, draws) = REGRESSIONS[name], line_priors()
    if name == "unknown noise":
        priors["sigma"] = prior.HalfNormal(1)
        draws["sigma"] = abs(np.random.default_rng(1).normal(size=DRAWS))
    assert_right(run(make(), priors, tmp_path), draws, lambda at: terms(at).sum(axis=1))


def test_hyperparameters(tmp_path):
    rng = np.random.default_rng(0)
    events = rng.normal(rng.normal(1, 0.7, (4, 1)), 0.4, (4, 12))

    def population(dataset, mu, sigma):
        return np.exp(-0.5 * ((dataset["c"] - mu) / sigma) ** 2) / sigma

    def exact(draws):
        at = (draws[name][:, None, None] for name in ("mu", "sigma"))
        return np.log(population({"c": events}, *at).mean(axis=2) / 0.1).sum(axis=1) - 8

    likelihood = bilby.hyper.likelihood.HyperparameterLikelihood(
        [pd.DataFrame({"c": event, "prior": 0.1}) for event in events],
        population,
        log_evidences=[-2.0] * 4,
    )
    result = run(likelihood, {"mu": prior.Uniform(-3, 3), "sigma": prior.Uniform(0.3, 3)}, tmp_path)
    assert result.use_ratio
    draws = {"mu": rng.uniform(-3, 3, DRAWS // 4), "sigma": rng.uniform(0.3, 3, DRAWS // 4)}
    assert_right(result, draws, exact)


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_a_converted_result_is_saved_and_found_again(extension, tmp_path):
    def convert(samples, likelihood=None, priors=None):
        samples["end"] = 2 * samples["m"] + samples["c"]
        return samples

    likelihood = likelihoods.GaussianLikelihood(X, Y, line)
    priors = prior.ConditionalPriorDict(line_priors()[0] | {"sigma": 0.5})
    options = {"conversion_function": convert, "injection_parameters": {"m": 1.0, "c": 1.0}}
    result = run(likelihood, priors, tmp_path, save=extension, **options)
    saved = bilby.read_in_result(str(tmp_path / f"toy_result.{extension}"))
    found = saved.posterior
    pd.testing.assert_frame_equal(found, result.posterior, check_like=True)
    np.testing.assert_allclose(found["end"], 2 * found["m"] + found["c"])
    np.testing.assert_allclose(found["log_prior"], -np.log(3 * np.log(40) * found["c"]))
    assert (saved.log_evidence, saved.priors) == (result.log_evidence, priors)
    assert saved.meta_data["smcdar"]["status"] == "complete"


@pytest.mark.parametrize(
    ("kind", "measured"),
    [
        ("BBHPriorDict", {"chirp_mass": (70, 10), "mass_ratio": (0.4, 0.15), "a_1": (0.2, 0.2)}),
        ("BNSPriorDict", {"chirp_mass": (3, 0.5), "mass_ratio": (0.4, 0.15), "chi_1": (0.3, 0.2)}),
    ],
)
def test_the_default_priors_of_a_binary(kind, measured, tmp_path):
    pytest.importorskip("astropy")
    priors, likelihood = getattr(bilby.gw.prior, kind)(), Near(**measured)
    result = run(likelihood, priors, tmp_path)
    bilby.core.utils.random.seed(0)
    draws = priors.sample(DRAWS // 4)
    assert_right(result, draws, likelihood.log_likelihood)
    assert priors.evaluate_constraints(dict(result.posterior[list(draws)])).all()


def test_a_likelihood_that_keeps_its_parameters(tmp_path):
    with pytest.warns(FutureWarning, match="parameters"):

        class Older(bilby.Likelihood):
            def log_likelihood(self):
                return special.xlogy(3, self.parameters["m"]) - self.parameters["c"]

    priors, draws = line_priors()
    with pytest.warns(Warning, match="arameter"):
        result = run(Older(), priors, tmp_path, use_ratio=False)
    exact = 3 * np.log(draws["m"]) - draws["c"]
    assert_matches(result.posterior, result.log_evidence, result.log_evidence_err, draws, exact)
