"""What the tests of the bilby plugin share."""

import numpy as np
import pytest

from tests.integrations.references import assert_matches

bilby = pytest.importorskip("bilby")


class Near(bilby.Likelihood):
    """Each named parameter is measured, with a mean and an sd. It takes arrays too."""

    def __init__(self, **measured):
        super().__init__()
        self.measured = measured

    def log_likelihood(self, parameters=None):
        pairs = self.measured.items()
        return sum(-0.5 * ((parameters[name] - mean) / sd) ** 2 for name, (mean, sd) in pairs)


def run(likelihood, priors, folder, **options):
    options = {"nlive": 400, "seed": 0, "progress": False, "save": False} | options
    return bilby.run_sampler(likelihood, priors, "toy", str(folder), "smcdar", **options)


def assert_right(result, draws, log_likelihood):
    """`log_likelihood` takes a dict of arrays."""
    posterior = result.posterior
    assert_matches(
        posterior, result.log_evidence, result.log_evidence_err, draws, log_likelihood(draws)
    )
    values = log_likelihood({name: posterior[name].to_numpy() for name in draws})
    offset = result.log_noise_evidence if result.use_ratio else 0.0
    np.testing.assert_allclose(posterior["log_likelihood"] + offset, values, atol=1e-8)
    assert not np.isnan(posterior["log_prior"]).any()
