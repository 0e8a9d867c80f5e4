"""One region's regression: a quadratic, a Gaussian process or a network, as the errors ask."""

from typing import NamedTuple

import jax
import numpy as np

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.emulation.emulator import NO_WARP, Emulator, Frame, Quadratic, Region, Warp
from smcdar_jax.emulation.gaussian_process import Examples, ProcessFit, fit_process
from smcdar_jax.emulation.network import HALVING_DROP, MAX_EXAMPLES, Network, fit_network
from smcdar_jax.emulation.ridge import bounded_loss
from smcdar_jax.emulation.trend import fit_trend, is_within, wanted_examples
from smcdar_jax.emulation.walls import fit_wall

# Drops, in log density below the level that matters.
SHALLOW = 5.0  # a point here is as good as inside
DEEP = 15.0  # to predict that a point here is shallow is a disappointment
_HOPELESS = 100.0  # on its own scale, the value says nothing of the shape further up
_BOTTOMLESS = 1e9  # nor does it on any scale: it stands for -inf

PROCESS_SIZE = 1150  # examples; a fit takes their number cubed
_NETWORK_SIZE = 1500  # shallow examples, from which a network does as well as a process
_RUNNERS_UP = 12  # evaluations from which the best one may stand out


class TrainingSet(NamedTuple):
    """Evaluated points, the most relevant first. Values are in the units of a log density."""

    position: np.ndarray
    values: np.ndarray
    components: np.ndarray  # of the surrogate, in the same units
    drop: np.ndarray  # how far below the level that matters; 0 above it


class RegionFit(NamedTuple):
    region: Region
    rows: np.ndarray  # those that it has errors for
    errors: np.ndarray
    scores: np.ndarray  # the errors over their expected sizes, but for a common factor
    process: ProcessFit | None = None
    network: Network | None = None


