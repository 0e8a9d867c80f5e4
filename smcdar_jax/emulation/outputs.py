"""An emulator of a forward model's outputs, and its value at a batch of points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.particles import Array
from smcdar_jax.emulation.emulator import Frame, Inputs, over_slots, similarity
from smcdar_jax.emulation.network import Network
from smcdar_jax.emulation.trend import quadratic_features

OUTPUT_BLOCK = 128  # training points
MAX_CROSS_TERMS = 300  # all of them up to 25 inputs
_LINEAR_REACH = 10.0  # in the data's sds; beyond it, a network learns the logarithm of a distance


class OutputBlock(NamedTuple):
    centres: np.ndarray
    coefficients: np.ndarray  # for each principal component


class OutputEmulator(NamedTuple):
    """One Gaussian process for all the principal components. Its shapes are fixed for a model."""

    coordinates: np.ndarray  # those of a position that the model reads
    inputs: Inputs  # of those
    frame: Frame
    projection: np.ndarray
    blocks: OutputBlock  # stacked
    num_blocks: np.ndarray
    trend: np.ndarray  # on `quadratic_features`
    loadings: np.ndarray  # from the components to the outputs
    level: np.ndarray
    is_logged: np.ndarray  # the outputs whose logarithm is what is emulated
    coarse_level: np.ndarray  # if not 0, it is of the difference from that coarse model
    network: Network | None = None  # if so, it gives the components in place of the process


def compressed(components: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(components, axis=1, keepdims=True) / _LINEAR_REACH + 1e-9
    return components * np.arcsinh(size) / size


def expanded(components: Any) -> Any:
    """The inverse."""
    xp, components = components.__array_namespace__(), components.astype(np.float64)
    size = xp.sqrt((components**2).sum(axis=1, keepdims=True) + 1e-18) / _LINEAR_REACH
    return components * xp.sinh(xp.minimum(size, 200.0)) / size


def combined(emulator: OutputEmulator, weights: np.ndarray) -> OutputEmulator:
    """An emulator of these combinations of the components, which is cheaper if they are few."""
    count = weights.shape[1]
    emulator = emulator._replace(level=np.zeros(count), is_logged=np.zeros(count, bool))
    if emulator.network is not None:
        return emulator._replace(loadings=weights)
    blocks = emulator.blocks._replace(coefficients=emulator.blocks.coefficients @ weights)
    return emulator._replace(blocks=blocks, trend=emulator.trend @ weights, loadings=np.eye(count))


def _process(
    blocks: OutputBlock, count: Array, projected: jax.Array, gradients: bool = True
) -> jax.Array:
    def add_block(total: jax.Array, _: jax.Array, block: OutputBlock) -> jax.Array:
        return total + similarity(projected, block.centres) @ block.coefficients

    start = jnp.zeros((len(projected), blocks.coefficients.shape[2]))
    return over_slots(add_block, start, blocks, count, gradients)


@jax.custom_jvp
def _narrow_process(blocks: OutputBlock, count: Array, projected: jax.Array) -> jax.Array:
    """For a few components, whose whole Jacobian one more matrix product gives."""
    return _process(blocks, count, projected, gradients=False)


@_narrow_process.defjvp
def _with_slopes(
    arguments: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    blocks, count, projected = arguments
    rank, width = blocks.coefficients.shape[2], 1 + projected.shape[1]

    def add_block(total: jax.Array, _: jax.Array, block: OutputBlock) -> jax.Array:
        centres = jnp.insert(block.centres, 0, 1.0, axis=1)
        moments = (centres[:, :, None] * block.coefficients[:, None]).reshape(len(centres), -1)
        return total + similarity(projected, block.centres) ** 3 @ moments

    sums = over_slots(add_block, jnp.zeros((len(projected), width * rank)), blocks, count, False)
    sums = sums.reshape(-1, width, rank)
    slopes = sums[:, 1:] - projected[:, :, None] * sums[:, :1]
    return _narrow_process(*arguments), (tangents[2][:, :, None] * slopes).sum(axis=1)


def predict_components(
    emulator: OutputEmulator, position: Array, is_narrow: bool = False
) -> jax.Array:
    inputs = emulator.inputs.at(jnp.asarray(position)[:, emulator.coordinates])
    if emulator.network is not None:
        return expanded(emulator.network.outputs(emulator.frame.features(inputs)))
    projected = (inputs - emulator.frame.centre[None]) @ emulator.projection
    trend = quadratic_features(emulator.frame.whiten(inputs), MAX_CROSS_TERMS) @ emulator.trend
    process = _narrow_process if is_narrow else _process
    return trend + process(emulator.blocks, emulator.num_blocks, projected)


def predict_outputs(emulator: OutputEmulator, position: Array, coarse: Array | None) -> jax.Array:
    components = predict_components(emulator, position)
    values, is_logged = components @ emulator.loadings + emulator.level[None], emulator.is_logged
    if coarse is not None:
        values += jnp.where(is_logged[None], jnp.log(coarse), coarse)
    return jax.lax.cond(
        jnp.any(is_logged),
        lambda: jnp.where(is_logged[None], jnp.exp(values), values),
        lambda: values,
    )
