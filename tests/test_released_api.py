"""A program that uses what the manual of version 0.1.0 shows, and so must keep running."""

import inspect
import json
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from smcdar_jax import errors
from smcdar_jax.models import arfima, lotka_volterra, regression

SIGNATURES = {
    smc.Model: "prior, log_likelihood, surrogate=None, data=None",
    smc.Model.from_numpyro: "model_fn, *, surrogate=None",
    smc.BlackBox: "fn, workers=1, executor=None, vectorized=False, timeout=None, batch_size=None",
    smc.sample: "model, num_particles=2000, seed=0, method='auto', progress=True, *, "
    "checkpoint=None, max_evaluations=None, batch_size=None, cost_ratio=None, initial=None, "
    "on_nan='reject', on_error='raise'",
    smc.load: "path",
    smc.compare: "results",
    smc.combine: "results",
    regression.model: "errors='normal', seed=0, surrogate=True, *, design=None, response=None",
    regression.simulate: "errors='normal', seed=0",
    regression.conjugate_posterior: "design, response",
    lotka_volterra.model: "surrogate=True",
    arfima.model: "series, p=2, q=1, priors=None, *, surrogate=True",
    arfima.log_likelihood: "series, ar, ma, d, sigma2",
    arfima.whittle_log_likelihood: "series, ar, ma, d, sigma2",
    arfima.simulate: "n, ar=(), ma=(), d=0.0, sigma2=1.0, seed=0",
    arfima.spectral_density: "frequencies, ar, ma, d, sigma2",
    arfima.periodogram: "series",
    arfima.plot_spectrum: "result, series",
}
STAGE_FIELDS = """temperature surrogate_temperature num_particles ess step_size num_cycles
screen_acceptance second_acceptance acceptance moved distinct num_modes log_evidence
num_full_evaluations num_surrogate_evaluations cost"""
SHARED_SETTINGS = {
    "surrogate_temperature": 0.3,
    "surrogate_only": False,
    "initial": {"x": dist.Normal(0.5, 1.5)},
    "ess_fraction": 0.6,
    "resampling": "stratified",
    "num_strata": 5,
    "max_stages": 50,
    "cost_ratio": 200,
    "screen_bound": 0.05,
    "max_cycles": 40,
}
KERNEL_SETTINGS = {
    "subchain": {
        "working_particles": 100,
        "subchain_length": 8,
        "gradient_steps": True,
        "moved_share": 0.9,
    },
    "delayed": {
        "step_sizes": (1.0, 2.0),
        "criterion": "one_move",
        "tuning_rule": "gamma",
        "min_probability": 0.9,
        "jump_threshold": 1.0,
        "stopping": "predicted",
        "max_modes": 1,
        "calibrate_shift": True,
        "calibrate_weights": True,
    },
}
PRIOR = {"x": dist.Normal(0, 1)}
LOG_EVIDENCE = -0.25 - math.log(2) / 2


def likelihood(params, data):
    return -0.5 * (params["x"] - data) ** 2


MODEL = smc.Model(prior=PRIOR, log_likelihood=likelihood, surrogate=likelihood, data=np.array(1.0))


def assert_right(result):
    assert result.status == "complete"
    assert abs(result.log_evidence - LOG_EVIDENCE) < 5 * result.log_evidence_se


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_arguments_keep_their_names_places_and_defaults(function):
    released = inspect.signature(eval(f"lambda {SIGNATURES[function]}: 0")).parameters
    now = inspect.signature(function).parameters
    for place, (name, old) in enumerate(released.items()):
        assert now[name].default == old.default or old.default is old.empty
        assert old.kind is old.KEYWORD_ONLY or list(now)[place] == name
    for name in now.keys() - released.keys():
        assert now[name].default is not now[name].empty or name in ("args", "kwargs")


