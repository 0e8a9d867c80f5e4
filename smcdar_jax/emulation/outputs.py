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


def predict_outputs(emulator: OutputEmulator, position: Array, coarse: Array | None) -> jax.Array:
    inputs = emulator.inputs.at(jnp.asarray(position)[:, emulator.coordinates])
    if emulator.network is not None:
        components = expanded(emulator.network.outputs(emulator.frame.features(inputs)))
        return components @ emulator.loadings + emulator.level[None]
    projected = (inputs - emulator.frame.centre[None]) @ emulator.projection

    def add_block(total: jax.Array, _: jax.Array, block: OutputBlock) -> jax.Array:
        return total + similarity(projected, block.centres) @ block.coefficients

    trend = quadratic_features(emulator.frame.whiten(inputs), MAX_CROSS_TERMS) @ emulator.trend
    components = over_slots(add_block, trend, emulator.blocks, emulator.num_blocks, gradients=True)
    values, is_logged = components @ emulator.loadings + emulator.level[None], emulator.is_logged
    if coarse is not None:
        values += jnp.where(is_logged[None], jnp.log(coarse), coarse)
    return jax.lax.cond(
        jnp.any(is_logged),
        lambda: jnp.where(is_logged[None], jnp.exp(values), values),
        lambda: values,
    )
