"""Every preset against the conjugate regression, over many seeds."""

import warnings
from functools import cache

import numpy as np
import pytest

import smcdar_jax as smc
from smcdar_jax.methods import PRESETS
from smcdar_jax.models import regression
from tests.monte_carlo import assert_unbiased, assert_within_error

SEEDS = 16


@cache
def model():
    return regression.model("normal")


def errors(result, exact):
    """Of the whitened mean and second moments, and of the log evidence."""
    whitened = (result.samples["beta"] - exact.mean) @ np.linalg.cholesky(
        np.linalg.inv(exact.covariance)
    )
    moments = whitened.T @ whitened / len(whitened) - np.eye(5)
    return [
        *whitened.mean(axis=0),
        *moments[np.triu_indices(5)],
        np.trace(moments),
        # The evidence is unbiased, so its log falls short by half its variance.
        result.log_evidence + result.log_evidence_se**2 / 2 - exact.log_evidence,
    ]


@pytest.mark.parametrize(
    "preset", [pytest.param(p, marks=pytest.mark.long if p == "auto" else ()) for p in PRESETS]
)
def test_mean_covariance_and_evidence(preset):
    exact = regression.conjugate_posterior(*regression.simulate("normal"))
    with warnings.catch_warnings():
        if preset in ("da", "da+sfa"):  # with no calibration, the biased surrogate slows them
            warnings.simplefilter("ignore", smc.SmcWarning)
        results = [smc.sample(model(), 1000, seed, preset, False) for seed in range(SEEDS)]
    assert_unbiased([errors(result, exact) for result in results])


@pytest.mark.long
def test_imputed_movement_that_is_not_real_warns():
    with pytest.warns(smc.SmcWarning) as caught:
        smc.sample(regression.model("student"), method="da", progress=False)
    assert any("Particles did not move" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("rule", ["gamma", "bootstrap"])
@pytest.mark.long
def test_bold_rules_warn_of_the_few_effective_samples_that_they_leave(rule):
    exact = regression.conjugate_posterior(*regression.simulate("normal"))
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        method = smc.Method.preset("da+t", tuning_rule=rule)
        results = [smc.sample(model(), 2000, seed, method, False) for seed in range(6)]
    for result in results:
        # A run may be silent only if it is as good as a quarter of what a warning would deny.
        if not result.diagnostics:
            assert_within_error(errors(result, exact)[:5], 0.2 * 2000 / 4)
    assert any("Few effective samples" in text for each in results for text in each.diagnostics)
    assert min(result.effective_sample_size for result in results) < 0.2 * 2000
