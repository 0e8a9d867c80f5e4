"""Climbs from a list of starts, a few at a time, and the record of the optima that they reach."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.find import optima as judge
from smcdar_jax.auto.find.climbers import Climber, advance, wanted_by
from smcdar_jax.auto.find.optima import Optimum
from smcdar_jax.auto.find.residuals import residuals_at
from smcdar_jax.auto.find.slopes import GradientSlopes, slopes_of
from smcdar_jax.auto.find.start_list import StartList
from smcdar_jax.auto.find.surface import Extent
from smcdar_jax.auto.gradient_watch import NUM_POINTS, GradientWatch
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.circle import wrap
from smcdar_jax.core.host_threads import one_blas_thread

_LEAST_ROOM = 0.25  # of a usual climb, for a lone one to be started
_BEATEN = 1.0  # in log-likelihood
_MEASURED_DROP = 12.0  # below the best, to which an optimum's curvature is worth evaluations
_BESIDE = np.array([0.01, 1.0])  # an optimum, in its widths; the very top may be a kink

Starts = Iterator[np.ndarray | None]  # None says that there is no start for now
IsKnown = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of positions and log-likelihoods


@dataclass
class FindState:
    prior: Extent | None = None
    ground: float = -np.inf  # the height of the search's best draw
    starts: StartList = field(default_factory=StartList)
    optima: list[Optimum] = field(default_factory=list)  # the highest first
    has_surveyed: bool = False  # whether any climb started without regard to the proposal
    num_evaluations: int = 0  # in all climbs
    num_witnessing: int = 0  # in those that looked for witnesses
    num_fruitless: int = 0  # in those that followed up surprises, and found nothing

    @property
    def doubt(self) -> float:
        return judge.doubt(self.optima, self.ground)

    @property
    def is_settled(self) -> bool:
        return self.doubt <= judge.MAX_DOUBT

    @property
    def num_climbs(self) -> int:
        return sum(optimum.num_climbs for optimum in self.optima)

    def is_beaten_by(self, log_likelihood: float) -> bool:
        """An optimum of the posterior is a little below the likelihood's own."""
        return all(
            log_likelihood > each.log_likelihood + _BEATEN + len(each.position) / 2
            for each in self.optima
        )

    def wrap(self, seams: np.ndarray) -> None:
        self.starts.wrap(seams)
        self.optima = [each._replace(position=wrap(each.position, seams)) for each in self.optima]


