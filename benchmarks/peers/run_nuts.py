"""NumPyro's NUTS: one chain, with a dense mass matrix. An evaluation here includes a gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer import NUTS

from benchmarks.peers.target import Outcome, Run, Target


def prepare(target: Target, warmup: int, draws: int) -> Run:
    def potential(position: jax.Array) -> jax.Array:
        return -target.space.log_density(position) - target.log_likelihood_of_position(position)

    # The kernel is driven directly so that the whole chain compiles once, for every seed.
    @jax.jit
    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        kernel = NUTS(potential_fn=potential, dense_mass=True)
        key, own = jax.random.split(key)
        start = jnp.median(target.space.sample(own, 15), axis=0)  # as `init_to_median` does

        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        state = kernel.init(key, warmup, start, (), {})
        _, (positions, leapfrogs) = jax.lax.scan(step, state, length=warmup + draws)
        return positions[warmup:], jnp.sum(leapfrogs) + 1

    def run(seed: int) -> Outcome:
        positions, gradients = chain(jax.random.key(seed))
        return Outcome(target.samples_of_positions(positions), int(gradients))

    return run
