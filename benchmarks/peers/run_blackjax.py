"""BlackJAX's adaptive tempered SMC, with a random walk tuned from the particles' covariance."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from blackjax.smc import extend_params, resampling
from blackjax.smc.waste_free import waste_free_smc

from benchmarks.peers.target import Outcome, Run, Target

_TARGET_ESS = 0.5
_MOST_STAGES = 200


def prepare(target: Target, particles: int, steps: int, waste_free: bool = False) -> Run:
    """`steps` is the number of moves a stage or, if waste-free, the length of each chain."""
    walk = random_walk.build_additive_step()
    update: dict[str, Any] = {"num_mcmc_steps": steps}
    if waste_free:
        update = {"num_mcmc_steps": None, "update_strategy": waste_free_smc(particles, steps)}

    def move(key: jax.Array, state: Any, log_density: Any, root: jax.Array) -> Any:
        return walk(key, state, log_density, random_walk.normal(root))

    def stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        key, state, log_evidence, stages = carry
        key, own = jax.random.split(key)
        # Weighted, because a stage ends with reweighting and the next moves at that temperature.
        covariance = jnp.cov(state.particles, rowvar=False, ddof=0, aweights=state.weights)
        root = jnp.linalg.cholesky(2.38**2 / target.space.dimension * covariance)
        state, info = blackjax.adaptive_tempered_smc(
            target.space.log_density,
            target.log_likelihood_of_position,
            move,
            random_walk.init,
            extend_params({"root": root}),
            resampling.systematic,
            _TARGET_ESS,
            **update,
        ).step(own, state)
        return key, state, log_evidence + info.log_likelihood_increment, stages + 1

    @jax.jit
    def anneal(key: jax.Array) -> tuple[Any, ...]:
        key, own = jax.random.split(key)
        state = blackjax.adaptive_tempered_smc.init(target.space.sample(own, particles))
        return jax.lax.while_loop(
            lambda carry: (carry[1].tempering_param < 1) & (carry[3] < _MOST_STAGES),
            stage,
            (key, state, 0.0, 0),
        )[1:]

    # BlackJAX keeps no likelihood values: it evaluates each particle to choose the temperature,
    # to start its chain and to reweight, as well as at each move.
    evaluations_a_stage = particles * (3 if waste_free else 3 + steps)

    def run(seed: int) -> Outcome:
        state, log_evidence, stages = anneal(jax.random.key(seed))
        if not state.tempering_param >= 1:
            raise RuntimeError(f"BlackJAX stopped at temperature {state.tempering_param}.")
        return Outcome(
            target.samples_of_positions(state.particles),
            int(stages) * evaluations_a_stage,
            np.asarray(state.weights),
            float(log_evidence),
        )

    return run
