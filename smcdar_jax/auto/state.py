"""All that "auto" carries from one stage to the next, and so all that a checkpoint holds of it."""

from dataclasses import dataclass, field
from typing import Literal

from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.explorer import ExplorerState
from smcdar_jax.auto.find.finder import FindState
from smcdar_jax.auto.find.search import Search
from smcdar_jax.auto.learn.learner import LearnerState
from smcdar_jax.auto.learn.tempering import TemperingState
from smcdar_jax.auto.move.hamiltonian.bridge import BridgeState
from smcdar_jax.auto.move.mover import MoveState
from smcdar_jax.auto.move.steps import Tuning

# Raise this whenever a field below, or in its parts, changes its name or its meaning. An unfinished
# checkpoint of another version then goes on from its evaluations alone.
STATE_VERSION = 4

Phase = Literal[
    "search",
    "climb",
    "learn",
    "start_moving",
    "move",
    "scout",
    "bridge",
    "confirm",
    "emulate",
    "project",
    "done",
]


@dataclass
class AutoState:
    phase: Phase = "search"
    num_inherited: int = 0  # evaluations that another version of the method made for this run
    may_climb: bool = False  # whether it tempers from the prior, and climbs have a turn to come
    search: Search | None = None
    find: FindState = field(default_factory=FindState)
    explorer: ExplorerState = field(default_factory=ExplorerState)
    learner: LearnerState = field(default_factory=LearnerState)
    tempering: TemperingState = field(default_factory=TemperingState)
    move: MoveState = field(default_factory=MoveState)
    tuning: Tuning = field(default_factory=Tuning)
    bridge: BridgeState = field(default_factory=BridgeState)
    instead_of_scouts: Phase = "climb"  # where the run goes on, if the gradient fails them
    ending: Ending | None = None
