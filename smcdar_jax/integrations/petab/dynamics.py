"""A model as the solver takes it: smooth equations, and a list of all that interrupts them."""

from typing import NamedTuple

from smcdar_jax.integrations.petab.formulas import Formula

RUNNING = "smcdar_running"  # 0 once a watched switch has moved, which freezes the state
STOPPED = "smcdar_stopped"  # the time at which it did
WATCHES_RATES = "smcdar_watches_rates"  # 0 to watch only the switches that triggers read


class Scheduled(NamedTuple):
    """A comparison or a rounding that depends on the time alone, so its jumps can be foreseen."""

    name: str  # of the parameter that holds its level between jumps
    level: Formula
    gap: Formula  # 0 where its two sides are equal, or its argument is whole
    is_sign: bool  # of the difference in an equation, which is true as it passes through 0


class Watched(NamedTuple):
    """One that depends on the state, so the solver has to find its jumps."""

    level: str
    last: str  # the parameter with its level at the last stop


class Event(NamedTuple):
    """Its formulas are the names of rules in the compiled model. An absent one is None."""

    name: str
    trigger: str
    delay: str | None
    priority: str | None
    changes: dict[str, str]  # by symbol
    was_true: bool  # before the start
    reads_time: bool  # in its trigger
    is_persistent: bool
    reads_at_trigger: bool
    reads: frozenset[str]  # the symbols on which its outcome depends, once it is due


class Dynamics(NamedTuple):
    sbml: str  # with no initial assignments, and none of the model's events
    scheduled: tuple[Scheduled, ...]
    watched: list[Watched]
    events: list[Event]
    homes: dict[str, str]  # the compartment of each species that is read as a concentration
    may_pulse: bool  # whether a long step could pass over something that no switch marks
