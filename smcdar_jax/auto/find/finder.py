"""Climbs from a list of starts, a few at a time, and the record of the optima that they reach."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.find import optima as judge
from smcdar_jax.auto.find.climbers import Climber, advance, wanted_by
from smcdar_jax.auto.find.gauss_newton import GaussNewton
from smcdar_jax.auto.find.leads import Leads
from smcdar_jax.auto.find.optima import Optimum
from smcdar_jax.auto.find.quasi_newton import QuasiNewton
from smcdar_jax.auto.find.surface import Extent, Surface
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.circle import wrap
from smcdar_jax.core.host_threads import one_blas_thread

_OUTPUT_STEPS, _SCALAR_STEPS = 16, 30  # rounds of slopes in a usual climb
_LEAST_ROOM = 0.3  # of a usual climb, for a lone one to be started
_BEATEN = 1.0  # in log-likelihood
_MEASURED_DEPTH = 12.0  # below the best, to which an optimum's curvature is worth evaluations

IsKnown = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of positions and log-likelihoods


@dataclass
class FindState:
    prior: Extent | None = None
    ground: float = -np.inf  # the height of the search's best draw
    leads: Leads = field(default_factory=Leads)
    optima: list[Optimum] = field(default_factory=list)  # the highest first
    was_cut_short: bool = False  # whether a forward model's climbs ended before they had settled

    @property
    def is_settled(self) -> bool:
        return judge.doubt(self.optima, self.ground) <= judge.MAX_DOUBT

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
        self.leads.wrap(seams)
        self.optima = [each._replace(position=wrap(each.position, seams)) for each in self.optima]


class Finder:
    def __init__(self, runner: ChainRunner, plan: Plan, state: FindState) -> None:
        assert state.prior is not None
        self.runner, self.ledger, self.plan, self.state = runner, runner.ledger, plan, state
        self.surface = Surface(runner, state.prior, keeps_nudges=plan.is_tight)

    @property
    def round_cost(self) -> int:
        """Evaluations for one point and its slopes."""
        forward = self.runner.forward
        return 1 + (self.runner.space.dimension if forward is None else len(forward.inputs))

    @property
    def usual_cost(self) -> int:
        return self.round_cost * (_SCALAR_STEPS if self.runner.forward is None else _OUTPUT_STEPS)

    def climb(
        self, starts: Iterator[np.ndarray], width: int, most: float, is_known: IsKnown | None = None
    ) -> None:
        """Keep `width` climbers going while there are starts, for at `most` so many evaluations.

        One stops early at an optimum that is on record, or where the posterior `is_known`.
        """
        width = max(width, (self.plan.round_size or 0) // self.round_cost)
        climbers: list[Climber] = []
        limit = self.ledger.num_full + (most if self.plan.can_climb else 0)
        while True:
            room = limit - self.ledger.num_full
            fits = max(room / self.usual_cost - 1, room >= _LEAST_ROOM * self.usual_cost)
            while len(climbers) < min(width, fits):
                if (start := next(starts, None)) is None:
                    break
                self.state.leads.mark_followed(start[None])
                climbers.append(self.new_climber(start))
            while climbers and sum(each.size for each in wanted_by(climbers)) > room:
                self._record(lowest := min(climbers, key=lambda each: each.heights[-1:]))
                climbers.remove(lowest)
            if not climbers:
                return
            with one_blas_thread():
                advance(self.surface, climbers)
                climbers = [each for each in climbers if self._goes_on(each, is_known)]

    def new_climber(self, start: np.ndarray) -> Climber:
        forward, point = self.runner.forward, self.surface.to_points(start)
        if forward is None:
            return QuasiNewton(self.surface, point, self.plan.is_tight)
        return GaussNewton(self.surface, point, self.plan.is_tight, forward.inputs)

    def _goes_on(self, climber: Climber, is_known: IsKnown | None) -> bool:
        if not climber.heights:
            return False
        optima, here = self.state.optima, climber.here
        index = judge.reached_by(optima, self.surface, here.points[0], here.heights[0])
        if index is not None:
            # A lead comes from beside the posterior, so its return there shows nothing.
            count = optima[index].num_climbs + (is_known is None)
            optima[index] = optima[index]._replace(num_climbs=count)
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
        self.state.optima = judge.with_new(optima, self.surface, found)

    def _may_matter(self, found: Optimum) -> bool:
        """Whether its mass could come near that of the heaviest, and there is room to measure."""
        scale = self.surface.scale
        masses = [each.height + each.log_volume(scale) for each in (found, *self.state.optima[:8])]
        has_room = self.runner.forward is not None or self.plan.spare > 2 * self.round_cost**2
        return has_room and masses[0] > max(masses) - _MEASURED_DEPTH
