"""Fitting a forward model's outputs, or a coarse one's error in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.emulation.emulator import Inputs, similarity
from smcdar_jax.emulation.fitting import frame_of
from smcdar_jax.emulation.gap_filling import GapFiller
from smcdar_jax.emulation.gaussian_process import Examples, fit_process
from smcdar_jax.emulation.outputs import MAX_CROSS_TERMS, OUTPUT_BLOCK, OutputBlock, OutputEmulator
from smcdar_jax.emulation.trend import quadratic_features
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.layout import width

_RANK, _WIDE_RANK = 64, 24  # principal components; each costs a pass over compressed outputs
_UNUSUAL = 3.0  # an example counts half if its outputs are this many spreads from the usual ones
_RESOLUTION = 0.003  # of those spreads, below which errors do no harm
_NEAREST = 100  # examples, whose standardised errors stand for those at new points


def capacity(num_inputs: int) -> int:
    """The most examples in a fit, which takes their number cubed."""
    return OUTPUT_BLOCK * min(5 + num_inputs // 3, 12)


class Territory:
    """Where an emulator will be used, in the coordinates that the model reads."""

    def __init__(self, coordinates: np.ndarray, inputs: Inputs, modes: Sequence[Cloud]) -> None:
        self.coordinates, dimension = coordinates, len(coordinates)
        bounded, angles = (np.flatnonzero(np.isin(coordinates, kind)) for kind in inputs[:2])
        self.inputs = Inputs(bounded, angles)
        clouds = [mode._replace(position=self.inputs_at(mode.position)) for mode in modes]
        self._frames = [frame_of(cloud, dimension) for cloud in clouds]
        self.frame = self._frames[0]
        self._edges = [
            np.quantile(np.linalg.norm(frame.whiten(cloud.position), axis=1), 0.99)
            for frame, cloud in zip(self._frames, clouds, strict=True)
        ]

    def inputs_at(self, position: np.ndarray) -> np.ndarray:
        return self.inputs.at(position[:, self.coordinates])

    def distance(self, position: np.ndarray) -> np.ndarray:
        """From the nearest mode's centre, where its edge is at 1."""
        inputs = self.inputs_at(position)
        pairs = zip(self._frames, self._edges, strict=True)
        return np.min(
            [np.linalg.norm(f.whiten(inputs), axis=1) / edge for f, edge in pairs], axis=0
        )


class Usual(NamedTuple):
    """How far the outputs of good runs differ, and so how much each example counts."""

    spread: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, good: np.ndarray, values: np.ndarray, distance: np.ndarray) -> "Usual":
        """Examples count less if they are far away, or their values are far from the `good`."""
        centre = np.median(good, axis=0)
        spread = np.quantile(abs(good - centre), 0.8, axis=0)
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num((values - centre) / spread, posinf=0, neginf=0).clip(-1e50, 1e50)
        oddness = (gaps**2).mean(axis=1) / _UNUSUAL**2
        return cls(spread, 1 / (1 + oddness + np.minimum(distance, 1e20) ** 2))


class Regression:
    """Of the columns of `values`, by one process. The most relevant examples come first."""

    def __init__(
        self,
        territory: Territory,
        position: np.ndarray,
        values: np.ndarray,
        usual: Usual,
        codec: Codec,
        tuning: np.ndarray | None,
    ) -> None:
        self.territory, self.codec, frame = territory, codec, territory.frame
        weights = usual.weights
        shares = weights**2 / (weights**2).sum()
        self.level = shares @ values
        centred = values - self.level
        spread = np.hypot.reduce(np.sqrt(shares)[:, None] * centred)  # squares could overflow
        if codec.basis is not None:  # codes share one unit
            spread = np.full(len(spread), spread.max())
        spread = np.where(spread > 1e-14 * abs(self.level), spread, np.inf)
        self.rank = _WIDE_RANK if codec.basis is not None else min(_RANK, len(spread))
        axes = np.linalg.svd(centred / spread * weights[:, None], full_matrices=False)[2]
        axes = np.pad(axes[: self.rank], ((0, max(self.rank - len(axes), 0)), (0, 0)))
        components = centred / spread @ axes.T
        self.loadings = axes * np.nan_to_num(spread, posinf=0)

        inputs = territory.inputs_at(position)
        self._centred, linear = inputs - frame.centre, self._features(inputs)
        free = 1 + len(frame.whitener)
        fine = _RESOLUTION * np.sqrt((usual.spread / spread) ** 2 @ axes.T**2)
        examples = Examples(
            self._centred, frame.spread, frame.whitener, linear, free, components, weights, fine
        )
        process = fit_process(examples, tuning)
        if process is None:
            raise np.linalg.LinAlgError
        self.process, self._closest = process, np.argsort(-weights, kind="stable")[:_NEAREST]
        self.level = self.level + process.constant @ self.loadings
        # What the components leave out is an error too.
        self._left_out = centred - components @ self.loadings
        self.errors = process.errors @ self.loadings + self._left_out  # leave-one-out

    def at(self, position: np.ndarray) -> np.ndarray:
        inputs, process = self.territory.inputs_at(position), self.process
        centred = inputs - self.territory.frame.centre
        near = similarity(centred @ process.projection, self._centred @ process.projection)
        components = near @ process.coefficients + self._features(inputs) @ process.trend
        return components @ self.loadings + self.level

    def likely_errors(self, position: np.ndarray) -> np.ndarray:
        """Errors such as there may be at these points: those of examples, to the scale there."""
        inputs, rows = self.territory.inputs_at(position), np.resize(self._closest, len(position))
        sds = self.process.uncertainty(inputs - self.territory.frame.centre, self._features(inputs))
        return sds[:, None] * self.process.scores[rows] @ self.loadings + self._left_out[rows]

    def emulator(self, is_logged: np.ndarray, coarse_level: int, gaps: GapFiller) -> OutputEmulator:
        territory, process, size = self.territory, self.process, width(self.codec.layout)
        room = capacity(len(territory.coordinates))

        def stacked(rows: np.ndarray) -> np.ndarray:
            padded = np.pad(rows, ((0, room - len(rows)), (0, 0)))
            return padded.reshape(-1, OUTPUT_BLOCK, rows.shape[1])

        return OutputEmulator(
            territory.coordinates,
            territory.inputs,
            territory.frame,
            process.projection,
            OutputBlock(stacked(self._centred @ process.projection), stacked(process.coefficients)),
            np.array(-(-len(self._centred) // OUTPUT_BLOCK)),
            process.trend,
            self.codec.expand(self.loadings),
            self.codec.decode(gaps.restored(self.level)),
            is_logged if self.codec.basis is None else np.zeros(size, bool),
            np.array(coarse_level),
        )

    def _features(self, inputs: np.ndarray) -> np.ndarray:
        return quadratic_features(self.territory.frame.whiten(inputs), MAX_CROSS_TERMS)
