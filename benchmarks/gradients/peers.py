"""NumPyro's NUTS, and BlackJAX's tempered SMC and adjusted microcanonical sampler.

Each takes the NumPyro model as it is written, and is one compiled program that returns its
positions, its count of gradients with those of its tuning, and any log evidence.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer import NUTS

import smcdar_jax as smc

Sampler = Callable[[smc.Model, jax.Array], tuple[jax.Array, Any, Any]]

_WARMUP, _DRAWS = 1000, 1000
_PARTICLES, _MOVES, _LEAPFROGS, _MOST_STAGES = 1000, 2, 8, 200
_MICROCANONICAL_DRAWS = 6000  # its paths are short


def _log_likelihood(model: smc.Model, position: jax.Array) -> jax.Array:
    return model.log_likelihood(model.space.given(position))


def _log_posterior(model: smc.Model, position: jax.Array) -> jax.Array:
    return model.space.log_density(position) + _log_likelihood(model, position)


def _start(model: smc.Model, key: jax.Array) -> jax.Array:
    return jnp.median(model.space.sample(key, 15), axis=0)  # as `init_to_median` does


def nuts(model: smc.Model, key: jax.Array, is_dense: bool) -> tuple[jax.Array, Any, Any]:
    kernel = NUTS(potential_fn=lambda at: -_log_posterior(model, at), dense_mass=is_dense)
    key, own = jax.random.split(key)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    state = kernel.init(key, _WARMUP, _start(model, own), (), {})
    _, (positions, leapfrogs) = jax.lax.scan(step, state, length=_WARMUP + _DRAWS)
    return positions[_WARMUP:], leapfrogs.sum(), jnp.nan


def microcanonical(model: smc.Model, key: jax.Array) -> tuple[jax.Array, Any, Any]:
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as dynamic

    density, keys = partial(_log_posterior, model), jax.random.split(key, 4)
    kernel = dynamic.build_kernel(
        lambda key, mean: jnp.ceil(jax.random.uniform(key) * dynamic.rescale(mean))
    )
    state = dynamic.init(_start(model, keys[0]), density, keys[1])
    state, tuned, tuning_steps = blackjax.adjusted_mclmc_find_L_and_step_size(
        kernel, density, _MICROCANONICAL_DRAWS, state, keys[2], target=0.9, num_windows=2
    )

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        mean = (tuned.L / tuned.step_size,)
        state, info = kernel(
            key, state, density, tuned.step_size, jnp.inf, tuned.inverse_mass_matrix, mean
        )
        return state, (state.position, info.num_integration_steps)

    _, (positions, steps) = jax.lax.scan(
        step, state, jax.random.split(keys[3], _MICROCANONICAL_DRAWS)
    )
    return positions, 2 * (steps.sum() + tuning_steps), jnp.nan  # its integrator takes two a step


def tempered(model: smc.Model, key: jax.Array) -> tuple[jax.Array, Any, Any]:
    """The metric is the particles' covariance, and the step size follows the acceptance rate."""
    import blackjax
    from blackjax.smc import extend_params, resampling

    def stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        key, state, size, log_evidence, stages = carry
        key, own = jax.random.split(key)
        covariance = jnp.cov(state.particles, rowvar=False, ddof=0, aweights=state.weights)
        settings = {"step_size": size, "inverse_mass_matrix": covariance}
        state, info = blackjax.adaptive_tempered_smc(
            model.space.log_density,
            partial(_log_likelihood, model),
            partial(blackjax.hmc.build_kernel(), num_integration_steps=_LEAPFROGS),
            blackjax.hmc.init,
            extend_params(settings),
            resampling.systematic,
            0.5,
            num_mcmc_steps=_MOVES,
        ).step(own, state)
        size = jnp.minimum(
            size * jnp.exp(info.update_info.acceptance_rate.mean() - 0.75), 2 / _LEAPFROGS
        )
        return key, state, size, log_evidence + info.log_likelihood_increment, stages + 1

    keys = jax.random.split(key, 3)
    first = blackjax.adaptive_tempered_smc.init(model.space.sample(keys[0], _PARTICLES))
    _, state, _, log_evidence, stages = jax.lax.while_loop(
        lambda carry: (carry[1].tempering_param < 1) & (carry[4] < _MOST_STAGES),
        stage,
        (keys[1], first, jnp.float64(0.1), 0.0, 0),
    )
    rows = resampling.systematic(keys[2], state.weights, _PARTICLES)
    return state.particles[rows], stages * _PARTICLES * (1 + _MOVES * _LEAPFROGS), log_evidence


PEERS: dict[str, Sampler] = {
    "NUTS, diagonal": partial(nuts, is_dense=False),
    "NUTS, dense": partial(nuts, is_dense=True),
    "BlackJAX, microcanonical": microcanonical,
    "BlackJAX, tempered": tempered,
}
