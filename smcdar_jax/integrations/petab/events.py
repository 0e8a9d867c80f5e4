"""SBML's rules for events (Level 3, section 4.12), at one moment of one experiment."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.dynamics import Event
from smcdar_jax.integrations.petab.failures import Impossible, SolverFailed

_LONGEST_CASCADE = 10_000


class _Pending(NamedTuple):
    time: float
    event: Event
    values: dict[str, float] | None  # if they were read at the trigger


class Agenda:
    """The events that have been triggered and not yet executed. `model` gives values by name."""

    def __init__(self, events: list[Event], model: Any) -> None:
        self._events, self._model = events, model
        self._were_true = [each.was_true for each in events]
        self._pending: list[_Pending] = []

    @property
    def next_time(self) -> float:
        return min((each.time for each in self._pending), default=math.inf)

    def rewind(self) -> None:
        """The clock has been set back, so a trigger that reads it may fire at the start again."""
        self._were_true = [
            bool(self._model[each.trigger]) and (each.was_true or not each.reads_time)
            for each in self._events
        ]

    def execute(self, now: float, assign: Callable[[dict[str, float]], None]) -> None:
        """All that is due, with whatever that triggers in turn."""
        for _ in range(_LONGEST_CASCADE):
            self._test_triggers(now)
            due = [each for each in self._pending if each.time <= now]
            if not due:
                return
            chosen = self._first_of(due)
            self._pending.remove(chosen)
            assign(self._values(chosen.event) if chosen.values is None else chosen.values)
        raise SolverFailed(f"its events trigger each other without end at time {now:g}")

    def _test_triggers(self, now: float) -> None:
        for index, event in enumerate(self._events):
            is_true = bool(self._model[event.trigger])
            if is_true and not self._were_true[index]:
                values = self._values(event) if event.reads_at_trigger else None
                self._pending.append(_Pending(self._time_of(event, now), event, values))
            elif not (is_true or event.is_persistent):
                self._pending = [each for each in self._pending if each.event is not event]
            self._were_true[index] = is_true

    def _time_of(self, event: Event, now: float) -> float:
        delay = self._model[event.delay] if event.delay else 0.0
        if not delay >= 0:
            raise Impossible(f"the event {event.name} has a delay of {delay:g}")
        # Rounded, so that 0.1 + 0.2 is not after a measurement at 0.3.
        return float(f"{now + delay:.15g}") if delay else now

    def _values(self, event: Event) -> dict[str, float]:
        return {symbol: self._model[rule] for symbol, rule in event.changes.items()}

    def _first_of(self, due: list[_Pending]) -> _Pending:
        """SBML leaves the order open without priorities, and makes it random between equal ones."""
        ranked = [(self._model[each.event.priority], each) for each in due if each.event.priority]
        if not ranked:
            return due[0]
        highest, first = max(ranked, key=lambda pair: pair[0])
        for priority, other in ranked:
            if priority == highest and _interfere(first.event, other.event):
                raise InputError(
                    f"The events {first.event.name} and {other.event.name} are due at once with "
                    f"the same priority, {highest:g}, and their order matters. SBML then chooses "
                    "at random, so the model has no likelihood. Give them different priorities."
                )
        return first


def _interfere(one: Event, other: Event) -> bool:
    return one is not other and any(
        a.changes.keys() & (b.reads | b.changes.keys()) for a, b in ((one, other), (other, one))
    )
