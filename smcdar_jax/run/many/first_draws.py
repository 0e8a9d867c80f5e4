"""The first draws of several runs, and the likelihood at them, in one launch."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import PRIOR, Array, Population, Target
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.evaluation.markers import HUGE
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.stage import Place
from smcdar_jax.modelling.priors.space import draws_at, seed_for_draws
from smcdar_jax.run.many.stacks import Fetch, Stack, for_each_run
from smcdar_jax.run.stage_loop import Run


def draw_together(runs: list[Run], stack: Stack, size: int, fetch: Fetch) -> None:
    """Give the runs their places. One that needs more than plain values is left to draw alone."""
    model, context = runs[0].parameters.model, runs[0].context
    count, is_limited = context.num_particles, context.ledger.max_evaluations is not None
    if is_limited or context.method.initial is not None or model.definition.constraint is not None:
        return
    generators = [run.context.generator for run in runs]
    states = [generator.bit_generator.state for generator in generators]
    seeds = jax.device_put(np.resize(list(map(seed_for_draws, generators)), size))
    found = fetch(_draw(model.space.sampler, seeds, stack, count=count))
    for row, (run, state) in enumerate(zip(runs, states, strict=True)):
        population, ledger = Population(*(field[row] for field in found)), run.context.ledger
        position, log_prior, *_, values = map(np.array, population)
        if np.isfinite(log_prior).all() and (abs(values) < HUGE).all():
            ledger.enter(position, values)
            run.place = Place(population, Target(PRIOR, 0.0), PathEvidence.start(count))
        else:
            run.context.generator.bit_generator.state = state


@partial(jit_by_code, is_small=True)
def _draw(sampler: Any, seeds: Array, stack: Stack, *, count: int) -> Population:
    def draw(row: jax.Array) -> Population:
        base, likelihood, _ = stack.of(row)
        population = metropolis.place(draws_at(sampler, seeds[row], count=count), base)
        wanted = jnp.isfinite(population.log_prior)
        values = likelihood.at(population.position, wanted, lambda columns: columns[:, 0])
        return population._replace(log_likelihood=values)

    return for_each_run(draw, len(seeds))
