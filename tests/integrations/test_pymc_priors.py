"""PyMC priors whose draws and density are not simply one distribution, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.errors import ModelError, SmcWarning
from tests.monte_carlo import assert_within_error

pm = pytest.importorskip("pymc")
pt = pytest.importorskip("pytensor.tensor")
transforms = pm.distributions.transforms

ALONE = stats.norm.logpdf(0.5, 0, 2**0.5)  # the evidence of `beside`, without its prior


def beside(prior, **options):
    with pm.Model() as model:
        prior()
        pm.Normal("y", pm.Normal("x"), 1, observed=0.5)
    return smc.Model.from_pymc(model, **options)


def run(model, method="mh"):
    return smc.sample(model, 1000, method=method, progress=False)


def assert_evidence(result, truth):
    assert result.log_evidence_se < 0.3
    assert_within_error((result.log_evidence - truth) / result.log_evidence_se, 1)


def assert_density(model, name, exact, known=1e-8):
    """The prior's density in natural units, which "auto" takes the evidence from."""
    space = model.space
    assert model.prior.check_translation() == []
    with jax.enable_x64(True):
        positions = space.draw(np.random.default_rng(0), 50)
        position = positions[np.isfinite(positions).all(axis=1)][0]
        params = jax.device_get(jax.jit(space.constrain)(position))
        found = jax.jit(lambda at: space.log_density(at) - space.log_jacobian(at))(position)
    error = float(found) - exact(params[name]) - stats.norm.logpdf(params["x"])
    assert_within_error(error / (space.log_mass_error + known), 1)


def lkj(corr, eta):
    from numpyro.distributions import LKJCholesky

    cholesky, n = np.linalg.cholesky(corr), len(corr)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        of_factor = float(LKJCholesky(n, eta).log_prob(cholesky))
    return of_factor - np.arange(n)[::-1] @ np.log(np.diag(cholesky))


@pytest.mark.parametrize(("n", "eta"), [(2, 3.5), (10, 1.0)])
def test_an_lkj_prior_is_normalised(n, eta):
    def exact(value):
        if value.ndim == 2:  # PyMC 6 has the Cholesky factor
            return lkj(value @ value.T, eta) + np.arange(n)[::-1] @ np.log(np.diag(value))
        corr = np.zeros((n, n))
        corr[np.triu_indices(n, 1)] = value
        return lkj(corr + corr.T + np.eye(n), eta)

    assert_density(beside(lambda: pm.LKJCorr("c", n=n, eta=eta)), "c", exact)


def test_a_covariance_that_the_data_do_not_touch_leaves_the_evidence_alone():
    def prior():  # half of each sd's distribution is negative, which PyMC's density loses too
        pm.LKJCholeskyCov("c", n=3, eta=2, sd_dist=pm.Normal.dist(shape=3))

    assert_evidence(run(beside(prior), "auto"), ALONE)


def normal_draws(*parents, rng, size):
    return rng.normal(0, *parents or [1], size)


def test_any_missing_constant_is_measured():
    def prior():
        pm.CustomDist("c", logp=lambda value: -(value**2) / 2, random=normal_draws, shape=4)

    assert_density(beside(prior), "c", lambda value: stats.norm.logpdf(value).sum())


def test_draws_that_follow_another_density_give_way_to_it_with_a_warning():
    def prior():
        pm.CustomDist(
            "c", logp=lambda value: pm.logp(pm.Normal.dist(3), value), random=normal_draws
        )

    with pytest.warns(SmcWarning, match="draws of 'c' do not follow its density"):
        result = run(beside(prior))
    assert_within_error(result.samples["c"].mean() - 3, 250)
    assert_evidence(result, ALONE)


def test_a_missing_factor_that_depends_on_a_parent_is_no_constant():
    def prior():
        sd = pm.LogNormal("sd", 0, 0.5)
        pm.CustomDist("c", sd, logp=lambda value, sd: -((value / sd) ** 2) / 2, random=normal_draws)

    with pytest.warns(SmcWarning, match="draws of 'c'"):
        result = run(beside(prior))
    assert_within_error((np.log(result.samples["sd"]).mean() - 0.25) / 0.5, 250)


