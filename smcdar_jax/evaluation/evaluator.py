"""What the sampler needs from anything that evaluates a user's function."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from smcdar_jax.evaluation.compiled.inline import Inline
from smcdar_jax.evaluation.layout import Layout

# Receives (row indices, their values, whether each row raised and was rejected).
OnValues = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class Evaluator(Protocol):
    """Maps unconstrained positions to the raw values of one function, for the length of a run."""

    # `positions -> (count, components)` as a `jax.tree_util.Partial`, to pass into jitted code as
    # an argument. None for a black box.
    traced: Any
    # Of a forward model's columns, or a likelihood's after the first. A black box learns it from
    # its first good value.
    layout: Layout
    thread_safe: bool  # whether `traced` may run in several threads at once

    @property
    def differentiable(self) -> bool:
        """Whether reverse-mode differentiation of `traced` can be traced."""
        ...

    @property
    def is_parallel(self) -> bool:
        """Whether calls of a black box run side by side."""
        ...

    @property
    def inline(self) -> Inline | None:
        """The function for a compiled stage, if it is cheap and returns no derived values."""
        ...

    def prepare(self, count: int) -> bool:
        """Whether a batch of this size will now take its usual time, even if it is the first."""
        ...

    # What the first rejected call raised, with its parameters. None if there was none.
    first_failure: str | None

    def __call__(self, positions: np.ndarray, on_values: OnValues | None = None) -> np.ndarray:
        """Evaluate `(count, dimension)` positions, count >= 1, to `(count, components)` float64.

        A likelihood's value is followed by any derived ones. NaN and infinities pass through
        untouched; a rejected call is -inf, or NaN for a forward model. `on_values` is called from
        the calling thread, once for every row, as values arrive.
        """
        ...

    def cost(self, count: int) -> int:
        """The number of points at which a batch of `count` runs the function, padding included."""
        ...

    def close(self) -> None:
        """Release threads and processes."""
        ...


class Gradient(NamedTuple):
    """The evaluator's rows are a log-likelihood, and then its gradient."""

    evaluator: Evaluator
    # Of positions with their gradients appended, if those are in natural units.
    chain_rule: Evaluator | None = None