class Ladder:
    """Fits the quadratic at once, since the higher rungs build on it."""

    def __init__(
        self,
        cloud: Cloud,
        frame: Frame,
        inputs: np.ndarray,
        examples: TrainingSet,
        tolerance: float,
        margin: float,
    ) -> None:
        """Predictions fall away at `margin` times the squared distance of any good example."""
        self.frame, self.inputs, self.whitened = frame, inputs, frame.whiten(inputs)
        self.tolerance = tolerance
        _, self.values, self.components, self.drop = examples
        self.dimension, self.weights = len(frame.whitener), drop_weights(self.drop)
        reach = margin * np.quantile((frame.whiten(cloud.position) ** 2).sum(axis=1), 0.999)
        distance = (self.whitened**2).sum(axis=1)
        self.is_near = distance <= reach
        # Far from any good example a regression can rise again, and chains would find that.
        reach = max(reach, margin * distance[self.drop < SHALLOW].max(initial=0))

        rows = np.flatnonzero(self.drop < _HOPELESS)[
            : max(PROCESS_SIZE, wanted_examples(self.dimension))
        ]
        self.design, ridge = fit_trend(
            self.whitened[rows],
            self.components[rows],
            self.values[rows],
            self.weights[rows],
            tolerance,
        )
        rows, self.scale = rows[self.design.rows], ridge.coefficients[0]
        component_weights, trend = self._split(ridge.coefficients, ridge.intercept)
        # The correction is a guess outside the cloud, so it must not make a peak of its own.
        scale = max(component_weights.mean(), 0.0)
        corrections = self.values[rows] - scale * self.design.columns[:, 0]
        middle, upper = np.quantile(
            corrections, [0.5, 0.9], weights=self.weights[rows], method="inverted_cdf"
        )
        region = Region(
            frame=frame,
            component_weights=component_weights,
            trend=trend,
            projection=np.zeros((inputs.shape[1],) * 2),
            warp=NO_WARP,
            ceiling=_ceiling(self.values[rows]),
            surrogate_scale=np.array(scale),
            correction_ceiling=upper + 3 * (upper - middle) if scale else np.array(np.inf),
            wall=Quadratic.flat(0.0, self.dimension),
            reach=np.array(np.inf if component_weights.any() else reach),
        )
        self.quadratic = RegionFit(region, rows, ridge.errors, ridge.errors * self.weights[rows])

    def best_fit(
        self, tuning: np.ndarray | None, room: int, previous: Emulator | None
    ) -> RegionFit:
        """The best fit. `room` bounds a process's examples, and a network needs `previous`."""
        best = self.quadratic
        if is_within(self.tolerance, best.errors, self.weights[best.rows]):
            return self._with_veto(best)
        if previous is not None and np.count_nonzero(self.drop < SHALLOW) > _NETWORK_SIZE:
            held_out = best.rows[7::8]
            fit = self._network(held_out, previous)
            if self._beats_quadratic(fit, held_out):
                return fit
        if min(room, len(best.rows)) > 3 * (self.dimension + 1):
            process = self._process(tuning, room)
            if process is not None and self._beats_quadratic(process, best.rows):
                best = process
        return self._with_veto(best)

    def _beats_quadratic(self, fit: RegionFit, rows: np.ndarray) -> bool:
        rows = np.intersect1d(rows, fit.rows)

        def loss(fit: RegionFit) -> float:
            errors = np.zeros(len(self.values))
            errors[fit.rows] = fit.errors
            return bounded_loss(errors[rows], self.weights[rows] ** 2)

        return loss(fit) < loss(self.quadratic)

    def _process(self, tuning: np.ndarray | None, room: int) -> RegionFit | None:
        quadratic, design, warp = self.quadratic, self.design, NO_WARP
        rows, linear = quadratic.rows[:room], design.columns[:room]
        weights = self.weights[rows]
        is_cliff = self.is_near & (self.drop >= _HOPELESS) & (self.drop < _BOTTOMLESS)
        if quadratic.region.component_weights.any():
            # The surrogate's share comes off first. Where it fails, it does so at random.
            values = self.values[rows] - self.scale * linear[:, 0]
            weights = weights / np.hypot(
                1, quadratic.errors[:room] / (10 * np.median(abs(quadratic.errors)) + 1)
            )
        elif is_cliff.any():
            rows = np.flatnonzero(self.drop < _BOTTOMLESS)[:room]
            linear, top = design.without_surrogate(self.whitened[rows]), self.values[rows].max()
            warp = Warp(top, np.array(DEEP))
            values = warp.compress(self.values[rows])
            weights = drop_weights(np.minimum(self.drop[rows], DEEP))
        else:
            values = self.values[rows]
        frame, centred = self.frame, self.inputs[rows] - self.frame.centre
        process = fit_process(
            Examples(
                centred, frame.spread, frame.whitener, linear, design.num_free, values, weights
            ),
            tuning,
        )
        if process is None:
            return None
        coefficients = np.append(process.trend[0] + self.scale, process.trend[1:])
        component_weights, trend = self._split(coefficients, process.constant)
        region = quadratic.region._replace(
            component_weights=component_weights,
            trend=trend,
            projection=process.projection,
            warp=warp,
        )
        errors = warp.expand(values) - warp.expand(values - process.errors)
        return RegionFit(region, rows, errors, process.scores, process)

    def _network(self, held_out: np.ndarray, previous: Emulator) -> RegionFit:
        """A network in place of the quadratic. It learns walls too, as steep slopes."""
        region = self.quadratic.region
        with np.errstate(invalid="ignore"):
            offset = (
                np.where(region.component_weights == 0, 0.0, self.components)
                @ region.component_weights
            )
        rows = np.setdiff1d(np.flatnonzero(np.isfinite(offset)), held_out)
        rows = np.append(rows[: MAX_EXAMPLES - len(held_out)], held_out)
        drop, is_shallow = self.drop[rows], self.drop[rows] < SHALLOW
        # Of a deep point it need only learn that it is deep.
        softened = np.minimum(SHALLOW * np.log1p(drop / SHALLOW), 2 * DEEP)
        surface = np.full(len(rows), np.quantile(self.values[rows][is_shallow], 0.01))
        surface[drop < _HOPELESS] = self.values[rows][drop < _HOPELESS] + drop[drop < _HOPELESS]
        target = surface - softened - offset[rows]
        level = np.median(target[is_shallow])

        features, start = self.frame.features(self.inputs[rows]), None
        if previous.has_network:
            frame = jax.tree.map(lambda field: field[0], previous.regions.frame)
            some = np.flatnonzero(is_shallow)[:PROCESS_SIZE]
            start = previous.network.reframed(
                frame.features(self.inputs[rows[some]]), features[some]
            )
        target = np.clip(target - level, -_HOPELESS, _HOPELESS)
        network, errors = fit_network(features, target, softened, len(held_out), start)
        region = region._replace(trend=Quadratic.flat(level, self.dimension))
        return RegionFit(region, rows, errors, errors * self.weights[rows], network=network)

    def _with_veto(self, fit: RegionFit) -> RegionFit:
        """Learn where the regression promises what the likelihood does not deliver."""
        unsound = (self.drop >= _HOPELESS) & ~self._is_ruled_out(fit.region)
        drop = self.drop[fit.rows]
        unsound[fit.rows] = (drop > DEEP) & (drop + fit.errors < SHALLOW)
        shown = np.flatnonzero(self.is_near & (unsound | (self.drop < DEEP)))[:PROCESS_SIZE]
        wall = fit_wall(self.whitened[shown], ~unsound[shown])
        return fit._replace(region=fit.region._replace(wall=wall))

    def _is_ruled_out(self, region: Region) -> np.ndarray:
        """Where the surrogate needs no veto, which could take a small mode along with the rest."""
        if not region.component_weights.any():
            return np.zeros(len(self.drop), bool)
        with np.errstate(all="ignore"):
            values = self.components @ region.component_weights + region.trend.at(self.whitened)
        return np.isfinite(values) & (values < self.values[self.drop < DEEP].min(initial=np.inf))

    def _split(self, coefficients: np.ndarray, constant: float) -> tuple[np.ndarray, Quadratic]:
        return self.design.split(coefficients, constant, self.dimension, self.components.shape[1])


def drop_weights(drop: np.ndarray) -> np.ndarray:
    return 1 / (1 + (np.minimum(drop, _BOTTOMLESS) / HALVING_DROP) ** 2)


def _ceiling(values: np.ndarray) -> np.ndarray:
    """How high a prediction may go: further above the best value, the more that stands out."""
    best = np.sort(values)[-_RUNNERS_UP:]
    return best[-1] + 2 * (best[-1] - best[0])
