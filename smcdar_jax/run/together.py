"""Advancing several runs of one model by a stage in each launch, for as long as they are alike."""

from collections.abc import Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Array, Population
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels.selection import selected
from smcdar_jax.kernels.stage import Place
from smcdar_jax.paper.random_walk import RandomWalk, inline_functions
from smcdar_jax.paper.route import PaperRoute
from smcdar_jax.paper.walks import Functions, Report, walk_inline
from smcdar_jax.run.first_draws import draw_together
from smcdar_jax.run.stacks import Stack, for_each_run, stacked
from smcdar_jax.run.stage_loop import Run


class _Particles(NamedTuple):
    """Stacked, with a row for each run."""

    population: Population
    ancestors: Array

    def put(self, row: int, place: Place) -> Place:
        population, ancestors = jax.tree.map(lambda field: np.array(np.asarray(field)[row]), self)
        return Place(population, place.target, place.evidence._replace(ancestors=ancestors))


class Together:
    """Takes up to `size` runs as far as launches for all can. The stage loop finishes the rest."""

    def __init__(self, runs: Mapping[int, Run], size: int) -> None:
        self.runs, self.size = runs, size
        self.errors: dict[int, Exception] = {}

    def advance(self) -> None:
        groups: dict[Any, dict[int, Functions]] = {}  # by what they would compile to
        for index, run in self.runs.items():
            if (functions := inline_functions(run.context)) is not None:
                leaves, structure = jax.tree.flatten(functions)
                kind = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
                groups.setdefault(kind, {})[index] = functions
        for group in groups.values():
            self._advance(list(group), Stack.build(list(group.values()), self.size))

    def _advance(self, indices: list[int], stack: Stack) -> None:
        """Until a run leaves the stack, the particles in its `place` are stale."""
        runs, walks = [self.runs[index] for index in indices], dict[int, RandomWalk]()
        draw_together(runs, stack, self.size)
        for row, run in enumerate(runs):
            try:
                walks[row] = _begin_stage(run)
            except Exception as error:
                self.errors[indices[row]] = error
        if not walks:
            return
        # The rows of those that have failed are filled by another's, and stay idle.
        sources = [row if row in walks else min(walks) for row in range(len(runs))]
        places = [runs[row].place for row in sources]
        method, (count, dimension) = runs[0].context.method, places[0].population.position.shape
        launch = partial(_stage, size=count, scheme=method.resampling, num_strata=method.num_strata)
        starts = [_Particles(place.population, place.evidence.ancestors) for place in places]
        after = jax.device_put(stacked(starts, self.size))
        requests = [(Packed.of(walks[row].leg), walks[row].orders(dimension)) for row in sources]
        is_active = np.isin(np.arange(self.size), list(walks))
        while is_active.any():
            given = jax.device_put((stacked(requests, self.size), is_active.copy()))
            before, (after, reports) = after, launch(after, given, stack)
            reports = jax.device_get(reports)
            for row in np.flatnonzero(is_active).tolist():
                run, walk, is_active[row] = runs[row], walks[row], False
                report = jax.tree.map(itemgetter(row), reports)
                try:
                    if (step := walk.read(report, run.place, run.place.evidence.ancestors)) is None:
                        run.end_stage(walk.advance(before.put(row, run.place)))
                        continue
                except Exception as error:
                    self.errors[indices[row]], run.place = error, before.put(row, run.place)
                    continue
                run.end_stage(step)
                if run.is_finished or len(run.stages) >= method.max_stages:
                    run.place = after.put(row, run.place)
                else:
                    walk = walks[row] = _begin_stage(run)
                    requests[row] = Packed.of(walk.leg), walk.orders(dimension)
                    is_active[row] = True


def _begin_stage(run: Run) -> RandomWalk:
    assert isinstance(run.route, PaperRoute)
    run.begin_stage()
    run.place, walk = run.route.prepare(run.place)
    return walk


@partial(jit_by_code, is_small=True)
def _stage(
    particles: _Particles, given: Any, stack: Stack, **options: Any
) -> tuple[_Particles, Report]:
    requests, is_active = given

    def stage(row: jax.Array) -> tuple[_Particles, Report]:
        start, (leg, orders) = jax.tree.map(lambda field: field[row], (particles, requests))
        selection = selected(start.population, start.ancestors, leg, **options)
        walked = walk_inline(selection, orders, stack.of(row), is_active[row])
        return _Particles(walked.population, selection.ancestors), walked.report

    return for_each_run(stage, len(is_active))
