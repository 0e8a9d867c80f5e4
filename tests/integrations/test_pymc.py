"""PyMC models, against closed forms."""

import pickle
import subprocess
import sys

import cloudpickle
import jax
import numpy as np
import pytest
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.errors import ModelError
from tests.monte_carlo import assert_within_error
from tests.test_hamiltonian import EFFECTS, ERRORS, HAMILTONIAN, assert_is_schools

pm = pytest.importorskip("pymc")
pt = pytest.importorskip("pytensor.tensor")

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
    data = smc.load(tmp_path / "run.nc").to_arviz()
    gaps = samples["gaps"][data["sample_stats"]["row"].values, 0]
    np.testing.assert_array_equal(data["posterior"]["gaps"].sel(site="a/1"), gaps)
    again = smc.sample(
        smc.Model.from_pymc(hierarchy()), 300, reuse=result, budget=200, progress=False
    )
    assert again.num_reused_evaluations > 1000


def test_an_operation_that_jax_lacks_makes_a_black_box():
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


def counting(term=lambda rate: pm.Poisson("y", rate, observed=[0, 0]), **options):
    with pm.Model(**options) as model:
        term(pm.Normal("signal", 0, 2) + 1)
        return smc.Model.from_pymc(model)


def test_a_parameter_out_of_range_is_impossible():
    result = smc.sample(counting(), 1000, method="mh", progress=False)
    assert result.samples["signal"].min() > -1
    assert_evidence(result, 6 + stats.norm.logsf(3.5))


def test_so_it_is_in_a_potential_a_loop_and_a_black_box(x64):
    import pytensor
    from pytensor.compile.ops import wrap_py

    def of(rate):
        return pm.logp(pm.Poisson.dist(rate), 0)

    for term in (
        of,
        lambda rate: pytensor.map(of, [pt.stack([rate, 0 * rate])], return_updates=False),
        lambda rate: of(wrap_py([pt.dscalar], [pt.dscalar])(lambda x: x)(rate)),
    ):
        model = counting(lambda rate, term=term: pm.Potential("p", term(rate)), check_bounds=False)
        assert model.log_likelihood({"signal": 1.0}) == -2
        assert model.log_likelihood({"signal": -2.0}) == -np.inf


def test_a_simulator_is_a_random_likelihood_whose_noise_no_worker_repeats():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Simulator(
            "s", lambda rng, a, size: rng.normal(a, 0.1, size), a, epsilon=0.3, observed=[0.5]
        )
    ours = smc.Model.from_pymc(model)
    result = smc.sample(ours, 1000, method="mh", progress=False)
    assert result.likelihood_noise > 0.1
    assert_within_error((result.samples["a"].mean() - 0.5 / 1.1) * 11**0.5, 250)
    assert_evidence(result, stats.norm.logpdf(0.5, 0, 1.1**0.5) + np.log(0.3 * (2 * np.pi) ** 0.5))
    first, second = (pickle.loads(cloudpickle.dumps(ours.log_likelihood)) for _ in range(2))
    here, beside = first({"a": 0.0}), second({"a": 1e-300})
    assert here != beside
    assert here == second({"a": 0.0})


def test_minibatches_give_way_to_all_the_data(x64):
    x, y = np.arange(10.0), np.arange(10.0) ** 0.5
    with pm.Model() as model:
        some_x, some_y = pm.Minibatch(x, y, batch_size=3)
        pm.Normal("y", pm.Normal("slope") * some_x, observed=some_y, total_size=10)
    ours = smc.Model.from_pymc(model)
    assert ours.prior.check_translation() == []
    right = stats.norm.logpdf(y, 0.4 * x).sum()
    np.testing.assert_allclose(ours.log_likelihood({"slope": 0.4}), right)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Normal("y", pt.erf(pm.Normal("x")), observed=Y), "The log-likelihood"),
        (lambda: pm.Normal("y", pm.Normal("x", pt.erf(pm.Normal("m"))), observed=Y), "prior's log"),
        (lambda: pm.Normal("y", pm.Deterministic("d", pt.erf(pm.Normal("x"))), observed=Y), "'d'"),
    ],
)
def test_a_mistranslated_operation_stops_the_run(build, message, monkeypatch):
    monkeypatch.setattr(jax.scipy.special, "erf", lambda x: 1.001 * jax.lax.erf(x))
    with pm.Model() as model:
        build()
    with pytest.raises(ModelError, match=f"{message}.* was not translated faithfully"):
        smc.sample(smc.Model.from_pymc(model), progress=False)


