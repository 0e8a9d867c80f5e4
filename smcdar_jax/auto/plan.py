"""How many evaluations each phase may have, within the budget and in the cluster's rounds."""

import math

from smcdar_jax.evaluation.forward_ledger import ForwardLedger
from smcdar_jax.kernels.stage import Context

FULL_TEST = 48  # random draws in a test
KEPT_SWEEPS = 4  # at the posterior: the particles after each of the last so many are the sample
MANY_PARAMETERS = 20  # beyond this, an emulator learns little more than a quadratic
NUM_SCOUTS = 32
_LEAST_BATCH = 8
_SEARCH_SHARE = 0.2  # of a budget
_STAGE_SHARE = 0.12  # of what is left: a dozen stages then leave a fifth for the posterior
_FINAL_SHARE, _FINAL_TEST = 0.1, (16, 200)  # of a budget, and the bounds on that
_LEAST_TEMPERING = 35  # evaluations for each input of a forward model
_CLIMBING_NOISE = 0.1  # the sd of a random likelihood that finite differences can bear
_CLIMB_STEPS = 20
_MANY_INPUTS, _LEAST_PROJECTING = 30, 10  # from which only a subspace is learnt; runs for each
_WORKING_PARTICLES, _PER_DIMENSION = 512, 16
_MOVING_SHARE = 0.7  # of a budget, after which particles stop, so that the emulator can finish
_LEAST_STEPS = 24  # of every working particle, for them to be worth starting
_BRIDGE_PARTICLES = 256
_BRIDGE_STEPS, _SCOUT_STEPS = 32, 128  # gradients for each particle and each scout, at the least


def least_budget(dimension: int) -> int:
    return _FINAL_TEST[0] + 24 + 4 * dimension


class Plan:
    """With no budget, everything can be afforded."""

    def __init__(
        self, context: Context, dimension: int, budget: int | None, offers_gradient: bool = False
    ) -> None:
        self.ledger, self.dimension, self.budget = context.ledger, dimension, budget
        self.method, self.num_particles = context.method, context.num_particles
        self.round_size, self.offers_gradient = self.method.round_size, offers_gradient
        self.total = math.inf if budget is None else budget
        self.final_test = 0
        if budget is not None:
            size = min(max(int(_FINAL_SHARE * budget), _FINAL_TEST[0]), _FINAL_TEST[1])
            self.final_test = self.in_rounds(size, budget / 3)

    @property
    def limit(self) -> float:
        """The number of evaluations at which only the final test is left."""
        return self.total - self.final_test

    @property
    def remaining(self) -> float:
        return max(self.limit - self.ledger.num_full, 0)

    @property
    def stage_allowance(self) -> float:
        return _STAGE_SHARE * self.remaining

    @property
    def is_tight(self) -> bool:
        """Whether a stage cannot have a full test and another try."""
        return _STAGE_SHARE * self.total < 4 * FULL_TEST

    @property
    def can_temper(self) -> bool:
        """If not, a forward model does better by climbs alone."""
        inputs = self.ledger.inputs if isinstance(self.ledger, ForwardLedger) else ()
        return self.total >= _LEAST_TEMPERING * len(inputs)

    @property
    def must_project(self) -> bool:
        """For a forward model with too many inputs to emulate, and too few runs to move."""
        ledger = self.ledger
        if not isinstance(ledger, ForwardLedger) or len(ledger.inputs) <= _MANY_INPUTS:
            return False
        has_room = self.total >= _LEAST_PROJECTING * len(ledger.inputs) and self.can_climb
        return has_room and not self.can_start_moving and ledger.misfit.evaluator().differentiable

    @property
    def can_climb(self) -> bool:
        return self.ledger.noise <= _CLIMBING_NOISE

    def can_climb_within(self, evaluations: float) -> bool:
        """Each step of a climb fills a round, however few points it has."""
        return self.can_climb and evaluations >= _CLIMB_STEPS * (self.round_size or 0)

    @property
    def working_size(self) -> int:
        """An emulator's mixture is fitted to these, so there are more for more parameters."""
        usual = min(_WORKING_PARTICLES, max(self.num_particles, _WORKING_PARTICLES // 2))
        return self.method.working_particles or max(usual, _PER_DIMENSION * self.dimension)

    @property
    def bridge_size(self) -> int:
        return self.method.working_particles or self.in_rounds(_BRIDGE_PARTICLES, math.inf)

    @property
    def num_scouts(self) -> int:
        return self.in_rounds(NUM_SCOUTS, math.inf)

    @property
    def bridge_cost(self) -> float:
        return _BRIDGE_STEPS * max(self.bridge_size, self.num_particles / KEPT_SWEEPS)

    @property
    def expects_scouts(self) -> bool:
        """With so many parameters, more draws of the prior would find no more modes."""
        return self.offers_gradient and self.dimension > MANY_PARAMETERS

    @property
    def can_scout(self) -> bool:
        return self.room_to_move >= self.bridge_cost + _SCOUT_STEPS * self.num_scouts

    @property
    def room_to_move(self) -> float:
        """Evaluations that real particles may still have, beyond those for their evidence."""
        return _MOVING_SHARE * self.total - self.ledger.num_full - self.num_particles

    @property
    def can_start_moving(self) -> bool:
        """Once false it stays so, and particles that have run out of room never start again."""
        size = max(self.working_size, self.num_particles / KEPT_SWEEPS)
        return self.room_to_move >= _LEAST_STEPS * size

    @property
    def must_move(self) -> bool:
        """Whether the user wants real particles all the way, and they have room."""
        highest = self.method.surrogate_temperature
        return highest != "auto" and highest < 1 and self.can_start_moving

    def search_size(self, usual: int) -> int:
        most = max(_SEARCH_SHARE * self.total, 2 * self.dimension + 12)
        most = most if self.can_temper else self.dimension + 4  # which only choose where to climb
        return self.in_rounds(int(min(usual, most)), self.limit / 2)

    def batch_size(self, wanted: float, most: float) -> int:
        """For one cycle of learning. It is never tiny, unless there is nothing to spend."""
        size = int(min(max(min(wanted, most), _LEAST_BATCH), self.remaining))
        return size + self.top_up(size) if most else 0

    def top_up(self, count: int) -> int:
        """How many more would fill their round. The last of a budget goes in one, however short."""
        return int(max(min(self.in_rounds(count, math.inf), self.remaining) - count, 0))

    def in_rounds(self, count: int, most: float) -> int:
        whole = count + -count % (self.round_size or 1)
        return whole if whole <= most else count
