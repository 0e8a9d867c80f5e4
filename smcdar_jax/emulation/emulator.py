"""What an emulator is made of, and its value at a batch of points."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.box import to_box
from smcdar_jax.core.particles import Array
from smcdar_jax.core.shear import Shear
from smcdar_jax.emulation.network import Network

Carry = TypeVar("Carry")

# For the processes' training points. Each region pads its last block.
BLOCK_SIZE, NUM_BLOCKS = 96, 28
_FURTHEST = 30.0  # standard deviations; beyond them, a network's products overflow


class Quadratic(NamedTuple):
    constant: np.ndarray
    slopes: np.ndarray
    form: np.ndarray

    @classmethod
    def flat(cls, constant: float, dimension: int) -> "Quadratic":
        return cls(np.array(constant), np.zeros(dimension), np.zeros((dimension, dimension)))

    def at(self, whitened: Array) -> Any:
        return self.constant + (whitened * (whitened @ self.form + self.slopes[None])).sum(axis=1)


class Frame(NamedTuple):
    """The place and shape of one mode, in the emulator's inputs."""

    centre: np.ndarray  # of all the inputs
    whitener: np.ndarray  # of the leading ones, which the quadratics take
    log_volume: np.ndarray
    spread: np.ndarray  # of all the inputs

    def whiten(self, inputs: Any) -> Any:
        return (inputs - self.centre[None])[:, : len(self.whitener)] @ self.whitener

    def features(self, inputs: Any) -> Any:
        """For a network: the inputs standardised one by one, and whitened together."""
        xp = inputs.__array_namespace__()
        parts = (inputs - self.centre[None]) / self.spread[None], self.whiten(inputs)
        return xp.clip(xp.concatenate(parts, axis=1), -_FURTHEST, _FURTHEST)

    def closeness(self, whitened: Any) -> Any:
        """A point belongs to the frame in which this is highest."""
        return -0.5 * (whitened**2).sum(axis=1) - self.log_volume


class Warp(NamedTuple):
    """Nearly the identity within `width` of the top, and logarithmic far below it."""

    top: Any
    width: Any

    def compress(self, values: np.ndarray) -> np.ndarray:
        return self.width * np.arcsinh((values - self.top) / self.width)

    def expand(self, warped: Any) -> Any:
        xp = warped.__array_namespace__()
        return self.top + self.width * xp.sinh(xp.clip(warped / self.width, -50, 50))


NO_WARP = Warp(np.array(0.0), np.array(1e100))


class Region(NamedTuple):
    """One mode's own regression: weighted surrogate components, a quadratic, and a process."""

    frame: Frame
    component_weights: np.ndarray
    trend: Quadratic
    projection: np.ndarray  # from centred inputs to the space in which the process is round
    warp: Warp  # the regression is of the compressed values
    ceiling: np.ndarray
    surrogate_scale: np.ndarray
    correction_ceiling: np.ndarray  # on the prediction, less the surrogate at that scale
    wall: Quadratic  # negative beyond a wall or a cliff
    reach: np.ndarray  # a squared whitened distance, beyond which predictions fall away


class Block(NamedTuple):
    """Some of one process's training points, in its region's projection."""

    centres: np.ndarray
    coefficients: np.ndarray
    region: np.ndarray


class Inputs(NamedTuple):
    """How a position enters a regression."""

    bounded: np.ndarray  # the indices of coordinates that are logits
    angles: np.ndarray
    shear: Shear | None = None  # of box coordinates

    def sources(self, dimension: int) -> np.ndarray:
        """The coordinate behind each column."""
        return np.concatenate([np.arange(dimension), self.bounded, self.angles, self.angles])

    def at(self, position: Any) -> Any:
        """A bounded parameter enters on its own scale, where ridges are straighter.

        After one column for each coordinate come the logits, and the angles' cosines and sines.
        """
        xp, angles = position.__array_namespace__(), position[:, self.angles]
        is_bounded = (xp.arange(position.shape[1])[:, None] == self.bounded[None]).any(axis=1)
        natural = xp.where(is_bounded[None], xp.exp(-xp.logaddexp(0.0, -position)), position)
        if self.shear is not None:
            natural = self.shear.straightened(to_box(position, is_bounded))
        parts = [natural, position[:, self.bounded], xp.cos(angles), xp.sin(angles)]
        return xp.concatenate(parts, axis=1)


class Emulator(NamedTuple):
    """Shapes are fixed, so that nothing compiles again. Slots beyond the counts are skipped."""

    inputs: Inputs
    regions: Region  # stacked
    num_regions: np.ndarray
    blocks: Block  # stacked
    num_blocks: np.ndarray
    network: Network  # of the first region, in place of its process
    has_network: np.ndarray

    @classmethod
    def blank(cls, inputs: Inputs, dimension: int, slots: int, components: int) -> "Emulator":
        """Predicts 0 everywhere."""
        width, flat = len(inputs.sources(dimension)), Quadratic.flat(0.0, dimension)
        frame = Frame(np.zeros(width), np.eye(dimension), np.array(0.0), np.ones(width))
        zero, projection = np.array(0.0), np.zeros((width, width))
        region = Region(
            frame,
            np.zeros(components),
            flat,
            projection,
            NO_WARP,
            zero,
            zero,
            zero,
            flat,
            zero + np.inf,
        )
        block = Block(np.zeros((BLOCK_SIZE, width)), np.zeros(BLOCK_SIZE), np.array(0))

        def stacked(item: Any, count: int) -> Any:
            return jax.tree.map(lambda field: np.repeat(field[None], count, axis=0), item)

        return cls(
            inputs,
            regions=stacked(region, slots),
            num_regions=np.array(0),
            blocks=stacked(block, NUM_BLOCKS),
            num_blocks=np.array(0),
            network=Network.initial(width + dimension),
            has_network=np.array(0),
        )

    @property
    def num_components(self) -> int:
        return self.regions.component_weights.shape[1]

    @property
    def uses_surrogate(self) -> bool:
        return bool(np.any(np.asarray(self.regions.component_weights)))


