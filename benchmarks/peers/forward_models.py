"""The problems as forward models with a misfit, which is the form that tinyDA's error model needs.

Each model returns standardised residuals. Up to a constant, the surrogate is then
`log_scale - |coarse|² / 2`, and the likelihood is `log_scale + misfit(fine)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.target import Target
from smcdar_jax.models import lotka_volterra, regression

Params = dict[str, jax.Array]


class ForwardModels(NamedTuple):
    coarse: Callable[[Params], jax.Array]
    fine: Callable[[Params], jax.Array]
    misfit: Callable[[np.ndarray], float]
    log_scale: Callable[[Params], Any]


def forward_models(target: Target) -> ForwardModels:
    """The problem's forward models, checked against its own likelihood and surrogate."""
    model = target.model
    forms = {"student": _student, "lotka_volterra": _predator_prey}[target.problem.name](model.data)

    @jax.jit
    def compare(position: jax.Array) -> tuple[jax.Array, ...]:
        params = target.space.constrain(position)
        scale = forms.log_scale(params)
        coarse = scale - jnp.sum(forms.coarse(params) ** 2) / 2
        gap = jnp.sum(model.surrogate(params, model.data)) - coarse
        return gap, target.log_likelihood(params) - scale, forms.fine(params)

    offsets = []
    for value in (-2.0, -2.5):
        gap, full, fine = jax.device_get(compare(np.full(target.space.dimension, value)))
        offsets.append((gap, full - forms.misfit(fine)))
    np.testing.assert_allclose(*offsets, atol=1e-6, equal_nan=False)
    return forms


def _student(data: regression.Data) -> ForwardModels:
    def residuals(beta: jax.Array) -> jax.Array:
        return data.design @ beta - data.response

    scale, shift = regression._SURROGATE_SCALE, regression._SURROGATE_SHIFT
    degrees = regression._DEGREES
    return ForwardModels(
        lambda params: residuals(scale * params["beta"] + shift),
        lambda params: residuals(params["beta"]),
        lambda errors: -(degrees + 1) / 2 * np.sum(np.log1p(errors**2 / degrees)),
        lambda params: 0.0,
    )


def _predator_prey(log_counts: np.ndarray) -> ForwardModels:
    def residuals(params: Params, step: Any, steps_a_year: int) -> jax.Array:
        path = lotka_volterra._solve(params, len(log_counts), step, steps_a_year)
        return ((path - log_counts) / params["sigma"][None]).ravel()

    return ForwardModels(
        lambda p: residuals(p, lotka_volterra._midpoint_step, lotka_volterra._SURROGATE_STEPS),
        lambda p: residuals(p, lotka_volterra._runge_kutta_step, lotka_volterra._FULL_STEPS),
        lambda errors: -np.sum(errors**2) / 2,
        lambda params: -len(log_counts) * jnp.sum(jnp.log(params["sigma"])),
    )
