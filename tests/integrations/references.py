"""Answers by brute force, for models with a few parameters and a broad likelihood."""

import numpy as np
from scipy.special import logsumexp

from tests.monte_carlo import assert_within_error

DRAWS = 400_000


def assert_matches(samples, log_evidence, error, draws, log_likelihood):
    """`draws` are by name, from the prior, and `log_likelihood` has the value at each."""
    log_weights = log_likelihood - logsumexp(log_likelihood)
    weights = np.exp(log_weights)
    own_ess = 1 / np.sum(weights**2)
    truth = logsumexp(log_likelihood) - np.log(len(weights))
    assert_within_error((log_evidence - truth) / np.sqrt(error**2 + 1 / own_ess), 1)
    errors = []
    for name, column in draws.items():
        found, mean = np.asarray(samples[name], float), weights @ column
        for ours, theirs in [(found, column), (abs(found - mean), abs(column - mean))]:
            expected = weights @ theirs
            errors.append((ours.mean() - expected) / np.sqrt(weights @ (theirs - expected) ** 2))
    assert_within_error(errors, 1 / (2 / len(found) + 1 / own_ess))