def test_results_and_what_takes_them(tmp_path):
    result = smc.sample(MODEL, 300, 1, "auto", False)
    assert isinstance(result, smc.Result)
    assert_right(result)
    assert result.samples["x"].shape == result.log_likelihood.shape == (result.num_particles,)
    assert (result.method, result.seed, result.diagnostics) == ("auto", 1, ())
    assert result.settings["num_particles"] == 300
    assert min(result.num_full_evaluations, result.num_surrogate_evaluations) > 0
    assert result.num_nan_evaluations == result.num_failed_evaluations == 0
    assert result.seconds > result.function_seconds > 0 < result.observed_cost_ratio
    assert all(np.isfinite(getattr(result.stages[-1], name)) for name in STAGE_FIELDS.split())
    assert set(STAGE_FIELDS.split()) <= set(result.stages_dataframe())
    assert "Log evidence" in result.summary(max_rows=None)
    assert json.loads(json.dumps(result.to_dict()))["status"] == "complete"
    assert len(result.to_dataframe()) == 300
    assert list(result.summary_dataframe()) == ["mean", "sd", "q2.5", "q50", "q97.5"]
    assert result.to_arviz().posterior["x"].size == 300
    for plot in (result.plot_marginals, result.plot_pairs, result.plot_run, result.plot_surrogate):
        assert plot().axes

    result.save(tmp_path / "run.nc")
    loaded = smc.load(tmp_path / "run.nc")
    assert isinstance(loaded, smc.Result)
    assert loaded.stages == result.stages
    far = smc.sample(MODEL.with_data(np.array(4.0)), 300, progress=False)
    assert smc.compare({"near": result, "far": far}).best == "near"
    assert_right(smc.combine([result, smc.sample(MODEL, 300, 2, progress=False, initial=result)]))


@pytest.mark.parametrize("kernel", KERNEL_SETTINGS)
def test_every_setting(kernel):
    settings = {"kernel": kernel} | SHARED_SETTINGS | KERNEL_SETTINGS[kernel]
    preset = "auto" if kernel == "subchain" else "da"
    assert smc.Method(**settings) == smc.Method.preset(preset, **settings)
    assert_right(smc.sample(MODEL, 300, method=smc.Method(**settings), progress=False))


def test_black_boxes_and_every_option(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        box = smc.BlackBox(fn=likelihood, workers=1, executor=pool, vectorized=True, timeout=60)
        options = {
            "model": smc.Model(PRIOR, box, data=1.0),
            "num_particles": 300,
            "progress": False,
            "checkpoint": tmp_path / "run.checkpoint",
            "batch_size": 64,
            "cost_ratio": "measure",
            "on_nan": "raise",
            "on_error": "reject",
        }
        with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
            assert smc.sample(**options, max_evaluations=100).status == "budget_exhausted"
        assert_right(smc.sample(**options))


def test_numpyro_models():
    def program(observed, scale):
        x = numpyro.sample("x", PRIOR["x"])
        numpyro.factor("fit", likelihood({"x": x}, observed) / scale)

    model = smc.Model.from_numpyro(program, 1.0, surrogate=program, scale=1.0)
    assert_right(smc.sample(model, 300, method="da+t+sfa", progress=False))


def test_errors():
    names = "Model Settings Input Likelihood Sampling Checkpoint MissingExtra"
    assert all(issubclass(getattr(errors, f"{name}Error"), smc.SmcError) for name in names.split())
    assert issubclass(smc.SmcWarning, UserWarning)
    for name in ("Model", "Settings", "Input"):
        assert issubclass(getattr(errors, f"{name}Error"), ValueError)


def test_ready_made_models():
    mean, covariance, log_evidence = regression.conjugate_posterior(*regression.simulate())
    assert (mean.shape, covariance.shape, log_evidence < 0) == ((5,), (5, 5), True)
    years, counts = lotka_volterra.pelts()
    assert (years[0], counts.shape) == (1900, (21, 2))
    assert len(arfima.tree_rings()) == 7980
    for model in (regression.model(), lotka_volterra.model(), arfima.model(arfima.simulate(200))):
        assert isinstance(model, smc.Model)
