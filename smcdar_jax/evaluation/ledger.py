"""The sampler's one door to the user's functions: counts, budget, bad values and the journal."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.particles import Array, first_copies
from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.evaluation.interrupts import stop_if_interrupted

_MAX_COMPONENTS = 128
_RECALLED = 4096  # evaluations that are searched for a repeated point
_SURROGATE_BATCH = 8192  # bounds the memory that ungrouped components take


class BudgetExhausted(Exception):
    """The next batch would pass `max_evaluations`."""


def group_components(values: Any) -> Any:
    """Sum neighbouring components of a NumPy or JAX batch, so that a fit can afford them."""
    count, width = values.shape
    if width <= _MAX_COMPONENTS:
        return values
    size = -(-width // _MAX_COMPONENTS)
    padded = values.__array_namespace__().pad(values, ((0, 0), (0, -width % size)))
    return padded.reshape(count, -1, size).sum(axis=2)


class Evaluations(NamedTuple):
    position: np.ndarray
    values: np.ndarray


@dataclass
class Usage:
    """What is known of one function."""

    seconds: float = 0.0  # in the timed calls
    num_timed: int = 0
    witness: Evaluations | None = None  # by which a checkpoint can recognise it again

    def keep_witness(self, position: np.ndarray, values: np.ndarray) -> None:
        if len(rows := np.flatnonzero(np.isfinite(values))[:2]):
            self.witness = Evaluations(position[rows], values[rows])


@dataclass
class Account:
    num_full: int = 0
    num_surrogate: int = 0
    num_nan: int = 0
    num_failed: int = 0
    num_components: int = 1
    nan_example: str = ""
    failure_example: str = ""
    seconds: float = 0.0
    likelihood: Usage = field(default_factory=Usage)
    surrogate: Usage = field(default_factory=Usage)
    history: Evaluations | None = None  # the full evaluations that were to be remembered


class Ledger:
    """Evaluates batches of unconstrained positions, and accounts for every one."""

    def __init__(
        self,
        likelihood: Evaluator,
        surrogate: Evaluator | None,
        describe: Callable[[np.ndarray], str],
        *,
        max_evaluations: int | None = None,
        raise_on_nan: bool = False,
    ) -> None:
        self.likelihood_evaluator, self.surrogate_evaluator = likelihood, surrogate
        self.describe = describe
        self.max_evaluations = max_evaluations
        self.raise_on_nan = raise_on_nan
        # Called with (positions, values, failed) as full evaluations arrive.
        self.listeners: list[Callable[[np.ndarray, np.ndarray, np.ndarray], None]] = []
        # Values from a checkpoint's journal, by the bytes of their position.
        self.replay: dict[bytes, tuple[float, bool]] = {}
        self.account = Account()
        self._warm: set[str] = set()

    def log_likelihood(self, position: Array, *, remember: bool = False) -> np.ndarray:
        """The full log-likelihood, with -inf for NaN. `remember` adds it to the history."""
        position = np.ascontiguousarray(position)
        if not len(position):
            return np.empty(0)
        cost = self.likelihood_evaluator.cost(len(position))
        if self.max_evaluations is not None and self.num_full + cost > self.max_evaluations:
            raise BudgetExhausted
        values, failed = self._evaluate_or_replay(position)
        self.account.num_full += cost
        self.account.num_failed += int(failed.sum())
        if failed.any() and not self.account.failure_example:
            example = self.likelihood_evaluator.first_failure
            self.account.failure_example = example or self.describe(position[failed][0])
        values = self._checked(position, values)
        self.account.likelihood.keep_witness(position, values)
        if remember:
            old = self.history(position.shape[1])
            self.account.history = Evaluations(
                np.vstack([old.position, position]), np.append(old.values, values)
            )
        return values

    def log_likelihood_once(self, position: Array) -> np.ndarray:
        """The same, for positions that may repeat or may be among the latest already."""
        position = np.ascontiguousarray(position)
        old_position, old_values = (part[-_RECALLED:] for part in self.history(position.shape[1]))
        first, copy_of = first_copies(np.vstack([old_position, position]))
        values, new = np.empty(len(copy_of)), first[first >= len(old_values)]
        values[: len(old_values)] = old_values
        values[new] = self.log_likelihood(position[new - len(old_values)], remember=True)
        return values[copy_of[len(old_values) :]]

    def history(self, dimension: int) -> Evaluations:
        """The remembered evaluations, oldest first."""
        return self.account.history or Evaluations(np.empty((0, dimension)), np.empty(0))

    def move(self, to_new: Callable[[np.ndarray], np.ndarray]) -> None:
        """Rename the remembered positions, by a map that leaves their parameters unchanged."""
        if (history := self.account.history) is not None:
            self.account.history = history._replace(position=to_new(history.position))

    def components(self, position: Array) -> np.ndarray:
        """The surrogate's components, (points, components); zeros if there is no surrogate."""
        position = np.asarray(position)
        if self.surrogate_evaluator is None or not len(position):
            return np.zeros((len(position), self.account.num_components))
        size = _SURROGATE_BATCH
        pieces = [self._surrogate(position[at : at + size]) for at in range(0, len(position), size)]
        width = self.account.num_components
        # A black box whose whole batch failed cannot know how many components it has.
        pieces = [np.broadcast_to(piece, (len(piece), width)) for piece in pieces]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def surrogate(self, position: Array) -> np.ndarray:
        """The summed surrogate, NaN where it is not finite."""
        with np.errstate(all="ignore"):
            total = self.components(position).sum(axis=1)
        return np.where(np.isfinite(total), total, np.nan)

    def count_surrogate(self, count: int) -> None:
        """Account for evaluations made inside a compiled kernel."""
        self.account.num_surrogate += count

    @property
    def num_full(self) -> int:
        return self.account.num_full

    @property
    def num_surrogate(self) -> int:
        return self.account.num_surrogate

    @property
    def observed_cost_ratio(self) -> float:
        """Seconds for a full evaluation over seconds for a surrogate one; NaN until both ran."""
        full, cheap = self.account.likelihood, self.account.surrogate
        if not (full.num_timed and cheap.num_timed):
            return np.nan
        return full.seconds / full.num_timed / max(cheap.seconds / cheap.num_timed, 1e-12)

    def _surrogate(self, position: np.ndarray) -> np.ndarray:
        assert self.surrogate_evaluator is not None
        with np.errstate(all="ignore"):
            values = group_components(self._timed("surrogate", self.surrogate_evaluator, position))
            self.account.surrogate.keep_witness(position[:16], values[:16].sum(axis=1))
        self.count_surrogate(self.surrogate_evaluator.cost(len(position)))
        self.account.num_components = max(self.account.num_components, values.shape[1])
        return values

    def _evaluate_or_replay(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, failed = np.empty(len(position)), np.zeros(len(position), bool)
        missing = np.ones(len(position), bool)
        for row in range(len(position) if self.replay else 0):
            if (saved := self.replay.get(position[row].tobytes())) is not None:
                (values[row], failed[row]), missing[row] = saved, False
        rows = np.flatnonzero(missing)

        def arrive(indices: np.ndarray, arrived: np.ndarray, rejected: np.ndarray) -> None:
            failed[rows[indices]] = rejected
            for listener in self.listeners:
                listener(position[rows[indices]], np.ravel(arrived), rejected)

        if len(rows):
            wanted = position if missing.all() else position[rows]
            values[rows] = self._timed("likelihood", self.likelihood_evaluator, wanted, arrive)[
                :, 0
            ]
        return values, failed

    def _timed(
        self, role: str, evaluator: Evaluator, position: np.ndarray, *on_values: Any
    ) -> np.ndarray:
        stop_if_interrupted()
        began = time.perf_counter()
        values = evaluator(position, *on_values)
        seconds = time.perf_counter() - began
        self.account.seconds += seconds
        # The first batch pays for compilation, or for starting workers.
        if role in self._warm:
            usage = getattr(self.account, role)
            usage.seconds, usage.num_timed = (
                usage.seconds + seconds,
                usage.num_timed + len(position),
            )
        self._warm.add(role)
        return values

    def _checked(self, position: np.ndarray, values: np.ndarray) -> np.ndarray:
        if (values < np.inf).all():
            return values
        if (values == np.inf).any():
            raise LikelihoodError(
                f"The log-likelihood is +inf at {self.describe(position[values == np.inf][0])}. "
                "The posterior does not exist if the likelihood is unbounded: look for a scale "
                "that reaches zero or an overflow, and bound it in the prior."
            )
        is_nan = np.isnan(values)
        example = self.describe(position[is_nan][0])
        if self.raise_on_nan:
            raise LikelihoodError(
                f"The log-likelihood is NaN at {example}. Return -inf for impossible parameters, "
                'or pass on_nan="reject" to treat NaN that way.'
            )
        self.account.num_nan += int(is_nan.sum())
        self.account.nan_example = self.account.nan_example or example
        return np.where(is_nan, -np.inf, values)
