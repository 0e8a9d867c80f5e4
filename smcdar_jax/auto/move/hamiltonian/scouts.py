"""A few chains that temper from the prior, and bring back a frame for the particles.

They owe nothing to the sample or the evidence, so they may hurry, adapt and copy each other.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.special import log_softmax

from smcdar_jax.auto.move.hamiltonian.frame import Centring, Frame
from smcdar_jax.auto.move.hamiltonian.gaussian import MOST_AXES, Gaussian, fit_gaussian
from smcdar_jax.auto.move.hamiltonian.leapfrog import Landscape, View
from smcdar_jax.auto.move.hamiltonian.paths import Paths, Sloped
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.circle import better_seams
from smcdar_jax.core.drift import has_drifted
from smcdar_jax.core.particles import Population, Powers, concatenated, take

_WARMING = 2.0  # the ratio between temperatures, with one path at each
_WINDOW = 6  # paths that a fit is made from, while the temperature rises
_LEAST_DRAWS, _PER_DIMENSION = 512, 3  # of each mode, for the last fit
_HELD_OUT = 4  # one chain or one path in so many
_APART = (
    20.0  # with the dimension added: a squared distance, or a gap in log density, that is large
)
_MOST_MODES = 8
_HOPELESS = 5.0  # an error in energy
_FLATTENING = 0.5  # of the modes' masses, which are rough


class OutOfRoom(Exception):
    """The budget has too little left for the scouts to go on."""


class Report(NamedTuple):
    frame: Frame
    num_left_out: int  # modes


class Scouts:
    def __init__(self, paths: Paths, plan: Plan) -> None:
        self.paths, self.context, self.plan = paths, paths.context, plan
        self.size, dimension, rank = plan.num_scouts, plan.dimension, min(plan.dimension, MOST_AXES)
        unit = Gaussian(
            np.zeros(dimension), np.ones(dimension), np.zeros((dimension, rank)), np.ones(rank)
        )
        self.frame = Frame(Centring.none(dimension), np.zeros(1), [unit])
        self.modes = np.zeros(self.size, int)  # of each chain
        self.shares = np.ones(self.size)  # of the step size, so that one in a narrow place can move
        self.history: list[Sloped] = []  # after each of the latest paths

    def survey(self, draws: Population, optima: Population | None) -> Report:
        """From the better of the search's draws. Up to a quarter then go to these optima."""
        values = np.asarray(draws.log_likelihood)
        best = np.argsort(-values)[: min(4 * self.size, np.isfinite(values).sum())]
        first = self.paths.evaluated(take(draws, np.resize(np.sort(best), self.size)))
        rows = np.flatnonzero(np.isfinite(first.particles.log_likelihood))  # an adjoint may fail
        self.history = [first.rows(np.resize(rows, self.size))]
        spread = values[best[0]] - np.median(values[best])
        self.temperature = 1 / max(spread / self.plan.dimension**0.5, 1.0)
        while self.temperature < 1:
            self._refit(_WINDOW)
            self._walk(1)
            self._replace_stragglers()
            self.temperature = min(_WARMING * self.temperature, 1.0)
        if optima is not None:
            self._send_to(optima)
        self._settle()
        num_left_out = self._regroup()
        wanted = max(_LEAST_DRAWS, _PER_DIMENSION * self.plan.dimension) * len(self.frame.modes)
        while len(self.history) * self.size < wanted:
            self._walk(min(max(len(self.history), 2), -(-wanted // self.size) - len(self.history)))
            self._refit(len(self.history))
        return Report(self.frame, num_left_out)

    def _settle(self) -> None:
        """In ever longer runs of paths, until one leaves the chains no higher or lower."""
        count, done = _WINDOW // 2, 0
        self._refit(_WINDOW)
        while done < self.context.method.max_cycles:
            self.history = self.history[-1:]
            self._walk(count)
            self._refit(count)
            before, after = (self._view([each]).heights[:, None] for each in self.history[::count])
            if not has_drifted(before, after, np.arange(self.size)):
                break
            self._replace_stragglers()
            count, done = 2 * count, done + count
        self.history = self.history[1:]

    def _walk(self, count: int) -> None:
        landscape = self._landscape()
        for _ in range(count):
            if self.plan.room_to_move < self.plan.bridge_cost:
                raise OutOfRoom
            outcome = self.paths.step(landscape, self.history[-1], self.shares)
            self.history.append(outcome.ends)
            factor = np.where(outcome.error > _HOPELESS, 0.3, 2.0)
            self.shares = np.minimum(factor * self.shares, 1.0)

    def _replace_stragglers(self) -> None:
        """Only those far below the median, so that a few in a better mode stay there."""
        heights, rows = self._view(self.history[-1:]).heights, np.arange(self.size)
        is_low = ~(heights > np.median(heights) - self.plan.dimension - _APART)
        if not is_low.all():
            rows[is_low] = self.context.generator.choice(rows[~is_low], is_low.sum())
        self.history = [each.rows(rows) for each in self.history]

    def _send_to(self, optima: Population) -> None:
        given = self.paths.evaluated(take(optima, slice(self.size // 4)))
        given = given.rows(np.isfinite(given.particles.log_likelihood))
        self.history.append(concatenated(given, self.history[-1]).rows(slice(self.size)))

    def _regroup(self) -> int:
        """Share the chains among the modes that may matter. Returns how many more there were."""
        seen = jax.tree.map(self._by_chain, self._view(self.history))
        centres, dimension = seen.points.mean(axis=0), self.plan.dimension
        within = [np.vstack(each - each.mean(axis=0)) for each in (seen.points, seen.slopes)]
        shape = self._fit(within[0], within[1], self.size)
        # A Newton step from each chain's mean brings those in one mode's tails together.
        tops = shape.whitened(centres) + shape.stretched(shape.scale * seen.slopes.mean(axis=0), 1)
        is_near = (
            np.minimum(*(cdist(at, at) for at in (tops, shape.whitened(centres)))) ** 2
            < 2 * dimension + _APART
        )
        count, groups = connected_components(is_near)
        if count == 1:
            return 0
        heights = np.array([seen.heights[:, groups == each].mean() for each in range(count)])
        kept = np.argsort(-heights)[: np.sum(heights > heights.max() - dimension - _APART)]
        self.modes = np.arange(self.size) % min(len(kept), _MOST_MODES)
        rows = [
            self.context.generator.choice(np.flatnonzero(groups == kept[k])) for k in self.modes
        ]
        self.history = [each.rows(rows) for each in self.history]
        modes = [shape._replace(mean=centres[row]) for row in rows[: self.modes.max() + 1]]
        self.frame = self.frame._replace(log_weights=np.zeros(len(modes)), modes=modes)
        self._walk(2)
        self.history = self.history[-1:]
        return len(kept) - len(modes)

    def _refit(self, window: int) -> None:
        """To the latest paths' ends, as the present temperature sees them."""
        self.history = self.history[-window - 1 :]
        self._move_seams()
        latest = self.history[-window:]
        if self.paths.hierarchy is not None:
            position = np.vstack([each.particles.position for each in latest])
            centring = Centring.fitted(position, self._view(latest).data_slopes)
            self.frame = self.frame._replace(centring=centring)
        seen, labels = self._view(latest), np.tile(self.modes, len(latest))
        groups = [labels == each for each in np.unique(self.modes)]
        modes = [
            self._fit(seen.points[at], seen.slopes[at], at.sum() // len(latest)) for at in groups
        ]
        masses = [
            seen.heights[at].mean() + m.log_volume for at, m in zip(groups, modes, strict=True)
        ]
        self.frame = Frame(self.frame.centring, log_softmax(_FLATTENING * np.array(masses)), modes)

    @staticmethod
    def _fit(points: np.ndarray, slopes: np.ndarray, num_chains: int) -> Gaussian:
        return fit_gaussian(points, slopes, np.arange(len(points)) % num_chains % _HELD_OUT == 0)

    def _landscape(self) -> Landscape:
        return self.paths.landscape(self.frame, Powers(0.0, 0.0, self.temperature))

    def _view(self, history: list[Sloped]) -> View:
        return self.paths.view(self._landscape(), history)

    def _by_chain(self, column: np.ndarray) -> np.ndarray:
        return column.reshape(-1, self.size, *column.shape[1:])

    def _move_seams(self) -> None:
        seams = self.context.base.seams
        if seams is not None:
            position = np.vstack([each.particles.position for each in self.history])
            seams = better_seams(position, seams)
            self.context.move_seams(seams)
            self.history = [Sloped(each.wrapped(seams), slopes) for each, slopes in self.history]