def test_draws_that_leave_the_density_stop_the_run(monkeypatch):
    model = counting()
    draw = model.space.draw
    monkeypatch.setattr(model.space, "draw", lambda *arguments: 2 * draw(*arguments))
    with pytest.raises(ModelError, match="draws of signal do not follow"):
        smc.sample(model, progress=False)


def test_the_users_data_and_random_streams_stay_their_own(x64):
    model = hierarchy()
    stream = model["centre"].owner.inputs[0]
    before = stream.get_value().bit_generator.state
    ours = smc.Model.from_pymc(model)
    params = {"centre": 0.0, "means": Y, "shares": np.ones(3) / 3, "angle": 0.0}
    value = ours.log_likelihood(params)
    pm.set_data({"seen": Y + 1}, model)
    ours = pickle.loads(cloudpickle.dumps(ours))
    assert ours.prior.check_translation() == []
    assert ours.log_likelihood(params) == value
    assert stream.get_value().bit_generator.state == before


SIDE_EFFECTS = """
import os, sys, jax, numpy as np, pymc as pm, pytensor, smcdar_jax as smc

def state():
    return os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64, str(pytensor.config)

def visit():
    before = state()
    ours = smc.Model.from_pymc(model)
    assert ours.prior.check_translation() == []
    with jax.enable_x64(True):
        assert ours.log_likelihood({"rate": -1.0}) == -np.inf
    assert state() == before

with pm.Model() as model:
    pm.Poisson("y", pm.Normal("rate"), observed=np.zeros((2, 2)))
visit()
assert "pymc.sampling.jax" not in sys.modules and len(jax.devices()) == 1
from pymc.sampling.jax import get_jaxified_logp
visit()
assert jax.jit(get_jaxified_logp(model))([np.array(0.1)]).dtype == np.float64
"""


def test_the_process_is_left_alone_before_and_after_pymcs_own_jax_samplers():
    done = subprocess.run([sys.executable, "-c", SIDE_EFFECTS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_centred_hierarchy_is_decentred():
    with pm.Model() as schools:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 5), pm.HalfCauchy("spread", 5), shape=8)
        pm.Normal("y", effects, ERRORS, observed=EFFECTS)
    model = smc.Model.from_pymc(schools)
    result = smc.sample(model, 2000, method=HAMILTONIAN, progress=False)
    assert result.num_gradient_evaluations > result.num_full_evaluations / 2
    assert_is_schools(result)


def test_arviz_gets_pymcs_own_pointwise_log_likelihood():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        mean, sd = pm.Normal("mean"), pm.HalfNormal("sd")
        pm.Normal("y", mean, sd, observed=pm.Data("seen", [0.2, 1.0]), dims="site")
        pm.MvNormal("z", mean * np.ones(2), np.eye(2), observed=np.arange(6.0).reshape(3, 2))
        pm.Potential("penalty", -(mean**2))
    result = smc.sample(smc.Model.from_pymc(model), 200, method="mh", progress=False)
    plain = result.to_arviz(log_likelihood=False)
    theirs = pm.compute_log_likelihood(plain, model=model, progressbar=False)["log_likelihood"]
    pm.set_data({"seen": [5.0, 5.0]}, model=model)
    ours = result.to_arviz()["log_likelihood"]
    assert set(ours.data_vars) == {"y", "z"} and set(result.samples) == {"mean", "sd"}
    assert list(ours["y"].site.values) == ["north", "south"]
    for name in ours.data_vars:
        np.testing.assert_allclose(ours[name], theirs[name], 1e-10)
