"""Handing points to whichever worker is free, and trying again when one dies."""

import math
from collections import Counter, deque
from collections.abc import Iterator

import numpy as np

from smcdar_jax.evaluation.interrupts import stop_if_interrupted
from smcdar_jax.evaluation.workers.job import Batch, Failure, Outcome, Reply
from smcdar_jax.evaluation.workers.pools import Crash, Pool, Task

_ATTEMPTS = 3  # for a point whose worker dies

Arrival = tuple[range, Outcome]


class _Backlog:
    """The rows of one batch that are not under way."""

    def __init__(self, count: int) -> None:
        self.fresh = deque([range(count)])
        self.again: deque[range] = deque()  # each is a task as it stands
        self.suspects: deque[range] = deque()  # each must run with nothing beside it
        self.crashes: Counter[range] = Counter()
        self.num_running = 0

    def split(self, rows: range) -> None:
        self.again.extend(range(row, row + 1) for row in rows)


class Scheduler:
    """The clock sizes tasks of separate calls, to about `seconds`, which changes no value.

    A vectorized function gets fixed pieces instead, since its rounding may depend on the batch.
    """

    def __init__(self, pool: Pool, piece: int | None, seconds: float) -> None:
        self._pool, self._piece, self._seconds = pool, piece, seconds
        self._seconds_per_point = math.inf

    def run(self, batch: Batch, count: int) -> Iterator[list[Arrival]]:
        """Yield rows and their outcomes, in groups that finished together."""
        backlog, pool = _Backlog(count), self._pool
        while count:
            while pool.has_room() and (rows := self._next_rows(backlog, count)):
                part = {name: column[rows.start : rows.stop] for name, column in batch.items()}
                pool.submit(Task(rows, part, self._seconds))
                backlog.num_running += 1
            arrivals = []
            for task, outcome in pool.wait(self._demand(backlog)):
                backlog.num_running -= 1
                if isinstance(outcome, Crash):
                    arrivals += self._after_crash(task.rows, outcome, backlog)
                else:
                    arrivals += self._after_reply(task.rows, outcome, backlog)
            if arrivals:
                count -= sum(len(rows) for rows, _ in arrivals)
                yield arrivals
            stop_if_interrupted()

    def _demand(self, backlog: _Backlog) -> int:
        return len(backlog.again) + math.ceil(sum(map(len, backlog.fresh)) / (self._piece or 1))

    def _next_rows(self, backlog: _Backlog, remaining: int) -> range | None:
        if backlog.suspects:  # the first stays here until it has a verdict
            return None if backlog.num_running else backlog.suspects[0]
        if backlog.again:
            return backlog.again.popleft()
        if not backlog.fresh:
            return None
        share = remaining / (2 * self._pool.size - 1)  # tasks shrink, so workers end together
        size = self._piece or max(int(min(self._seconds / self._seconds_per_point, share)), 1)
        rows = backlog.fresh.popleft()
        if len(rows) > size:
            backlog.fresh.appendleft(rows[size:])
        return rows[:size]

    def _after_reply(self, rows: range, reply: Reply, backlog: _Backlog) -> list[Arrival]:
        if rows in backlog.suspects:
            if not reply.outcomes:
                return []
            backlog.suspects.remove(rows)
        arrivals: list[Arrival] = []
        for outcome in reply.outcomes:
            if self._piece and len(rows) > 1 and _is_rejectable(outcome):
                backlog.split(rows)  # to find which points are at fault
                return []
            size = len(outcome) if isinstance(outcome, np.ndarray) else 1
            arrivals.append((rows[:size], outcome))
            rows = rows[size:]
        if arrivals and reply.seconds:
            self._seconds_per_point = reply.seconds / sum(len(done) for done, _ in arrivals)
        if rows:
            (backlog.again if self._piece else backlog.fresh).appendleft(rows)
        return arrivals

    def _after_crash(self, rows: range, crash: Crash, backlog: _Backlog) -> list[Arrival]:
        was_alone = rows in backlog.suspects
        if was_alone:
            backlog.suspects.remove(rows)
        backlog.crashes[rows] += 1
        crashes = backlog.crashes[rows]
        # A vectorized piece is retried whole once, so that a stray crash changes no value.
        if len(rows) > 1 and (crashes > 1 or not self._piece):
            backlog.split(rows)
        elif self._pool.shares_workers and not was_alone:
            backlog.suspects.append(rows)
        elif crashes < _ATTEMPTS and not was_alone:
            backlog.again.append(rows)
        else:
            return [(rows, Failure(f"killed its worker in {crashes} attempts ({crash.reason})."))]
        return []


def _is_rejectable(outcome: Outcome) -> bool:
    return isinstance(outcome, Failure) and not outcome.is_misuse
