"""Advancing several runs of one model by a stage in each launch, for as long as they are alike."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.packing import Packed
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels.selection import Particles
from smcdar_jax.paper.random_walk import RandomWalk, inline_functions
from smcdar_jax.paper.route import PaperRoute
from smcdar_jax.paper.walks import Functions, Report, stage_inline
from smcdar_jax.run.many.first_draws import draw_together
from smcdar_jax.run.many.stacks import Fetch, Stack, for_each_run, stacked
from smcdar_jax.run.stage_loop import Run


def advance_together(runs: Mapping[int, Run], size: int, fetch: Fetch) -> dict[int, Exception]:
    """Take up to `size` runs as far as launches for all can. Returns the errors of any that fail.

    The stage loop finishes the rest.
    """
    groups: dict[Any, dict[int, Functions]] = {}  # by what they would compile to
    for index, run in runs.items():
        functions = inline_functions(run.context)
        if functions is not None:
            leaves, structure = jax.tree.flatten(functions)
            kind = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
            groups.setdefault(kind, {})[index] = functions
    errors = dict[int, Exception]()
    for group in groups.values():
        indices, stack = list(group), Stack.build(list(group.values()), size)
        failed = _advance([runs[index] for index in indices], stack, size, fetch)
        errors |= {indices[row]: error for row, error in failed.items()}
    return errors


def _advance(runs: list[Run], stack: Stack, size: int, fetch: Fetch) -> dict[int, Exception]:
    """Until a run leaves the stack, the particles in its `place` are stale."""
    walks, errors = dict[int, RandomWalk](), dict[int, Exception]()
    draw_together(runs, stack, size, fetch)
    for row, run in enumerate(runs):
        try:
            walks[row] = _begin_stage(run)
        except Exception as error:
            errors[row] = error
    if not walks:
        return errors
    # The rows of those that have failed are filled by another's, and stay idle.
    sources = [row if row in walks else min(walks) for row in range(len(runs))]
    starts, options = [runs[row].place.particles for row in sources], walks[min(walks)].options
    after, dimension = jax.device_put(stacked(starts, size)), starts[0].population.position.shape[1]
    requests = stacked([walks[row].request(dimension) for row in sources], size)
    is_active = np.isin(np.arange(size), list(walks))
    while is_active.any():
        given = jax.device_put(jax.tree.map(np.array, (requests, is_active)))
        before, (after, reports) = after, _stage(after, given, stack, **options)
        reports = fetch(reports)
        for row in np.flatnonzero(is_active).tolist():
            run, walk, is_active[row] = runs[row], walks[row], False
            try:
                step = walk.read(replace(reports, numbers=reports.numbers[row]), run.place)
                if step is None:
                    run.end_stage(walk.advance(run.place.holding(_row(before, row))))
                    continue
            except Exception as error:
                errors[row], run.place = error, run.place.holding(_row(before, row))
                continue
            run.end_stage(step)
            if run.is_finished or len(run.stages) >= run.context.method.max_stages:
                run.place = run.place.holding(_row(after, row))
            else:
                walk = walks[row] = _begin_stage(run)
                requests.numbers[row], is_active[row] = walk.request(dimension).numbers, True
    return errors


def _row(stack: Particles, row: int) -> Particles:
    return jax.tree.map(lambda field: np.array(np.asarray(field)[row]), stack)


def _begin_stage(run: Run) -> RandomWalk:
    assert isinstance(run.route, PaperRoute)
    run.begin_stage()
    run.place, walk = run.route.prepare(run.place)
    return walk


@partial(jit_by_code, is_small=True)
def _stage(
    particles: Particles, given: Any, stack: Stack, **options: Any
) -> tuple[Particles, Packed[Report]]:
    requests, is_active = given

    def stage(row: jax.Array) -> tuple[Particles, Packed[Report]]:
        start, request = jax.tree.map(lambda field: field[row], (particles, requests))
        run = partial(stage_inline, start, request, stack.of(row), is_active[row], **options)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run)[1])
        return jax.lax.cond(is_active[row], run, lambda: (start, blank))

    return for_each_run(stage, len(is_active))
