"""Likelihoods that misbehave, impossible arguments, and the warnings of a doubtful run."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcdar_jax as smc
from benchmarks import targets
from tests.monte_carlo import assert_within_error

# The likelihood is 1 above an edge and `fill` below it. One compiled model serves every case.
EDGED = smc.Model(
    {"a": dist.Normal(0, 1)},
    lambda params, data: jnp.where(params["a"] > data["edge"], 0.0, data["fill"]),
    data={"edge": np.array(0.0), "fill": np.array(0.0)},
)
BOTH = pytest.mark.parametrize("method", ["mh", "auto"])


def run(edge, fill, method="auto", **options):
    model = EDGED.with_data({"edge": np.array(edge), "fill": np.array(fill)})
    return smc.sample(model, method=method, progress=False, **options)


@BOTH
@pytest.mark.parametrize("fill", [-np.inf, -1e300])
def test_impossible_draws_count_in_the_evidence(method, fill):
    result = run(1.3, fill, method)
    assert result.samples["a"].min() > 1.3
    assert_within_error((result.log_evidence - stats.norm.logsf(1.3)) / result.log_evidence_se, 1)


@BOTH
def test_nan_is_rejected_counted_and_shown(method):
    with pytest.warns(smc.SmcWarning, match=r"NaN at [\d,]+ points, such as a=-"):
        result = run(0.0, np.nan, method)
    assert result.num_nan_evaluations > 100
    assert result.samples["a"].min() > 0


@BOTH
@pytest.mark.parametrize(
    ("edge", "fill", "options", "message"),
    [
        (0.0, np.nan, {"on_nan": "raise"}, "NaN at a=-"),
        (0.0, np.inf, {}, r"\+inf at a=-"),
        (50.0, -np.inf, {}, "at all 2"),
        (50.0, np.nan, {}, "at all 2"),
    ],
)
def test_unusable_values_are_errors(method, edge, fill, options, message):
    with pytest.raises(smc.SmcError, match=message):
        run(edge, fill, method, **options)


def test_a_handful_of_survivors_is_reported():
    with pytest.warns(smc.SmcWarning) as caught:
        run(2.9, -np.inf, "mh")
    assert any("Few distinct particles" in str(warning.message) for warning in caught)


def test_auto_recovers_from_a_handful_of_survivors():
    result = run(2.9, -np.inf)
    assert_within_error((result.log_evidence - stats.norm.logsf(2.9)) / result.log_evidence_se, 1)
    tail = stats.truncnorm(2.9, np.inf)
    assert_within_error((result.samples["a"].mean() - tail.mean()) / tail.std(), 1000)


@BOTH
def test_stalled_tempering_is_an_error(method):
    model = targets.gaussian(2, sd=1e-6).model()
    with pytest.raises(smc.SmcError, match="Tempering stalled"):
        smc.sample(model, 200, method=smc.Method.preset(method, max_stages=1), progress=False)


@BOTH
def test_a_nearly_singular_posterior(method):
    model = smc.Model(
        {"x": dist.Normal(0, 1).expand([2])},
        lambda params: -0.5 * ((params["x"][0] - params["x"][1]) / 1e-6) ** 2,
    )
    x = smc.sample(model, 1000, method=method, progress=False).samples["x"]
    assert_within_error([np.std(x[:, 0] - x[:, 1]) / 1e-6 - 1, x[:, 0].mean() * 2**0.5], 100)


def test_particles_that_do_not_move_are_reported():
    method = smc.Method.preset("mh", step_sizes=30.0, max_cycles=2, max_modes=1)  # and so no hops
    with pytest.warns(smc.SmcWarning) as caught:
        result = smc.sample(targets.gaussian(6).model(), 500, method=method, progress=False)
    for words in ("Particles did not move", "Few distinct particles", "Heavy-tailed weights"):
        assert any(words in str(warning.message) for warning in caught)
        assert words in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 1}, "num_particles"),
        ({"num_particles": 100.5}, "num_particles"),
        ({"seed": -1}, "seed"),
        ({"method": "nuts"}, "no method 'nuts'"),
        ({"method": "da"}, "needs a surrogate"),
        ({"method": "sfa"}, "needs a surrogate"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"batch_size": 0}, "batch_size"),
        ({"cost_ratio": -2}, "cost_ratio"),
        ({"on_nan": "ignore"}, "on_nan"),
    ],
)
def test_impossible_arguments(options, message):
    with pytest.raises(smc.SmcError, match=message):
        smc.sample(EDGED, **options)