def test_a_density_without_draws():
    def prior(constant):
        pm.CustomDist("c", logp=lambda value: pm.logp(pm.Laplace.dist(50, 0.1), value) + constant)

    result = run(beside(lambda: prior(0)))
    assert_within_error((result.samples["c"].mean() - 50) / 0.1 / 2**0.5, 250)
    assert_evidence(result, ALONE)
    (doubt,) = beside(lambda: prior(2)).prior.check_translation()
    assert "cannot draw from the prior of 'c'" in doubt


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.HalfFlat("c", shape=30),
        lambda: pm.GaussianRandomWalk("c", init_dist=pm.Flat.dist(), shape=5),
        lambda: pm.CustomDist("c", logp=lambda value: -pt.log(value), transform=transforms.log),
    ],
)
def test_an_improper_prior_is_refused(prior):
    with pytest.raises(ModelError, match=r"'c' cannot be sampled.*proper"):
        beside(prior)


def exchangeable():
    pm.Normal("c", 100, 3, shape=9, transform=transforms.ordered)
    return -special.gammaln(10)


def positive_with_unequal_rates():
    rates = np.array([1.0, 3.0, 0.5, 2.0, 4.0, 1.5])
    pm.Exponential("c", rates, transform=transforms.ordered)
    return np.log(rates / rates[::-1].cumsum()[::-1]).sum()


def rows_with_parents():
    centres, sd = pm.Normal("centres", shape=(2, 1)), pm.LogNormal("sd", 0, 0.5)
    pm.Normal("c", centres, sd, shape=(2, 4), transform=transforms.ordered)
    return -2 * special.gammaln(5)


def many_rows():
    pm.Normal("c", shape=(8, 5), transform=transforms.ordered)
    return -8 * special.gammaln(6)


def parents_that_must_be_in_order_too():
    pm.Normal("c", pm.Normal("centres", 0, 1, shape=4), 0.2, transform=transforms.ordered)
    return -special.gammaln(5)


def far_tail_with_a_child():
    pm.Normal("child", pm.Normal("c", transform=transforms.Interval(5, None)), 0.1)
    return stats.norm.logsf(5)


def half_cut_away():
    pm.Normal("c", transform=transforms.log)
    return np.log(0.5)


def a_scale_that_may_be_negative():
    pm.Normal("c", 0, pm.Normal("sd", 0.5, 1))
    return stats.norm.logcdf(0.5)


@pytest.mark.parametrize(
    "prior",
    [
        exchangeable,
        positive_with_unequal_rates,
        rows_with_parents,
        many_rows,
        parents_that_must_be_in_order_too,
        far_tail_with_a_child,
        half_cut_away,
        a_scale_that_may_be_negative,
    ],
)
def test_what_is_cut_from_a_prior_is_cut_from_the_evidence(prior):
    with pm.Model():
        log_share = prior()
    assert_evidence(run(beside(prior)), ALONE + log_share)


def test_order_statistics_under_a_constraint_which_renormalises():
    def prior():
        pm.Uniform("c", 0, 1, shape=6, transform=transforms.ordered)

    result = run(beside(prior, constraint=lambda params: params["c"][-1] < 0.8))
    assert_evidence(result, ALONE)
    exact = stats.beta(np.arange(1, 7), np.arange(6, 0, -1), scale=0.8)
    assert_within_error((result.samples["c"].mean(axis=0) - exact.mean()) / exact.std(), 250)


def test_a_variable_with_an_observed_parent_is_drawn_given_the_data():
    with pm.Model() as model:
        seen = pm.Normal("seen", pm.Normal("m"), 10, observed=4.0)
        pm.Normal("y", pm.Normal("z", seen, 0.3), 1, observed=4.0)
    right = stats.norm(0, 101**0.5).logpdf(4) + stats.norm(4, 1.09**0.5).logpdf(4)
    assert_evidence(run(smc.Model.from_pymc(model)), right)


def test_missing_entries_of_an_observed_vector():
    cov = np.array([[1.0, 0.8], [0.8, 1.0]])
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.MvNormal("y", pm.Normal("m") * np.ones(2), cov, observed=np.array([np.nan, 1.5]))
    result = run(smc.Model.from_pymc(model))
    assert_evidence(result, stats.norm.logpdf(1.5, 0, 2**0.5))
    assert_within_error((result.samples["y_unobserved"].mean() - 1.35) / 0.38**0.5, 250)


def test_a_truncated_normal_with_a_free_mean():
    result = run(beside(lambda: pm.TruncatedNormal("c", pm.Normal("m", 0, 3), 1, lower=0)))
    assert_within_error(result.samples["m"].mean() / 3, 250)
    assert_evidence(result, ALONE)


def test_a_prior_that_jax_cannot_run_is_left_to_pytensor():
    grid = np.linspace(0, 1, 11)
    model = beside(lambda: pm.Interpolated("c", grid, grid))
    result = run(model, smc.Method(gradient_steps=True))
    assert_within_error((result.samples["c"].mean() - 2 / 3) * 18**0.5, 250)
    assert_evidence(result, ALONE)