class Finder:
    def __init__(self, runner: Runner, plan: Plan, state: FindState) -> None:
        self.runner, self.ledger, self.plan, self.state = runner, runner.ledger, plan, state
        self._choose_slopes()

    @property
    def is_beaten(self) -> bool:
        """Whether some evaluation is well above every optimum."""
        return self.state.is_beaten_by(self.ledger.account.best_log_likelihood)

    def climb(
        self, starts: Starts, width: int, most: float, is_over: Callable[[], bool] = bool
    ) -> None:
        """Keep `width` climbers going while there are starts, for at `most` so many evaluations.

        One stops early at an optimum that is on record, and counts as having reached it. Once the
        search `is_over`, only those go on that are above the best.
        """
        known, limit = [each.height for each in self.state.optima], self.ledger.num_full + most
        self._climb(starts, width, most, None, is_over)
        new = [each for each in self.state.optima if each.height not in known]
        if new and isinstance(self.slopes, GradientSlopes) and not self._is_gradient_sound(new):
            # The climbers may have stopped short, so they go on from there without it.
            ends, self.state.optima = [each.position for each in self.state.optima], []
            self._choose_slopes()
            self._climb(chain(ends, starts), width, limit - self.ledger.num_full, None)
        self.state.has_surveyed = bool(self.state.optima)

    def follow(self, starts: Starts, width: int, most: float, is_known: IsKnown) -> None:
        """The same, but they stop too where the posterior `is_known`.

        These starts lie beside the posterior, so a return there does not count.
        """
        self._climb(starts, width, most, is_known)

    def run(self, climbers: Sequence[Climber], most: float) -> None:
        """Let these go to their ends, or for `most` evaluations. They record no optimum."""
        before = self.ledger.num_full
        while True:
            climbers = [each for each in climbers if each.wanted is not None]
            size = sum(each.size for each in wanted_by(climbers))
            if not 0 < size <= most - (self.ledger.num_full - before):
                break
            with one_blas_thread():
                advance(self.surface, climbers)
        self.state.num_evaluations += self.ledger.num_full - before

    def _choose_slopes(self) -> None:
        assert self.state.prior is not None
        self.slopes = slopes_of(self.runner)
        self.surface = self.slopes.surface(self.runner, self.state.prior, self.plan.is_tight)

    def _is_gradient_sound(self, optima: list[Optimum]) -> bool:
        """Beside the highest few, along random ways that take nothing from the run's generator."""
        optima, surface = optima[:NUM_POINTS], self.surface
        shape = len(optima), len(_BESIDE), self.plan.dimension
        normals = np.random.default_rng(self.ledger.num_full).standard_normal(shape)
        steps = normals @ np.array([each.root(1.0, 1.0).T for each in optima])
        tops = surface.to_points(np.array([each.position for each in optima]))
        points, ahead = (
            surface.to_position(np.vstack(tops[:, None] + along[:, None] * steps))
            for along in (_BESIDE, _BESIDE + _BESIDE[0])
        )
        ways = (ahead - points) / _BESIDE[0]
        watch = GradientWatch(self.runner, self.plan)
        return watch.check_around(points, ways, min(each.log_likelihood for each in optima))

    def _climb(
        self,
        starts: Starts,
        width: int,
        most: float,
        is_known: IsKnown | None,
        is_over: Callable[[], bool] = bool,
    ) -> None:
        width = max(width, (self.plan.round_size or 0) // self.slopes.cost)
        usual = self.slopes.climb_cost
        climbers: list[Climber] = []
        limit = self.ledger.num_full + (most if self.plan.can_climb_within(most) else 0)
        while True:
            room = limit - self.ledger.num_full
            fits = max(room / usual - 1, room >= _LEAST_ROOM * usual)
            while len(climbers) < min(width, fits):
                start = next(starts, None)
                if start is None:
                    break
                self.state.starts.mark_used(start[None])
                climbers.append(self.new_climber(start))
            while climbers and sum(each.size for each in wanted_by(climbers)) > room:
                lowest = min(climbers, key=lambda each: each.heights[-1:])
                self._record(lowest)
                climbers.remove(lowest)
            if not climbers:
                return
            before = self.ledger.num_full
            with one_blas_thread():
                advance(self.surface, climbers)
                climbers = [each for each in climbers if self._goes_on(each, is_known)]
            self.state.num_evaluations += self.ledger.num_full - before
            if is_over():
                climbers = [
                    each for each in climbers if each.heights[-1] > self.state.optima[0].height
                ]

    def new_climber(self, start: np.ndarray) -> Climber:
        return self.slopes.climber(self.surface, self.surface.start_at(start), self.plan.is_tight)

    def _goes_on(self, climber: Climber, is_known: IsKnown | None) -> bool:
        if not climber.heights:
            return False
        optima, here = self.state.optima, climber.here
        index = judge.reached_by(optima, self.surface, here.points[0], here.heights[0])
        if index is not None:
            if is_known is None:
                optima[index] = optima[index]._replace(num_climbs=optima[index].num_climbs + 1)
            return False
        if is_known and is_known(self.surface.to_position(here.points), here.log_likelihood)[0]:
            return False
        if climber.wanted is None:
            self._record(climber)
        climber.height_to_beat = optima[0].height if optima else -np.inf
        return climber.wanted is not None

    def _record(self, climber: Climber) -> None:
        if not climber.heights:
            return
        optima, here = self.state.optima, climber.here
        top, value = self.surface.to_position(here.points)[0], float(here.log_likelihood[0])
        found = Optimum(top, climber.heights[-1], value, climber.curvature)
        if self._may_matter(found):
            found = found._replace(curvature=climber.final_curvature())
        forward = self.runner.forward
        if forward is not None and all(found.height > each.height for each in optima):
            found = found._replace(residuals=residuals_at(forward, top, here.outputs[0]))
        self.state.optima = judge.with_new(optima, self.surface, found)

    def _may_matter(self, found: Optimum) -> bool:
        """Whether its mass could come near that of the heaviest, and there is room to measure."""
        scale = self.surface.scale
        masses = [each.log_mass(scale) for each in (found, *self.state.optima[:8])]
        has_room = 2 * self.slopes.curvature_cost < self.plan.remaining + 1
        return has_room and masses[0] > max(masses) - _MEASURED_DROP
