"""Models of the sorts in Cobaya's own examples, against their exact answers."""

import logging
import os
import sys
from typing import ClassVar

import numpy as np
import pytest
import yaml
from scipy import stats

import smcdar_jax as smc
from smcdar_jax.errors import LikelihoodError, ModelError
from tests.integrations.references import DRAWS, assert_matches
from tests.monte_carlo import assert_within_error

cobaya = pytest.importorskip("cobaya")
getdist = pytest.importorskip("getdist")

HOME = "smcdar_jax.integrations.cobaya"
UNIT = {"prior": {"min": 0, "max": 1}}
QUICK = {"num_particles": 50, "method": "mh"}
SQUARED = []  # an attribute of the theory would count among its options


def run(info, options=None, **flags):
    options = {"num_particles": 400, "seed": 0, "progress": False} | (options or {})
    info = {"debug": logging.WARNING} | info | {"sampler": {f"{HOME}.Smcdar": options}}
    return cobaya.run(info, no_mpi=True, **flags)[1]


def assert_right(sampler, draws, log_likelihood):
    found = sampler.products()
    assert_matches(found["sample"], found["logZ"], found["logZstd"], draws, log_likelihood)


def unit_draws(*names):
    return dict(zip(names, np.random.default_rng(0).random((len(names), DRAWS)), strict=True))


def test_a_gaussian_mixture(tmp_path):
    means, covs, weights = [[0.2, 0.3], [0.7, 0.7]], [np.eye(2) / 200, np.eye(2) / 100], [0.3, 0.7]
    mixture = {"means": means, "covs": covs, "weights": weights, "derived": True}
    mixture |= {"input_params_prefix": "a", "output_params_prefix": "d"}
    params = {"a0": UNIT, "a1": {"prior": [0, 1]}} | dict.fromkeys(["d0", "d1", "d2", "d3"])
    info = {"likelihood": {"gaussian_mixture": mixture}, "params": params}
    sampler, draws = run(info, output=str(tmp_path / "a")), unit_draws("a0", "a1")
    points = np.transpose(list(draws.values()))
    modes = [stats.multivariate_normal(*mode).pdf(points) for mode in zip(means, covs, strict=True)]
    assert_right(sampler, draws, np.log(np.dot(weights, modes)))
    chain = sampler.products(to_getdist=True)["sample"]
    np.testing.assert_allclose(chain["d0"], (chain["a0"] - 0.2) * 200**0.5)
    saved = getdist.loadMCSamples(str(tmp_path / "a"), no_cache=True)
    assert saved.mean("a0") == pytest.approx(chain.mean("a0"))


def ring(x, y):
    radius = np.hypot(x, y)
    return stats.norm.logpdf(radius, 0.6, 0.08), {"r": radius}


def test_the_ring_with_an_external_prior(tmp_path):
    info = {
        "likelihood": {"ring": {"external": ring, "output_params": ["r"]}},
        "prior": {"band": "lambda x, y: -0.5 * ((x - y) / 0.3) ** 2"},
        "params": {
            "x": UNIT,
            "y": UNIT,
            "r": None,
            "theta": {"derived": "lambda x, y: np.arctan2(y, x)"},
        },
    }
    sampler, draws = run(info, output=str(tmp_path / "a")), unit_draws("x", "y")
    x, y = draws.values()
    band, (values, derived) = -0.5 * ((x - y) / 0.3) ** 2, ring(x, y)
    assert_right(sampler, draws | derived | {"theta": np.arctan2(y, x)}, band + values)

    found, exact = sampler.products(), np.log(np.average(np.exp(values), weights=np.exp(band)))
    assert_within_error((found["logZ_normalised"] - exact) / found["logZstd_normalised"], 1)
    assert "not normalised" in found["result"].diagnostics[0]
    written = yaml.safe_load((tmp_path / "a.logZ").read_text())
    assert written["logZ_normalised"] == found["logZ_normalised"]


def test_a_normalised_external_prior_raises_no_doubt():
    info = {"likelihood": {"one": None}, "prior": {"p": "lambda x: np.log(2 * x)"}}
    assert not run(info | {"params": {"x": UNIT}}, QUICK).products()["result"].diagnostics


