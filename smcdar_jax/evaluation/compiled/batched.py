"""One executable that evaluates any number of points, in chunks, on one device or several."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.evaluation.compiled.precision import float64_tracing

_BUFFER_BYTES, _BUFFER_POINTS = 2**19, 2048  # every call fills the buffers, so they stay small


def replicated(devices: Sequence[Any]) -> NamedSharding:
    """Where constants and data go: on every device."""
    return NamedSharding(Mesh(np.array(devices), ("points",)), PartitionSpec())


class Batched:
    """Runs `function(arrays, position) -> list of arrays` over up to `capacity` positions.

    The buffer has a fixed shape, and the number of chunks in it to evaluate is an argument. So one
    compilation serves every count, and only the last chunk is padded. Each device loops over its
    own share of the chunks, so neither values nor padding depend on the number of devices.
    """

    def __init__(
        self,
        function: Callable[[Any, jax.Array], list[jax.Array]],
        inputs: Sequence[jax.ShapeDtypeStruct],
        outputs: Sequence[jax.ShapeDtypeStruct],
        chunk_size: int,
        devices: Sequence[Any],
    ) -> None:
        self.chunk_size, self.num_devices = chunk_size, len(devices)
        # The latest timing. It sets how chunks are grouped into calls, which changes no value.
        self.seconds_per_chunk = math.inf
        *arrays, position = inputs
        row_bytes = 8 * sum(math.prod(array.shape) for array in (position, *outputs))
        self._slots = slots = max(min(_BUFFER_BYTES // row_bytes, _BUFFER_POINTS) // chunk_size, 1)
        self.capacity = len(devices) * slots * chunk_size

        def loop(arrays: Any, buffer: jax.Array, count: jax.Array) -> list[jax.Array]:
            def step(index: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
                chunk = jax.lax.dynamic_index_in_dim(buffer, index, keepdims=False)
                if chunk_size == 1:  # without vmap, `cond` really branches
                    values = [value[None] for value in function(arrays, chunk[0])]
                else:
                    values = jax.vmap(function, (None, 0))(arrays, chunk)
                return [
                    jax.lax.dynamic_update_index_in_dim(result, value, index, 0)
                    for result, value in zip(results, values, strict=True)
                ]

            empty = [jnp.zeros((slots, chunk_size, *out.shape), out.dtype) for out in outputs]
            return jax.lax.fori_loop(0, count[0], step, empty)

        run: Any = loop
        shared, whole, rows = replicated(devices), PartitionSpec(), PartitionSpec("points")
        mesh, split = shared.mesh, NamedSharding(shared.mesh, rows)
        if len(devices) > 1:
            run = jax.shard_map(
                loop, mesh=mesh, in_specs=(whole, rows, rows), out_specs=rows, check_vma=False
            )
        self._shape = (len(devices) * slots, chunk_size, *position.shape)
        with float64_tracing():
            lowered = jax.jit(run, in_shardings=(shared, split, split)).lower(
                arrays,
                jax.ShapeDtypeStruct(self._shape, np.float64),
                jax.ShapeDtypeStruct((len(devices),), np.int64),
            )
        with jax.enable_x64(True):
            self._executable = lowered.compile()

    def __call__(self, placed: list[jax.Array], positions: np.ndarray) -> list[np.ndarray]:
        count, size = len(positions), self.chunk_size
        chunks = -(-count // size)
        share = -(-chunks // self.num_devices)
        counts = [min(max(chunks - share * device, 0), share) for device in range(self.num_devices)]
        rows: Any = slice(count)
        if self.num_devices > 1:
            device, offset = np.divmod(np.arange(count), share * size)
            rows = device * self._slots * size + offset
        last = count - 1 if self.num_devices == 1 else rows[-1]
        buffer = np.zeros((self.capacity, self._shape[-1]))
        buffer[rows] = positions
        buffer[last : last + 1 + -count % size] = positions[-1]  # padding is a valid point
        with jax.enable_x64(True), crossing():
            results = self._executable(placed, buffer.reshape(self._shape), np.array(counts))
            return [
                np.asarray(result).reshape(self.capacity, *result.shape[2:])[rows]
                for result in results
            ]
