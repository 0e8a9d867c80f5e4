"""The field's problems as forward models, and a made-up one whose outputs are rough."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

import smcdar_jax as smc
from benchmarks.field.modules import load_module


def one_comp_mm(folder: Path) -> smc.Model:
    module, inputs = load_module(folder, "posteriordb"), ["k_a", "K_m", "V_m"]
    data = module.load("one_comp_mm_elim_abs")

    def log_concentrations(params: dict[str, Any]) -> Any:
        model = handlers.substitute(module.one_comp_mm, params | {"sigma": 1.0})
        return handlers.trace(model).get_trace(data)["C_hat"]["fn"].loc

    def misfit(params: dict[str, Any], output: Any) -> Any:
        return dist.LogNormal(output, params["sigma"]).log_prob(data["C_hat"]).sum()

    prior = {name: dist.HalfCauchy(1.0) for name in (*inputs, "sigma")}
    return smc.Model.from_forward(prior, log_concentrations, misfit, inputs)


def boehm(folder: Path) -> smc.Model:
    module = load_module(folder, "boehm")
    return smc.Model.from_forward(
        module.PRIOR, smc.BlackBox(module.forward), module.misfit, ["rates"]
    )


def unknown_period(as_forward: bool) -> smc.Model:
    """A sine wave at 40 uneven times, with from 1 to 200 cycles among them."""
    generator = np.random.default_rng(0)
    times = np.sort(generator.uniform(-0.5, 0.5, 40))
    observed = 1.5 * np.sin(2 * np.pi * 23 * times + 1) + generator.normal(size=40)
    prior = {
        "cycles": dist.LogUniform(1.0, 200.0),
        "amplitude": dist.HalfNormal(2.0),
        "phase": dist.Uniform(0.0, 2 * np.pi),
    }

    def wave(params: dict[str, Any]) -> Any:
        return params["amplitude"] * jnp.sin(2 * np.pi * params["cycles"] * times + params["phase"])

    def misfit(_: dict[str, Any], output: Any) -> Any:
        return dist.Normal(output, 1.0).log_prob(observed).sum()

    if as_forward:
        return smc.Model.from_forward(prior, wave, misfit, periodic="phase")
    return smc.Model(prior, lambda params: misfit(params, wave(params)), periodic="phase")
