"""The third rung of an emulator: a small network, for when a kernel cannot hold all the examples.

Its blocks multiply one linear map by another, as a likelihood multiplies a misfit by a precision.
It works in float32, which is ample for a log density measured from its typical value.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MAX_EXAMPLES = 16_384
_WIDTH, _DEPTH = 40, 3
_BATCH, _LEAST_STEPS, _MOST_STEPS = 128, 3000, 8000  # between those, a step for each example
_LEARNING_RATE, _WARM_UP, _WEIGHT_DECAY = 0.01, 50, 0.02
_OUTPUT_SCALE = 3.0
_SMOOTH_ERROR = 0.3  # the loss is quadratic below this, and linear above
NOISE_DEPTH = 3.0  # an example counts half at this depth, if its prediction is as deep


class Layer(NamedTuple):
    weights: Any
    bias: Any

    def at(self, inputs: Any) -> Any:
        return inputs @ self.weights + self.bias[None]


class Network(NamedTuple):
    first: Layer
    gates: list[Layer]
    mixers: list[Layer]
    last: Layer

    @classmethod
    @cache  # every blank emulator holds one
    def initial(cls, num_inputs: int) -> "Network":
        generator = np.random.default_rng(0)

        def layer(inputs: int, outputs: int, gain: float) -> Layer:
            weights = gain * generator.standard_normal((inputs, outputs)) / inputs**0.5
            return Layer(weights.astype(np.float32), np.zeros(outputs, np.float32))

        return cls(
            layer(num_inputs, _WIDTH, 0.7),
            [layer(_WIDTH, 2 * _WIDTH, 1.0) for _ in range(_DEPTH)],
            [layer(_WIDTH, _WIDTH, 0.2) for _ in range(_DEPTH)],
            layer(_WIDTH, 1, 0.3),
        )

    def reframed(self, old: np.ndarray, new: np.ndarray) -> "Network":
        """The same function of other features, given both kinds at some points."""
        solved = np.linalg.lstsq(np.insert(new, 0, 1.0, axis=1), self.first.at(old), rcond=1e-2)[0]
        return self._replace(
            first=Layer(solved[1:].astype(np.float32), solved[0].astype(np.float32))
        )

    def at(self, features: Any) -> jax.Array:
        hidden = self.first.at(jnp.asarray(features, np.float32))
        for gate, mixer in zip(self.gates, self.mixers, strict=True):
            value, opening = jnp.split(gate.at(hidden), 2, axis=1)
            hidden += mixer.at(value * jax.nn.silu(opening))
        return _OUTPUT_SCALE * self.last.at(hidden)[:, 0]


def fit_network(
    features: np.ndarray,
    values: np.ndarray,
    depth: np.ndarray,
    num_held_out: int,
    start: Network | None,
) -> tuple[Network, np.ndarray]:
    """Fit to all but the last examples. Returns the errors at all of them too."""
    count, table = len(values), np.zeros((MAX_EXAMPLES, features.shape[1] + 2), np.float32)
    table[:count] = np.column_stack([features, values, depth])
    batches = np.random.default_rng(0).integers(count - num_held_out, size=(_MOST_STEPS, _BATCH))
    steps = int(np.clip(count, _LEAST_STEPS, _MOST_STEPS)) // (1 if start is None else 2)
    rate = _LEARNING_RATE / (1 if start is None else 2)
    start = start or Network.initial(features.shape[1])
    network, errors = _train(*jax.device_put((start, table, batches, steps, rate)))
    return jax.tree.map(np.asarray, network), np.asarray(errors, float)[:count]


@jax.jit
def _train(
    network: Network, table: jax.Array, batches: jax.Array, steps: int, peak_rate: float
) -> tuple[Network, jax.Array]:
    import optax

    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(b2=0.99),
        optax.add_decayed_weights(_WEIGHT_DECAY),
    )

    def loss(network: Network, rows: jax.Array) -> jax.Array:
        errors = rows[:, -2] - network.at(rows[:, :-2])
        depth = jnp.maximum(rows[:, -1] + jnp.minimum(jax.lax.stop_gradient(errors), 0), 0)
        return jnp.mean(jnp.hypot(errors, _SMOOTH_ERROR) / (1 + (depth / NOISE_DEPTH) ** 2))

    def step(index: jax.Array, carry: tuple[Network, Any]) -> tuple[Network, Any]:
        network, moments = carry
        updates, moments = optimiser.update(
            jax.grad(loss)(network, table[batches[index]]), moments, network
        )
        rate = peak_rate * jnp.minimum(
            index / _WARM_UP, 0.505 + 0.495 * jnp.cos(np.pi * index / steps)
        )
        return jax.tree.map(
            lambda old, change: old - rate.astype(np.float32) * change, network, updates
        ), moments

    network, _ = jax.lax.fori_loop(0, steps, step, (network, optimiser.init(network)))
    return network, table[:, -2] - network.at(table[:, :-2])