def test_scipy_priors_alone():
    params = {
        "a": {"prior": {"dist": "beta", "a": 0.05, "b": 0.05, "min": 1, "max": 3}},
        "b": {"prior": {"dist": "truncnorm", "loc": 1, "scale": 2, "min": 0, "max": 2.5}},
        "c": {"prior": {"dist": "loguniform", "a": 0.1, "b": 10}},
        "d": {"prior": {"dist": "gamma", "a": 3, "loc": 1, "scale": 2}},
    }
    exact = [stats.beta(0.05, 0.05, 1, 2), stats.truncnorm(-0.5, 0.75, 1, 2)]
    exact += [stats.loguniform(0.1, 10), stats.gamma(3, 1, 2)]
    draws = {name: exact[at].rvs(DRAWS, random_state=at) for at, name in enumerate(params)}
    sampler = run({"likelihood": {"one": None}, "params": params})
    assert_right(sampler, draws, np.zeros(DRAWS))
    assert np.isfinite(sampler.samples()["minuslogpost"]).all()


def test_fixed_dropped_and_dynamic_parameters():
    params = {
        "log_a": UNIT | {"drop": True},
        "a": {"value": "lambda log_a, base: base**log_a"},
        "base": {"value": 10, "drop": True},
        "hidden": {"value": "lambda b: 2 * b", "derived": False},
        "b": UNIT,
        "width": 0.5,
    }
    like = "lambda a, b, hidden, width: -0.5 * ((a + hidden - b - 3) / width) ** 2"
    sampler = run({"likelihood": {"mine": like}, "params": params})
    draws = unit_draws("log_a", "b")
    draws["a"] = 10 ** draws["log_a"]
    assert_right(sampler, draws, -2 * (draws["a"] + draws["b"] - 3) ** 2)


class Square(cobaya.Theory):
    params: ClassVar = {"x": None, "cube": {"derived": True}}
    noise: float = 0.0

    def get_can_provide(self):
        return ["square"]

    def calculate(self, state, want_derived=True, **values):
        SQUARED.append(values["x"])
        state["square"] = (
            values["x"] ** 2 + self.noise * np.random.default_rng(len(SQUARED)).normal()
        )
        state["derived"] = {"cube": values["x"] ** 3}


class Measured(cobaya.Likelihood):
    params: ClassVar = {"y": None}
    datum: float = 0.7

    def get_requirements(self):
        return {"square": None}

    def logp(self, y, **_):
        if y > 0.9:
            raise ValueError("beyond the table")
        return -0.5 * ((self.provider.get_result("square") + y - self.datum) / 0.2) ** 2


def classes(x=UNIT, y=UNIT, **theory):
    return {
        "theory": {"square": {"class": f"{__name__}.Square"} | theory},
        "likelihood": {"measured": {"class": f"{__name__}.Measured", "type": "data"}},
        "params": {"x": x, "y": y},
    }


def test_a_theory_and_a_likelihood_then_post_processing(tmp_path):
    prefix, draws = str(tmp_path / "a"), unit_draws("x", "y")
    sampler, (x, y) = run(classes(), output=prefix), draws.values()
    values = np.where(y > 0.9, -np.inf, -0.5 * ((x**2 + y - 0.7) / 0.2) ** 2)
    assert_right(sampler, draws | {"cube": x**3}, values)
    chain = sampler.samples()
    np.testing.assert_allclose(chain["chi2__data"], chain["chi2__measured"])

    added = {"suffix": "tilted", "add": {"likelihood": {"tilt": "lambda y: -y"}}}
    after = cobaya.post({"output": prefix, "post": added})[1].samples(combined=True)
    expected = np.average(chain["x"], weights=np.exp(-chain["y"]))
    assert np.average(after["x"], weights=after["weight"]) == pytest.approx(expected, 1e-6)


@pytest.mark.filterwarnings("ignore:The run stopped at")
def test_resume_and_force(tmp_path):
    prefix = str(tmp_path / "a")
    with pytest.raises(cobaya.LoggedError, match="max_evaluations"):
        run(classes(), QUICK | {"max_evaluations": 120}, output=prefix)
    with pytest.raises(cobaya.LoggedError, match="force"):
        run(classes(), QUICK, output=prefix)
    resumed = run(classes(), QUICK, output=prefix, resume=True).products()["logZ"]
    assert resumed == run(classes(), QUICK).products()["logZ"]
    assert (
        run(classes(), QUICK | {"seed": 1}, output=prefix, force=True).products()["logZ"] != resumed
    )


