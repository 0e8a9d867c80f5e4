"""The third rung of an emulator: a small network, for when a process cannot hold all the examples.

Its blocks multiply one linear map by another, as a likelihood multiplies a misfit by a precision.
It works in float32, which is ample for a log density measured from its typical value.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

MAX_EXAMPLES = 16_384
_WIDTH, _DEPTH = 40, 3
_BATCH, _LEAST_STEPS, _MOST_STEPS = 128, 3000, 8000  # between those, a step for each example
_LEARNING_RATE, _WARM_UP, _WEIGHT_DECAY = 0.01, 50, 0.02
_OUTPUT_SCALE = 3.0
_SMOOTH_ERROR = 0.3  # the loss is quadratic below this, and linear above
HALVING_DROP = 3.0  # an example counts half at this drop, if its prediction is as deep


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
    def initial(cls, num_inputs: int, num_outputs: int = 1) -> "Network":
        generator = np.random.default_rng(0)

        def layer(inputs: int, outputs: int, gain: float) -> Layer:
            weights = gain * generator.standard_normal((inputs, outputs)) / inputs**0.5
            return Layer(weights.astype(np.float32), np.zeros(outputs, np.float32))

        return cls(
            layer(num_inputs, _WIDTH, 0.7),
            [layer(_WIDTH, 2 * _WIDTH, 1.0) for _ in range(_DEPTH)],
            [layer(_WIDTH, _WIDTH, 0.2) for _ in range(_DEPTH)],
            layer(_WIDTH, num_outputs, 0.3),
        )

    def reframed(self, old: np.ndarray, new: np.ndarray) -> "Network":
        """The same function of other features, given both kinds at some points."""
        solved = np.linalg.lstsq(np.insert(new, 0, 1.0, axis=1), self.first.at(old), rcond=1e-2)[0]
        return self._replace(
            first=Layer(solved[1:].astype(np.float32), solved[0].astype(np.float32))
        )

    def hidden(self, features: Any) -> Any:
        """In NumPy for NumPy's arrays, so that a new number of points compiles nothing."""
        hidden = self.first.at(features.astype(np.float32))
        for gate, mixer in zip(self.gates, self.mixers, strict=True):
            both = gate.at(hidden)
            value, opening = both[:, :_WIDTH], both[:, _WIDTH:]
            share = expit(opening) if isinstance(opening, np.ndarray) else jax.nn.sigmoid(opening)
            hidden += mixer.at(value * opening * share)
        return hidden

    def outputs(self, features: Any) -> Any:
        return self.last.at(self.hidden(features))

    def at(self, features: Any) -> Any:
        """The one output of a network for a log density."""
        return _OUTPUT_SCALE * self.outputs(features)[:, 0]


Loss = Callable[[Network, jax.Array], jax.Array]  # on some rows of a table


def fit_network(
    features: np.ndarray,
    values: np.ndarray,
    drop: np.ndarray,
    num_held_out: int,
    start: Network | None,
) -> tuple[Network, np.ndarray]:
    """Fit to all but the last examples. Returns the errors at all of them too."""
    count, table = len(values), np.column_stack([features, values, drop])
    steps = int(np.clip(count, _LEAST_STEPS, _MOST_STEPS)) // (1 if start is None else 2)
    rate = _LEARNING_RATE / (1 if start is None else 2)
    start = start or Network.initial(features.shape[1])
    network = trained(start, _density_loss, table, count - num_held_out, steps, rate)
    return network, values - network.at(features)


def trained(
    start: Network, loss: Loss, table: np.ndarray, num_learnt: int, steps: int, rate: float
) -> Network:
    """By Adam, on the table's leading rows."""
    padded = np.zeros((MAX_EXAMPLES, table.shape[1]), np.float32)
    padded[:num_learnt] = table[:num_learnt]
    batches = np.random.default_rng(0).integers(num_learnt, size=(_MOST_STEPS, _BATCH))
    network = _train(*jax.device_put((start, padded, batches, steps, rate)), loss=loss)
    return jax.tree.map(np.asarray, network)


def _density_loss(network: Network, rows: jax.Array) -> jax.Array:
    errors = rows[:, -2] - network.at(rows[:, :-2])
    drop = jnp.maximum(rows[:, -1] + jnp.minimum(jax.lax.stop_gradient(errors), 0), 0)
    return jnp.mean(jnp.hypot(errors, _SMOOTH_ERROR) / (1 + (drop / HALVING_DROP) ** 2))


@partial(jax.jit, static_argnames="loss")
def _train(
    network: Network, table: jax.Array, batches: jax.Array, steps: int, peak_rate: float, loss: Loss
) -> Network:
    import optax

    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.scale_by_adam(b2=0.99),
        optax.add_decayed_weights(_WEIGHT_DECAY),
    )

    decay = optax.cosine_decay_schedule(1.0, 1, alpha=0.01)  # by share, since `steps` is traced

    def step(index: jax.Array, carry: tuple[Network, Any]) -> tuple[Network, Any]:
        network, moments = carry
        updates, moments = optimiser.update(
            jax.grad(loss)(network, table[batches[index]]), moments, network
        )
        rate = peak_rate * jnp.minimum(index / _WARM_UP, decay(index / steps))
        return jax.tree.map(
            lambda old, change: old - rate.astype(np.float32) * change, network, updates
        ), moments

    return jax.lax.fori_loop(0, steps, step, (network, optimiser.init(network)))[0]