def similarity(first: Any, second: Any) -> Any:
    """The inverse multiquadric kernel: smooth, with many length scales, and no exponential."""
    xp = (first if isinstance(second, np.ndarray) else second).__array_namespace__()
    own, other = (xp.sum(points**2, axis=1, keepdims=True) for points in (first, second))
    # One product gives 1 + the squared distances, with no further pass over the matrix.
    squared = (
        xp.hstack([-2 * first, own + 1, xp.ones_like(own)])
        @ xp.hstack([second, xp.ones_like(other), other]).T
    )
    if isinstance(squared, np.ndarray):
        return np.reciprocal(np.sqrt(np.maximum(squared, 1.0, out=squared), out=squared))
    return jax.lax.rsqrt(jnp.maximum(squared, 0.5))


def predict(
    emulator: Emulator, position: Array, components: Array, gradients: bool = False
) -> jax.Array:
    """Not finite where a surrogate component that the emulator uses is not."""
    inputs = emulator.inputs.at(jnp.asarray(position))

    def nearer(best: tuple[jax.Array, ...], slot: jax.Array, region: Region) -> tuple[Any, ...]:
        whitened, weights = region.frame.whiten(inputs), region.component_weights[None]
        scaled = jnp.where(
            region.surrogate_scale == 0, 0.0, region.surrogate_scale * components.sum(axis=1)
        )
        own = (
            region.frame.closeness(whitened),
            slot,
            (inputs - region.frame.centre[None]) @ region.projection,
            region.trend.at(whitened) + jnp.where(weights == 0, 0.0, components * weights).sum(1),
            *region.warp,
            jnp.minimum(region.ceiling, region.correction_ceiling + scaled),
            jnp.minimum(region.wall.at(whitened), 0.0)
            + jnp.minimum(region.reach - (whitened**2).sum(axis=1), 0.0) / 2,
        )
        wins = own[0] > best[0]
        return tuple(
            jnp.where(wins[:, None] if old.ndim > 1 else wins, new, old)
            for new, old in zip(own, best, strict=True)
        )

    zeros = jnp.zeros(len(inputs))
    nowhere = (zeros - jnp.inf, zeros.astype(int), jnp.zeros_like(inputs), *[zeros] * 5)
    _, label, projected, trend, top, width, ceiling, veto = over_slots(
        nearer, nowhere, emulator.regions, emulator.num_regions, gradients
    )

    def add_block(total: jax.Array, _: jax.Array, block: Block) -> jax.Array:
        part = block.coefficients @ similarity(block.centres, projected)
        return total + jnp.where(label == block.region, part, 0.0)

    value = over_slots(add_block, trend, emulator.blocks, emulator.num_blocks, gradients)
    first = jax.tree.map(lambda field: field[0], emulator.regions.frame)
    value += jax.lax.cond(
        emulator.has_network,
        lambda: jnp.where(label == 0, emulator.network.at(first.features(inputs)), 0).astype(float),
        lambda: zeros,
    )
    return jnp.minimum(Warp(top, width).expand(value), ceiling) + veto


def over_slots(
    update: Callable[[Carry, jax.Array, Any], Carry],
    start: Carry,
    slots: Any,
    count: Array,
    gradients: bool,
) -> Carry:
    """Fold the first `count` slots. For `gradients`, the loop has to pass over the others too."""

    def use(carry: Carry, index: jax.Array) -> Carry:
        return update(carry, index, jax.tree.map(lambda field: jnp.asarray(field)[index], slots))

    if not gradients:
        return jax.lax.fori_loop(0, count, lambda index, carry: use(carry, index), start)

    @jax.checkpoint
    def step(carry: Carry, index: jax.Array) -> tuple[Carry, None]:
        return jax.lax.cond(index < count, use, lambda same, _: same, carry, index), None

    return jax.lax.scan(step, start, jnp.arange(len(jax.tree.leaves(slots)[0])))[0]


def embed(emulator: Emulator, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's region, and its place there in the metric in which the emulator varies."""
    inputs = emulator.inputs.at(position)
    regions = [
        jax.tree.map(lambda field, slot=slot: field[slot], emulator.regions)
        for slot in range(int(emulator.num_regions))
    ]
    labels = np.argmax(
        [each.frame.closeness(each.frame.whiten(inputs)) for each in regions], axis=0
    )
    places = np.zeros_like(inputs)
    for label, region in enumerate(regions):
        own = inputs[labels == label]
        if region.projection.any():
            places[labels == label] = (own - region.frame.centre) @ region.projection
        else:
            places[labels == label, : position.shape[1]] = region.frame.whiten(own)
    return labels, places