@pytest.mark.filterwarnings("ignore:The run stopped at")
@pytest.mark.parametrize("x", [UNIT, 0.5], ids=["sampled", "fixed"])
def test_the_cache_does_not_hide_jitter_on_resuming(x, tmp_path):
    info, prefix = classes(x, {"prior": [-2, 0.9]}, noise=1e-6), str(tmp_path / "a")
    with pytest.raises(cobaya.LoggedError, match="max_evaluations"):
        run(info, QUICK | {"max_evaluations": 120}, output=prefix)
    assert run(info, QUICK, output=prefix, resume=True).products()["result"].status == "complete"


def test_the_cache_does_not_hide_noise():
    """Far from 0, a nudge of a position does not change the parameter."""
    rng = np.random.default_rng(0)
    info = {"likelihood": {"noisy": lambda x: -8 * (x - 1e6) ** 2 + 0.5 * rng.normal()}}
    sampler = run(info | {"params": {"x": {"prior": [1e6 - 2, 1e6 + 2]}}})
    noise = sampler.products()["result"].likelihood_noise
    assert_within_error((noise / 0.5 - 1) * 2**0.5, 50)


def test_a_theory_with_fixed_inputs_keeps_its_cache():
    before = len(SQUARED)
    sampler = run(classes(0.5, {"prior": [0, 0.9]}), QUICK)
    assert len(SQUARED) - before == 2 < sampler.products()["result"].num_full_evaluations


class Reporter(cobaya.Likelihood):
    seen = ("process", "level", "is_timed", "has_path", "stops")
    params: ClassVar = {"x": None} | {name: {"derived": True} for name in seen}

    def logp(self, x, _derived, **_):
        found = (os.getpid(), logging.root.level, bool(self.timer), bool(self.packages_path))
        _derived.update(zip(Reporter.seen, (*found, self.stop_at_error), strict=True))
        return -x


def test_workers_have_the_settings_of_the_main_process(tmp_path):
    info = {"likelihood": {"mine": Reporter}, "params": {"x": UNIT}, "debug": logging.ERROR}
    info |= {"timing": True, "packages_path": str(tmp_path), "stop_at_error": True}
    chain = run(info, QUICK | {"workers": 2}).samples()
    assert os.getpid() not in set(chain["process"])
    assert [set(chain[name]) for name in Reporter.seen[1:]] == [{logging.ERROR}, {1}, {1}, {1}]


def test_a_component_that_is_an_instance_reaches_workers():
    def found(workers):
        info = classes(y={"prior": [0, 0.9]}) | {"likelihood": {"mine": Measured({"datum": 0.2})}}
        return run(info, QUICK | {"workers": workers}).products()["logZ"]

    assert found(2) == found(1)


def test_a_worker_whose_model_differs_stops_the_run():
    model = cobaya.get_model(classes(y={"prior": [0, 0.9]}) | {"debug": logging.ERROR})
    model.likelihood["measured"].datum = 0.2
    sampler = cobaya.sampler.get_sampler({f"{HOME}.Smcdar": QUICK | {"workers": 2}}, model)
    hook = sys.excepthook
    with pytest.raises(LikelihoodError, match="worker's copy of the model was not translated"):
        sampler.run()
    assert sys.excepthook is hook
    calls = len(SQUARED)
    assert model.logpost([0.1, 0.1]) == model.logpost([0.1, 0.1])
    assert len(SQUARED) == calls + 1  # its cache works again


@pytest.mark.parametrize(
    ("place", "fault", "message"),
    [
        ("priors.PriorTransform.__call__", lambda self, cube: cube[:, ::-1], "prior of x was not"),
        ("priors.PriorTransform.log_density", lambda self, at: at[:, 0], "log prior was not"),
        ("posterior._value", lambda found: np.sum(found.loglikes), "external priors, was not"),
    ],
)
def test_a_planted_fault_stops_the_run(place, fault, message, monkeypatch):
    monkeypatch.setattr(f"{HOME}.{place}", fault)
    monkeypatch.setattr(smc, "sample", None)
    info = classes(y={"prior": [0, 0.9]}) | {"prior": {"tilt": "lambda x: -x"}}
    with pytest.raises(ModelError, match=message):
        run(info)
