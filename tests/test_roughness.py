"""A random simulator with a fixed seed is named, and a smooth model that is hard is not."""

import math

import numpy as np
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc

PRIOR = {"rate": dist.Uniform(0.5, 1.5)}
SIZES = np.array([22.0, 34, 35, 27, 18, 10])


def outbreak(params, seed):
    """Those who are ill on each of six days, by Gillespie's algorithm."""
    stream, rate = iter(np.random.default_rng(seed).random(2000).tolist()), float(params["rate"])
    well, ill, time, counts = 190, 10, 0.0, []
    while len(counts) < len(SIZES):
        infecting = 2 * rate * well / 200
        time += -math.log(next(stream)) / (ill * (infecting + 1)) if ill else len(SIZES)
        counts += [ill] * (min(int(time), len(SIZES)) - len(counts))
        is_infection = next(stream) < infecting / (infecting + 1)
        well, ill = well - is_infection, ill + 2 * is_infection - 1
    return np.array(counts, float)


def misfit(params, output):
    return dist.Normal(output, 5).log_prob(SIZES).sum()


def diagnostics(forward):
    model = smc.Model.from_forward(PRIOR, smc.BlackBox(forward), misfit)
    return " ".join(smc.sample(model, 300, progress=False).diagnostics)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smcdar_jax.SmcWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_seed_is_named(seed):
    assert "rough at every scale" in diagnostics(lambda params: outbreak(params, seed))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smcdar_jax.SmcWarning")
@pytest.mark.parametrize(
    "ripple",
    [lambda x: 8 * np.sin(400 * x), lambda x: 8.0 * (x > 0.97), lambda x: 0.01 * np.sin(1e9 * x)],
    ids=["quick waves", "one jump", "a solver's noise"],
)
def test_a_model_that_is_smooth_at_some_scale_is_not(ripple):
    def forward(params):
        return SIZES * params["rate"] + ripple(params["rate"])

    assert "rough" not in diagnostics(forward)


def test_outputs_that_are_flat_over_most_of_the_prior_and_the_posterior_are_named():
    with pytest.warns(smc.SmcWarning, match=r"same outputs in [\d,]+ of"):
        diagnostics(lambda params: SIZES + 1e3 * max(params["rate"] - 1.4, 0))
