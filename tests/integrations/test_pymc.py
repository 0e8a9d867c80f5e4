"""PyMC models, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.errors import ModelError
from tests.monte_carlo import assert_within_error

pm = pytest.importorskip("pymc")

Y, COUNTS = np.array([0.9, 1.4, 0.2]), np.array([5, 1, 9])


def assert_evidence(result, truth):
    assert_within_error((result.log_evidence - truth) / result.log_evidence_se, 1)


def hierarchy(sd=0.5):
    with pm.Model(coords={"site": ["a/1", "b", "c"]}) as model:
        centre = pm.Normal("centre", 0, 1, initval=0.1)
        means = pm.Normal("means", centre, 1, dims="site")
        shares = pm.Dirichlet("shares", np.ones(3), dims="site")
        angle = pm.VonMises("angle", 3.0, 1.0)
        pm.Deterministic("gaps", means - centre, dims="site")
        pm.Normal("y", means, sd, observed=pm.Data("seen", Y), dims="site")
        pm.Potential("counts", (COUNTS * pm.math.log(shares)).sum() + 20 * pm.math.cos(angle - 3))
    return model


def test_priors_dimensions_deterministics_and_the_evidence(tmp_path):
    result = smc.sample(smc.Model.from_pymc(hierarchy(), hierarchy(0.6)), 1000, progress=False)
    assert not jax.config.jax_enable_x64
    normal = stats.multivariate_normal(cov=1.25 * np.eye(3) + 1).logpdf(Y)
    dirichlet = special.gammaln(COUNTS + 1).sum() - special.gammaln(18) + np.log(2)
    assert_evidence(result, normal + dirichlet + np.log(special.i0(21) / special.i0(1)))
    exact, samples = stats.dirichlet(COUNTS + 1), result.samples
    assert_within_error((samples["shares"].mean(axis=0) - exact.mean()) / exact.var() ** 0.5, 500)
    np.testing.assert_allclose(samples["gaps"], samples["means"] - samples["centre"][:, None])
    result.save(tmp_path / "run.nc")
    posterior = smc.load(tmp_path / "run.nc").to_arviz().posterior
    np.testing.assert_array_equal(posterior["gaps"].sel(site="a/1")[0], samples["gaps"][:, 0])
    again = smc.sample(
        smc.Model.from_pymc(hierarchy()), 300, reuse=result, budget=200, progress=False
    )
    assert again.num_reused_evaluations > 1000


def test_an_operation_that_jax_lacks_makes_a_black_box():
    import pytensor.tensor as pt
    from pytensor.compile.ops import wrap_py

    calls = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def doubled(rate):
        calls.append(1)
        return np.asarray(2 * rate)

    with pm.Model() as model:
        rate, unit = pm.Gamma("rate", 2, 3), pm.HalfNormal("unit")
        pm.Poisson("y", pm.Deterministic("mean", unit * doubled(rate)), observed=COUNTS)
    ours = smc.Model.from_pymc(model, fixed={"unit": 1.0})
    result = smc.sample(ours, 500, progress=False)
    assert isinstance(ours.log_likelihood, smc.BlackBox)
    assert len(calls) == result.num_full_evaluations
    constant = 15 * np.log(2) - special.gammaln(COUNTS + 1).sum()
    assert_evidence(result, constant + special.gammaln(17) + 2 * np.log(3) - 17 * np.log(9))
    np.testing.assert_allclose(result.samples["mean"], 2 * result.samples["rate"])


@pytest.mark.parametrize(
    ("prior", "message"),
    [(lambda: pm.Flat("x"), "proper"), (lambda: pm.Poisson("x", 1), "'x' is discrete")],
)
def test_a_prior_that_cannot_be_used_is_named(prior, message):
    with pm.Model() as model:
        pm.Normal("y", prior(), observed=Y)
    with pytest.raises(ModelError, match=message):
        smc.sample(smc.Model.from_pymc(model), progress=False)
