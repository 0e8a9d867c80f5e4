"""Advancing several runs of one model by a stage in each launch, for as long as they are alike."""

from collections.abc import Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import Array, Population
from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels.selection import selected
from smcdar_jax.kernels.stage import Place
from smcdar_jax.paper.random_walk import RandomWalk
from smcdar_jax.paper.route import PaperRoute
from smcdar_jax.paper.walks import Functions, Report, walk_inline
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
        self._groups: dict[Any, dict[int, RandomWalk]] = {}  # by what they would compile to
        for index, run in runs.items():
            try:
                walk = _begin_stage(run)
                if walk.stays_on_device:
                    leaves, structure = jax.tree.flatten(walk.functions)
                    kind = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
                    self._groups.setdefault(kind, {})[index] = walk
                else:
                    run.end_stage(walk.advance(run.place))
            except Exception as error:
                self.errors[index] = error

    def advance(self) -> None:
        for walks in self._groups.values():
            self._advance(walks)

    def _advance(self, walks: dict[int, RandomWalk]) -> None:
        """Until a run leaves the stack, the particles in its `place` are stale."""
        indices, runs = list(walks), [self.runs[index] for index in walks]
        method, (count, dimension) = (
            runs[0].context.method,
            runs[0].place.population.position.shape,
        )
        functions, own = self._stacked_functions([walk.functions for walk in walks.values()])
        launch = partial(
            _stage, own=own, size=count, scheme=method.resampling, num_strata=method.num_strata
        )
        starts = (_Particles(run.place.population, run.place.evidence.ancestors) for run in runs)
        after = jax.device_put(jax.tree.map(self._stacked, *starts))
        requests = [(Packed.of(walk.leg), walk.orders(dimension)) for walk in walks.values()]
        is_active = np.arange(self.size) < len(runs)
        while is_active.any():
            given = jax.device_put((jax.tree.map(self._stacked, *requests), is_active.copy()))
            before, (after, reports) = after, launch(after, given, functions)
            reports = jax.device_get(reports)
            for row in np.flatnonzero(is_active).tolist():
                run, walk, is_active[row] = runs[row], walks[indices[row]], False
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
                    walk = walks[indices[row]] = _begin_stage(run)
                    requests[row] = Packed.of(walk.leg), walk.orders(dimension)
                    is_active[row] = True

    def _stacked(self, *fields: Any) -> np.ndarray:
        return np.stack([*fields, *fields[:1] * (self.size - len(fields))])

    def _stacked_functions(self, each: list[Any]) -> tuple[Functions, tuple[bool, ...]]:
        """With a row for each run in the arrays that they do not share; and which those are."""
        columns = list(zip(*map(jax.tree.leaves, each), strict=True))
        own = tuple(any(leaf is not column[0] for leaf in column) for column in columns)
        leaves = [
            self._stacked(*c) if is_own else c[0] for c, is_own in zip(columns, own, strict=True)
        ]
        return jax.device_put(jax.tree.unflatten(jax.tree.structure(each[0]), leaves)), own


def _begin_stage(run: Run) -> RandomWalk:
    assert isinstance(run.route, PaperRoute)
    run.begin_stage()
    run.place, walk = run.route.prepare(run.place)
    return walk


@partial(jit_by_code, is_small=True)
def _stage(
    particles: _Particles,
    given: Any,
    functions: Functions,
    *,
    own: tuple[bool, ...],
    **options: Any,
) -> tuple[_Particles, Report]:
    """`own` marks the functions' arrays that have a row for each run."""
    (requests, is_active), (leaves, structure) = given, jax.tree.flatten(functions)

    def stage(row: jax.Array) -> tuple[_Particles, Report]:
        start, (leg, orders) = jax.tree.map(lambda field: field[row], (particles, requests))
        arrays = [leaf[row] if is_own else leaf for leaf, is_own in zip(leaves, own, strict=True)]
        selection = selected(start.population, start.ancestors, leg, **options)
        walked = walk_inline(
            selection, orders, jax.tree.unflatten(structure, arrays), is_active[row]
        )
        return _Particles(walked.population, selection.ancestors), walked.report

    rows = jnp.arange(len(is_active))
    # One run fills a core, and in a vectorised loop each would wait for the slowest.
    return jax.lax.map(stage, rows) if platform() == "cpu" else jax.vmap(stage)(rows)
