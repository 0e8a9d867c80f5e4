"""The plugin, through bilby's own entry point."""

import numpy as np
import pytest
from scipy import special, stats

from smcdar_jax.errors import SamplingError
from tests.monte_carlo import assert_within_error

bilby = pytest.importorskip("bilby")


class Toy(bilby.Likelihood):
    calls = 0

    def log_likelihood(self, parameters=None):
        Toy.calls += 1
        assert parameters["a"] - parameters["b"] > parameters["gap"] - 1e-12
        difference = parameters["a"] - parameters["b"]
        return -0.5 * difference**2 + 40 * np.cos(2 * parameters["psi"])

    def noise_log_likelihood(self):
        return -3.0


def priors():
    prior = bilby.core.prior
    found = prior.PriorDict(conversion_function=lambda p: p | {"d": p["a"] - p["b"] - 1})
    found.update(a=prior.Gaussian(0, 1), b=prior.Gaussian(0, 1), gap=prior.DeltaFunction(1.0))
    found.update(psi=prior.Uniform(0, np.pi, boundary="periodic"), d=prior.Constraint(0, np.inf))
    return found


def run(folder, **options):
    return bilby.run_sampler(
        Toy(), priors(), "toy", str(folder), "smcdar", nlive=500, progress=False, **options
    )


def test_priors_constraints_boundaries_and_the_result(tmp_path):
    run(tmp_path, seed=1)
    result, sd = bilby.read_in_result(outdir=str(tmp_path), label="toy"), (2 / 3) ** 0.5
    truth = np.log(stats.norm.sf(1 / sd) / stats.norm.sf(2**-0.5) / 3**0.5 * special.i0(40))
    assert_within_error((result.log_evidence - truth) / result.log_evidence_err, 1)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 3)
    posterior = result.posterior
    assert_within_error((np.mean(posterior["psi"] > np.pi / 2) - 0.5) / 0.5, 250)
    exact = stats.truncnorm(1 / sd, np.inf, 0, sd)
    assert_within_error(
        ((posterior["a"] - posterior["b"]).mean() - exact.mean()) / exact.std(), 250
    )
    assert posterior["log_likelihood"][0] == pytest.approx(
        Toy().log_likelihood_ratio(dict(posterior.iloc[0]))
    )
    assert result.meta_data["smcdar"]["status"] == "complete"


@pytest.mark.filterwarnings("ignore:The run stopped at")
def test_it_resumes_with_its_seed_and_on_a_pool(tmp_path):
    with pytest.raises(SamplingError, match="max_evaluations"):
        run(tmp_path / "parts", seed=2, max_evaluations=800)
    resumed, whole = run(tmp_path / "parts", npool=2), run(tmp_path / "whole", sampling_seed=2)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert resumed.num_likelihood_evaluations == whole.num_likelihood_evaluations
