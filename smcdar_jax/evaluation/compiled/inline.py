"""Evaluating inside a compiled stage, which runs up a bill that the ledger settles afterwards."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.core.particles import Array
from smcdar_jax.evaluation.markers import HUGE, is_marker


class Bill(NamedTuple):
    num_full: Any
    num_surrogate: Any
    num_rounds: Any
    num_nan: Any
    fault: Any  # +inf or else NaN if the likelihood returned one, and otherwise 0
    is_exhausted: Any  # whether a batch was left out, because it would pass the allowance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inline:
    """An evaluator's `traced` function, and the points at which it runs at once."""

    traced: Any
    chunk_size: int = field(metadata={"static": True})
    most: int = field(metadata={"static": True})  # points that the device could take at once

    def cost(self, wanted: Array) -> jax.Array:
        return -(-jnp.sum(wanted) // self.chunk_size) * self.chunk_size

    def at(self, position: Array, wanted: Array, reduce: Any) -> jax.Array:
        """`reduce(values)` in the wanted rows, which are gathered first, and NaN in the others."""
        count, size = len(wanted), self.chunk_size
        slots = jnp.arange(count + -count % size)

        def gathered() -> tuple[jax.Array, jax.Array]:
            places = jnp.cumsum(wanted) - 1
            padding = jnp.full_like(slots, jnp.argmax(wanted))  # a valid point
            targets = jnp.where(wanted, places, len(slots))
            return padding.at[targets].set(slots[:count], mode="drop"), places

        rows, places = jax.lax.cond(
            jnp.all(wanted), lambda: (jnp.minimum(slots, count - 1), slots[:count]), gathered
        )
        chunks = jnp.asarray(position)[rows].reshape(-1, size, position.shape[1])

        def evaluate(index: jax.Array, values: jax.Array) -> jax.Array:
            chunk = jax.lax.dynamic_index_in_dim(chunks, index, keepdims=False)
            return jax.lax.dynamic_update_index_in_dim(values, reduce(self.traced(chunk)), index, 0)

        columns = jax.eval_shape(lambda chunk: reduce(self.traced(chunk)), chunks[0]).shape[1:]
        empty = jnp.zeros((*chunks.shape[:2], *columns))
        values = jax.lax.fori_loop(0, self.cost(wanted) // size, evaluate, empty)
        return jnp.where(
            wanted.reshape(-1, *[1] * len(columns)), values.reshape(-1, *columns)[places], jnp.nan
        )


class Spending(NamedTuple):
    """A bill so far, and a position at which its fault occurred."""

    bill: Bill
    culprit: Any

    @classmethod
    def blank(cls, dimension: int) -> "Spending":
        zero = jnp.zeros((), int)
        return cls(
            Bill(zero, zero, zero, zero, jnp.zeros(()), jnp.array(False)), jnp.zeros(dimension)
        )

    def with_surrogate(self, cost: jax.Array) -> "Spending":
        return self._replace(bill=self.bill._replace(num_surrogate=self.bill.num_surrogate + cost))


def inline_likelihood(
    likelihood: Inline, position: Array, wanted: Array, spending: Spending, allowance: Any
) -> tuple[jax.Array, Spending]:
    """The ledger's `log_likelihood` in the wanted rows, and then any other columns."""
    bill = spending.bill
    is_exhausted = bill.is_exhausted | (bill.num_full + likelihood.cost(wanted) > allowance)
    wanted &= ~is_exhausted
    rows = likelihood.at(position, wanted, lambda columns: columns)
    values = rows[:, 0]

    def mend() -> tuple[jax.Array, Spending]:
        is_nan, is_unbounded = wanted & jnp.isnan(values), values == jnp.inf
        row = jnp.argmax(is_nan + 2 * is_unbounded)
        is_news = is_unbounded[row] | (is_nan[row] & (bill.fault == 0))
        noted = bill._replace(
            num_nan=bill.num_nan + is_nan.sum(), fault=jnp.where(is_news, values[row], bill.fault)
        )
        mended = jnp.where((values < jnp.inf) & ~is_marker(values, HUGE), values, -jnp.inf)
        return mended, Spending(noted, jnp.where(is_news, position[row], spending.culprit))

    is_plain = ((values > -HUGE) & (values < jnp.inf)) | ~wanted
    values, spending = jax.lax.cond(is_plain.all(), lambda: (values, spending), mend)
    paid = spending.bill._replace(
        num_full=bill.num_full + likelihood.cost(wanted),
        num_rounds=bill.num_rounds + wanted.any(),
        is_exhausted=is_exhausted,
    )
    return rows.at[:, 0].set(values), spending._replace(bill=paid)
