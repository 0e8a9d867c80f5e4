"""A network for a forward model's outputs, for when a process cannot hold all the runs.

Along a thin, bent ridge the log-likelihood is a cliff on every side, and yet the outputs are gentle
functions of a few combinations of the parameters. A network finds those combinations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.emulation.emulator import Frame
from smcdar_jax.emulation.network import MAX_EXAMPLES, Layer, Network, trained
from smcdar_jax.emulation.output_fitting import Territory
from smcdar_jax.emulation.outputs import OutputBlock, OutputEmulator, compressed, expanded
from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.layout import width

_RANK = 24  # principal components
_SMOOTH_ERROR = 0.3  # in the data's sds: the loss is quadratic below this, and linear above
_FAR = 8.0  # the same, from the usual outputs, at which a run counts half
_RARITY = (0.7, 2.0)  # bounds on the distance by whose square a run counts; the draws end at 1
_STEPS, _LEARNING_RATE = (5000, 8000), 0.006  # between those, a step for each run


class OutputFrame(NamedTuple):
    """The codes that fit the data, and for each the change that costs half a unit of misfit."""

    level: np.ndarray
    scale: np.ndarray  # inf where the misfit does not read it


class NetworkRegression:
    """Of the codes of runs."""

    def __init__(
        self,
        territory: Territory,
        position: np.ndarray,
        codes: np.ndarray,
        frame: OutputFrame,
        earlier: OutputEmulator | None,
    ) -> None:
        self.territory = territory
        whitened = np.clip((codes - frame.level) / frame.scale, -1e100, 1e100)
        weights = 1 / (1 + np.linalg.norm(whitened, axis=1) / _FAR)
        axes = np.linalg.svd(whitened * weights[:, None] ** 2, full_matrices=False)[2][:_RANK]
        axes = np.pad(axes, ((0, _RANK - len(axes)), (0, 0)))
        self.axes, self.loadings = axes, axes * np.nan_to_num(frame.scale, posinf=0)
        targets, inputs = compressed(whitened @ axes.T), territory.inputs_at(position)
        features = territory.frame.features(inputs)
        start = Network.initial(features.shape[1], _RANK)
        if earlier is not None and earlier.network is not None:
            start = _reframed(earlier.network, earlier.frame, inputs, features, targets, weights)
        steps = int(np.clip(len(codes), *_STEPS))
        # A thin arm has few runs, and would be drowned by the crowded centre.
        rarity = np.clip(territory.distance(position), *_RARITY) ** 2
        table = np.column_stack([features, targets, weights * rarity])
        self.network = trained(start, _loss, table, len(codes), steps, _LEARNING_RATE)

    def at(self, position: np.ndarray) -> np.ndarray:
        """The codes, less the frame's level."""
        features = self.territory.frame.features(self.territory.inputs_at(position))
        return expanded(self.network.outputs(features)) @ self.loadings

    def emulator(self, codec: Codec, level: np.ndarray) -> OutputEmulator:
        """`level` is the frame's, with any codes that are held."""
        territory, nothing = self.territory, np.zeros(0)
        whitener, size = territory.frame.whitener, len(territory.frame.centre)
        return OutputEmulator(
            territory.coordinates,
            territory.inputs,
            territory.frame,
            np.pad(whitener / len(whitener), (0, size - len(whitener))),
            OutputBlock(nothing, nothing),
            np.array(0),
            nothing,
            codec.expand(self.loadings),
            codec.decode(level),
            np.zeros(width(codec.layout), bool),
            np.array(0),
            self.network,
        )


def _reframed(
    network: Network,
    frame: Frame,
    inputs: np.ndarray,
    features: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
) -> Network:
    """Its hidden layers, between the new features and the new components."""
    rows = np.argsort(-weights)[: MAX_EXAMPLES // 8]
    network = network.reframed(frame.features(inputs[rows]), features[rows])
    hidden = np.insert(network.hidden(features[rows]), 0, 1.0, axis=1) * weights[rows, None]
    solved = np.linalg.lstsq(hidden, targets[rows] * weights[rows, None], rcond=1e-3)[0]
    return network._replace(
        last=Layer(*(part.astype(np.float32) for part in (solved[1:], solved[0])))
    )


def _loss(network: Network, rows: jax.Array) -> jax.Array:
    errors = network.outputs(rows[:, : -_RANK - 1]) - rows[:, -_RANK - 1 : -1]
    return jnp.mean(rows[:, -1] * jnp.sqrt((errors**2).sum(axis=1) + _SMOOTH_ERROR**2))
