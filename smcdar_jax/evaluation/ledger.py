"""The sampler's one door to the user's functions: counts, budget, bad values and the journal."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.particles import Array, first_copies
from smcdar_jax.errors import LikelihoodError
from smcdar_jax.evaluation.account import Account, Evaluations, appended, find_rows
from smcdar_jax.evaluation.compiled.inline import Bill
from smcdar_jax.evaluation.crosstalk import CROSSTALK, Call, first_disturbed, twins
from smcdar_jax.evaluation.evaluator import Evaluator, Gradient
from smcdar_jax.evaluation.interrupts import stop_if_interrupted
from smcdar_jax.evaluation.layout import Layout
from smcdar_jax.evaluation.markers import without_huge_markers
from smcdar_jax.evaluation.replay import Replay
from smcdar_jax.evaluation.stand_in import predicted

_MAX_COMPONENTS = 128
_RECALLED = 4096  # evaluations that are searched for a repeated point
_SURROGATE_BATCH = 8192  # bounds the memory that ungrouped components take


class BudgetExhausted(Exception):
    """The next batch would pass `max_evaluations`."""


class NoGradient(Exception):
    """Its text says why the likelihood has none."""


class Absences(NamedTuple):
    """Functions of positions, for a study, whose runs may be given up."""

    is_given_up: Callable[[np.ndarray], np.ndarray]  # when the run asked for its value
    has_come: Callable[[np.ndarray], np.ndarray]  # since then
    plain: Callable[[np.ndarray], np.ndarray]  # coordinates in which the model is smooth


def group_components(values: Any) -> Any:
    """Sum neighbouring components of a NumPy or JAX batch, so that a fit can afford them."""
    count, width = values.shape
    if width <= _MAX_COMPONENTS:
        return values
    size = -(-width // _MAX_COMPONENTS)
    padded = values.__array_namespace__().pad(values, ((0, 0), (0, -width % size)))
    return padded.reshape(count, -1, size).sum(axis=2)


class Ledger:
    """Evaluates batches of unconstrained positions, and accounts for every one."""

    def __init__(
        self,
        likelihood: Evaluator,
        surrogate: Evaluator | None,
        *,
        describe: Callable[[np.ndarray], str],
        open_gradient: Callable[[], Gradient] | None = None,
        is_allowed: Callable[[np.ndarray], np.ndarray] | None = None,
        absences: Absences | None = None,
        max_evaluations: int | None = None,
        raise_on_nan: bool = False,
    ) -> None:
        self.likelihood_evaluator, self.surrogate_evaluator = likelihood, surrogate
        self.describe, self._open_gradient = describe, open_gradient
        self.is_allowed = is_allowed  # a constraint that the prior's density cannot hold
        self.absences = absences  # if the runs are a study's
        self.max_evaluations = max_evaluations
        self.raise_on_nan = raise_on_nan
        # Given the size of a batch, other points to evaluate along with it.
        self.top_up: Callable[[int], np.ndarray] | None = None
        # Called with the positions of a batch before it runs.
        self.announcers: list[Callable[[np.ndarray], None]] = []
        # Called with (positions, the evaluator's rows, failed, has_gradient) as values arrive.
        self.listeners: list[Callable[[np.ndarray, np.ndarray, np.ndarray, bool], None]] = []
        self.alert: Callable[[str], None] = lambda message: None  # warns at once
        self.replay: Replay | None = None
        self.gradient_replay: Replay | None = None
        self.account = Account()
        self.num_awaited = 0  # of the batch that is running
        self._num_uncounted = 0  # of that batch, which have arrived
        self._warm: set[str] = set()
        self._is_disturbed = False

    def log_likelihood(self, position: Array, *, remember: bool = False) -> np.ndarray:
        """The full log-likelihood, with -inf for NaN. `remember` adds it to the history."""
        position, values = np.ascontiguousarray(position), np.full(len(position), -np.inf)
        rows = self._allowed_rows(position)
        if not len(rows):
            return values
        batch = position[rows]
        if self.top_up is not None:
            batch = np.vstack([batch, self.top_up(len(self._unpaid(batch)))])
        is_known = self.is_known(batch)
        unknown = rows[~is_known[: len(rows)]]
        rows, given_up, batch = rows[is_known[: len(rows)]], batch[~is_known], batch[is_known]
        if len(batch):
            found = self._checked(batch, self._evaluate(batch))
            self.account.likelihood.keep_witness(batch, found)
            found = without_huge_markers(found)
            self.account.note_best(found)
            kept = batch[0 if remember else len(rows) :]
            if len(kept):
                self.account.history = appended(self.account.history, kept, found[-len(kept) :])
            values[rows] = found[: len(rows)]
        if len(given_up):  # nothing is learnt from them
            earlier = self.account.given_up
            given_up = given_up if earlier is None else np.vstack([earlier, given_up])
            self.account.given_up = given_up[np.sort(first_copies(given_up)[0])]
        if len(unknown):
            values[unknown] = self.stand_in(position[unknown])
        return values

    def is_known(self, position: np.ndarray) -> np.ndarray:
        """False for points that were given up."""
        if self.absences is None or not len(position):
            return np.ones(len(position), bool)
        return ~self.absences.is_given_up(position)

    def stand_in(self, position: np.ndarray, degree: int = 2) -> np.ndarray:
        """A guess at the log-likelihood, which never beats the best real one."""
        known, values = self.history(position.shape[1])
        if not len(values):
            return np.full(len(position), -np.inf)
        found = predicted(
            self.plain(known), lambda rows: values[rows, None], self.plain(position), degree
        )
        return np.minimum(found[:, 0], values.max())

    def plain(self, position: np.ndarray) -> np.ndarray:
        """The coordinates in which a study's runs are near each other or not."""
        assert self.absences is not None
        return self.absences.plain(position)

    def told_positions(self, dimension: int) -> np.ndarray:
        return self.history(dimension).position

    def take_late_runs(self) -> None:
        """Learn from those that were given up, and have come since. The budget has not paid."""
        account = self.account
        if self.absences is None or account.given_up is None:
            return
        has_come = self.absences.has_come(account.given_up)
        late, absences = account.given_up[has_come], self.absences
        account.given_up = None if has_come.all() else account.given_up[~has_come]
        counts, limit = (account.num_full, account.num_rounds), self.max_evaluations
        self.absences = self.max_evaluations = self.top_up = None
        self.log_likelihood(late, remember=True)
        self.absences, self.max_evaluations = absences, limit
        account.num_full, account.num_rounds = counts

    def log_likelihood_once(self, position: Array) -> np.ndarray:
        """The same, for positions that may repeat or may be among the latest already."""
        position = np.ascontiguousarray(position)
        old_position, old_values = (part[-_RECALLED:] for part in self.history(position.shape[1]))
        first, copy_of = first_copies(np.vstack([old_position, position]))
        values, new = np.empty(len(copy_of)), first[first >= len(old_values)]
        values[: len(old_values)] = old_values
        values[new] = self.log_likelihood(position[new - len(old_values)], remember=True)
        return values[copy_of[len(old_values) :]]

    @cached_property
    def gradient(self) -> Gradient:
        """It may raise `NoGradient`."""
        assert self._open_gradient is not None
        return self._open_gradient()

    def log_likelihood_and_gradient(self, position: Array) -> tuple[np.ndarray, np.ndarray]:
        """Nothing is kept of these points but their count; see `complete`."""
        position = np.ascontiguousarray(position)
        values, gradient = np.full(len(position), -np.inf), np.zeros(position.shape)
        rows = self._allowed_rows(position)
        if len(rows):
            self._afford(len(rows), has_gradient=True)
            found = self._pay(position[rows], has_gradient=True)
            values[rows] = without_huge_markers(self._checked(position[rows], found[:, 0]))
            slopes, chain_rule = found[:, 1:], self.gradient.chain_rule
            gradient[rows] = (
                chain_rule(np.hstack([position[rows], slopes])) if chain_rule else slopes
            )
            self.account.note_best(values)
        return values, gradient

    def complete(self, position: np.ndarray) -> None:
        """Evaluate these points again, if there is more to a result than their log-likelihood."""
        if self.account.derived is not None or self.account.runs is not None:
            self.log_likelihood(position)

    def absorb(self) -> None:
        """Count and remember what is left of the journal, whatever the limit, and let it go."""
        if self.replay is not None and len(position := self.replay.unused):
            self.replay.must_be_followed, counted = False, self.num_full
            limit, self.max_evaluations, self.top_up = self.max_evaluations, None, None
            self.log_likelihood(position[first_copies(position)[0]], remember=True)
            self.account.num_full = counted + len(position)  # with no padding, since nothing ran
            self.max_evaluations = limit
        if self.gradient_replay is not None:
            self.account.num_full += (count := len(self.gradient_replay.unused))
            self.account.num_gradient += count
        self.replay = self.gradient_replay = None

    def history(self, dimension: int) -> Evaluations:
        """The remembered evaluations, oldest first."""
        return self.account.history or Evaluations(np.empty((0, dimension)), np.empty(0))

    def recomputed(self, role: str, position: np.ndarray) -> np.ndarray:
        """The "likelihood" or the summed "surrogate", with nothing counted or kept."""
        rows = getattr(self, f"{role}_evaluator")(position)
        return rows[:, 0] if role == "likelihood" else rows.sum(axis=1)

    def check_alone(self, call: Call, position: np.ndarray, seen: np.ndarray) -> None:
        """Warn if the values that were `seen` in a batch came from calls that ran beside them."""
        if not self._is_disturbed and (row := first_disturbed(call, position, seen)) is not None:
            self._is_disturbed = True
            self.alert(CROSSTALK.format(where=self.describe(position[row])))

    def derived_at(self, position: np.ndarray) -> np.ndarray | None:
        """The derived values at points that have been evaluated. None if there are none."""
        table = self.account.derived
        if table is None:
            return None
        missing = find_rows(table.position, position) < 0
        if missing.any():  # let go, which is very rare
            self._evaluate(position[missing])
        table = self.account.derived or table
        return table.values[find_rows(table.position, position)]

    def retain(self, position: Array) -> None:
        """These are the particles. What is kept for other points may be let go, if it is much."""
        table = self.account.derived
        if table is not None and (count := len(table.values)) > 2 * (len(position) + _RECALLED):
            rows = np.r_[find_rows(table.position, np.asarray(position)), count - _RECALLED : count]
            self.account.derived = Evaluations(*(column[np.unique(rows)] for column in table))

    def move(self, to_new: Callable[[np.ndarray], np.ndarray]) -> None:
        """Rename the remembered positions, by a map that leaves their parameters unchanged."""
        for name in ("history", "surrogate_history", "derived"):
            table = getattr(self.account, name)
            if table is not None:
                setattr(self.account, name, table._replace(position=to_new(table.position)))

    def begin_stage(self) -> None:
        """Forget what a checkpoint does not hold."""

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

    def components_once(self, position: np.ndarray) -> np.ndarray:
        """The same, remembered in the account's `surrogate_history`."""
        table = self.account.surrogate_history
        new = position if table is None else position[find_rows(table.position, position) < 0]
        if len(new) or table is None:
            found = self.components(new)
            if table is not None:  # its width may have been unknown
                shape = len(table.values), found.shape[1]
                table = table._replace(values=np.broadcast_to(table.values, shape))
            table = self.account.surrogate_history = appended(table, new, found)
        return table.values[find_rows(table.position, position)]

    def surrogate(self, position: Array) -> np.ndarray:
        """The summed surrogate, NaN where it is not finite."""
        with np.errstate(all="ignore"):
            total = self.components(position).sum(axis=1)
        return np.where(np.isfinite(total), total, np.nan)

    def count_surrogate(self, count: int) -> None:
        """Account for evaluations made inside a compiled kernel."""
        self.account.num_surrogate += count

    def enter(self, position: np.ndarray, values: np.ndarray) -> None:
        """Count and remember a batch of ordinary values that a compiled kernel found."""
        account = self.account
        account.num_full += self.likelihood_evaluator.cost(len(position))
        account.num_rounds += 1
        account.note_best(values)
        account.history = appended(account.history, position, values)

    def settle(self, bill: Bill, culprit: np.ndarray, has_gradient: bool = False) -> None:
        """Account for a compiled stage's evaluations, and raise what any of them would have."""
        account = self.account
        account.num_full += int(bill.num_full)
        account.num_gradient += has_gradient * int(bill.num_full)
        account.num_surrogate += int(bill.num_surrogate)
        account.num_rounds += int(bill.num_rounds)
        if bill.fault != 0:
            self._checked(culprit[None], np.array([bill.fault]))
            account.num_nan += int(bill.num_nan) - 1
        stop_if_interrupted()
        if bill.is_exhausted:
            raise BudgetExhausted

    @property
    def num_full(self) -> int:
        return self.account.num_full

    @property
    def num_arrived(self) -> int:
        """With those of the batch that is running."""
        return self.num_full + self._num_uncounted

    @property
    def noise(self) -> float:
        """The sd of the log-likelihood at one point; 0 until it has been seen to be random."""
        return float(np.nan_to_num(self.account.noise))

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
        with np.errstate(all="ignore"):
            values = group_components(self._components(position))
            self.account.surrogate.keep_witness(position[:16], values[:16].sum(axis=1))
        self.account.num_components = max(self.account.num_components, values.shape[1])
        return values

    def _components(self, position: np.ndarray) -> np.ndarray:
        assert self.surrogate_evaluator is not None
        values = self._timed("surrogate", self.surrogate_evaluator, position)
        self.count_surrogate(self.surrogate_evaluator.cost(len(position)))
        return values

    def _unpaid(self, position: np.ndarray) -> np.ndarray:
        """The rows that need a call."""
        return np.arange(len(position))

    def _evaluate(self, position: np.ndarray) -> np.ndarray:
        self._afford(len(position))
        rows = self._pay(position)
        if rows.shape[1] > 1:
            self._keep_derived(position, rows, self.likelihood_evaluator.layout)
        return rows[:, 0]

    def _keep_derived(self, position: np.ndarray, rows: np.ndarray, layout: Layout) -> None:
        possible, account = np.isfinite(rows[:, 0]), self.account
        account.derived = appended(account.derived, position[possible], rows[possible, 1:])
        account.derived_layout = layout

    def _allowed_rows(self, position: np.ndarray) -> np.ndarray:
        rows = np.arange(len(position))
        if self.is_allowed is None or not len(rows):
            return rows
        return rows[self.is_allowed(position)]

    def _evaluator(self, has_gradient: bool) -> Evaluator:
        return self.gradient.evaluator if has_gradient else self.likelihood_evaluator

    def _afford(self, count: int, has_gradient: bool = False) -> None:
        total = self.num_full + self._evaluator(has_gradient).cost(count)
        if count and self.max_evaluations is not None and total > self.max_evaluations:
            raise BudgetExhausted
        self.account.num_rounds += bool(count)

    def _pay(self, position: np.ndarray, has_gradient: bool = False) -> np.ndarray:
        """The evaluator's rows, from the journal where it has them."""
        account, evaluator = self.account, self._evaluator(has_gradient)
        replay = self.gradient_replay if has_gradient else self.replay
        entries = np.full(len(position), -1) if replay is None else replay.take(position)
        rows, is_saved = np.flatnonzero(entries < 0), entries >= 0
        failed, values = np.zeros(len(position), bool), np.empty((0, 1))

        def arrive(indices: np.ndarray, arrived: np.ndarray, rejected: np.ndarray) -> None:
            failed[rows[indices]] = rejected
            self.num_awaited -= len(indices)
            self._num_uncounted += len(indices)
            for listener in self.listeners:
                listener(position[rows[indices]], arrived, rejected, has_gradient)

        if len(rows):
            self.num_awaited = len(rows)
            for announce in () if has_gradient else self.announcers:
                announce(position[rows])
            values = self._timed(
                "likelihood", evaluator, position[rows], arrive, is_typical=not has_gradient
            )
            if evaluator.is_parallel and not account.num_full and len(pair := twins(values)):
                self.check_alone(evaluator, position[rows[pair]], values[pair])
        if replay is not None and is_saved.any():
            fresh, saved = values, replay.rows[entries[is_saved]]
            values = np.empty((len(position), max(saved.shape[1], fresh.shape[1])))
            values[rows], values[is_saved] = fresh, saved
            failed[is_saved] = replay.failed[entries[is_saved]]
        self._num_uncounted = 0
        account.num_full += evaluator.cost(len(position))
        account.num_gradient += has_gradient * evaluator.cost(len(position))
        account.num_failed += int(failed.sum())
        if failed.any() and not account.failure_example:
            account.failure_example = evaluator.first_failure or self.describe(position[failed][0])
        return values

    def _timed(
        self,
        role: str,
        evaluator: Evaluator,
        position: np.ndarray,
        *on_values: Any,
        is_typical: bool = True,
    ) -> np.ndarray:
        stop_if_interrupted()
        opened = time.perf_counter()
        is_warm = evaluator.prepare(len(position)) or role in self._warm
        began = time.perf_counter()
        values = evaluator(position, *on_values)
        seconds = time.perf_counter() - began
        self.account.seconds += seconds + began - opened
        if is_typical:
            if is_warm:
                usage = getattr(self.account, role)
                usage.seconds += seconds
                usage.num_timed += len(position)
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
        example = self.account.nan_example or self.describe(position[is_nan][0])
        if self.raise_on_nan:
            raise LikelihoodError(
                f"The log-likelihood is NaN at {example}. Return -inf for impossible parameters, "
                'or pass on_nan="reject" to treat NaN that way.'
            )
        self.account.num_nan += int(is_nan.sum())
        self.account.nan_example = example
        return np.where(is_nan, -np.inf, values)
