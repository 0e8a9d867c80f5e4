"""A plot of outputs that a result lacks gives the true reason."""

import warnings

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from smcdar_jax.errors import InputError
from tests.made_up_results import make_result


def model(roughness=0.0, has_coarse=False):
    """The outputs spin too fast to be learnt, but the misfit reads only their length."""

    def forward(params):
        x = params["x"]
        length = jnp.hypot(x, roughness * jnp.sin(3e3 * x))
        return length * jnp.array([jnp.cos(1e4 * x), jnp.sin(1e4 * x)])

    def misfit(params, output):
        return -jnp.sum(output**2) / 2

    coarse = forward if has_coarse else None
    return smc.Model.from_forward({"x": dist.Normal()}, forward, misfit, coarse=coarse)


@pytest.mark.parametrize(
    ("roughness", "options", "reason"),
    [
        (0.0, {"budget": 100}, "emulated the log-likelihood.*so few runs. Go on"),
        (3.0, {"budget": 100}, "failed its test too. Go on with a larger budget"),
        (0.0, {"max_evaluations": 300, "method": "mh"}, "stopped at max_evaluations"),
        (0.0, {"method": smc.Method.preset("da+sfa", surrogate_only=True)}, "surrogate_only"),
    ],
)
def test_a_forward_model_with_no_outputs(roughness, options, reason):
    subject = model(roughness, has_coarse="method" in options)
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        result = smc.sample(subject, 200, progress=False, **options)
    assert result.outputs is None
    if result.status == "emulated":
        assert result.emulation_test.passed == (not roughness)
    with pytest.raises(InputError, match=reason):
        result.plot_outputs()


@pytest.mark.parametrize(
    ("status", "reason"), [("complete", "only a log-likelihood"), ("failed", "it failed")]
)
def test_any_other_result(status, reason):
    with pytest.raises(InputError, match=reason):
        make_result(status=status).plot_outputs()
