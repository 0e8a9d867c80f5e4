"""The group of ArviZ that holds the log-likelihood's terms."""

import pickle
import warnings

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import InputError, ModelError
from tests.made_up_results import make_result

Y, Z = np.linspace(0, 1, 5), np.array([[0.3, 0.1], [2.0, -1.0]])
MU = np.random.default_rng(0).normal(0.4, 0.3, 200)
TERMS = {
    "y": stats.norm.logpdf(Y, MU[:, None]),
    "z": stats.t.logpdf(Z, 3, MU[:, None, None]),
    "penalty": -(MU**4),
    "constant": np.full(len(MU), -3.0),
}
OTHERS = {
    "mu": MU,
    "minus": -MU,
    "total": sum(each.reshape(len(MU), -1).sum(axis=1) for each in TERMS.values()),
    "subtotal": TERMS["y"].sum(axis=1),
    "deviance": -2 * TERMS["y"],
    "centred": np.outer(MU, [1, -1]),
    "huge": 1e30 * MU,
    "tiny": 1e-12 * MU,
    "gaps": np.where(MU > 0, MU, np.nan),
} | {f"power {k}": MU**k for k in range(2, 40)}


def groups(particles):
    data = make_result(particles=particles, log_likelihood=OTHERS["total"]).to_arviz()
    terms = set(data["log_likelihood"].data_vars) if "log_likelihood" in data else set()
    return set(data["posterior"].data_vars), terms


def test_values_that_sum_to_the_total_are_found_among_others():
    assert groups(OTHERS | TERMS) == (set(OTHERS), set(TERMS))


def test_values_that_leave_a_part_out_are_not_taken():
    assert not groups(OTHERS | {"y": TERMS["y"], "z": TERMS["z"]})[1]


def test_a_parameter_is_never_a_term():
    def log_likelihood(params):
        terms = -((params["mu"] - Y) ** 2)
        return terms.sum() + params["mu"], {"y": terms}

    model = smc.Model({"mu": dist.Normal()}, log_likelihood)
    data = smc.sample(model, 100, method="mh", progress=False).to_arviz()
    assert "mu" in data["posterior"] and "log_likelihood" not in data


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    observed = {"y": Y}

    def sites():
        mu, sd = numpyro.sample("mu", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
        numpyro.deterministic("twice", 2 * mu)
        numpyro.sample("y", dist.Normal(mu, sd), obs=observed["y"])
        numpyro.sample("z", dist.StudentT(3, mu), obs=Z)

    model, path = smc.Model.from_numpyro(sites, fixed={"sd": 0.7}), tmp_path_factory.mktemp("run")
    runs = [smc.sample(model, 200, 0, "mh", False, checkpoint=path / "run") for _ in range(2)]
    return *runs, observed


def test_numpyros_sites_are_computed_in_slices_and_after_a_checkpoint(fitted, monkeypatch):
    monkeypatch.setattr("smcdar_jax.results.files.pointwise._SLICE_NUMBERS", 9 * 199)
    for result in fitted[:2]:
        data = result.to_arviz()
        mu = data["posterior"]["mu"].values[..., None]
        assert set(result.samples) == set(data["posterior"].data_vars) == {"mu", "sd", "twice"}
        terms = data["log_likelihood"]
        np.testing.assert_allclose(terms["y"], stats.norm.logpdf(Y, mu, 0.7), 1e-12)
        np.testing.assert_allclose(terms["z"], stats.t.logpdf(Z, 3, mu[..., None]), 1e-6)
    with warnings.catch_warnings(action="ignore"):
        assert az.loo(data, var_name="z").n_data_points == Z.size


def test_terms_that_are_too_large_must_be_asked_for(fitted, monkeypatch):
    monkeypatch.setattr("smcdar_jax.results.files.arviz._MOST_NUMBERS", 1000)
    with pytest.warns(smc.SmcWarning, match="log_likelihood=True"):
        assert "log_likelihood" not in fitted[0].to_arviz()
    assert "log_likelihood" in fitted[0].to_arviz(log_likelihood=True)
    assert "log_likelihood" not in fitted[0].to_arviz(log_likelihood=False)


def test_a_stored_result_says_that_it_has_no_model(fitted, tmp_path):
    fitted[0].save(tmp_path / "run.nc")
    for result in (smc.load(tmp_path / "run.nc"), pickle.loads(pickle.dumps(fitted[0]))):
        assert "log_likelihood" not in result.to_arviz()
        with pytest.raises(InputError, match="which a saved result lacks"):
            result.to_arviz(log_likelihood=True)


def test_data_that_changed_after_the_run_are_refused(fitted, monkeypatch):
    monkeypatch.setitem(fitted[2], "y", Y + 1)
    with pytest.raises(ModelError, match="changed since the run"):
        fitted[0].to_arviz()
