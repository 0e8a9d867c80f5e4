"""How many evaluations each part may have, within the budget and in the cluster's rounds."""

import math

from smcdar_jax.auto.guide import Guide
from smcdar_jax.kernels.stage import Workshop

FULL_TEST = 48  # random explorers in a test
_NETWORK_TEST = 256  # a network takes long to fit, and learns little from a few more examples
_OUTPUT_TEST = 20  # outputs teach more, and their errors can be foreseen
_GROWTH = 0.3  # a test's size, over what has been spent at its temperature
_LEAST_ROUND = 8
_SEARCH_SHARE = 0.2  # of a budget
_STAGE_SHARE = 0.12  # of what is left: a dozen stages then leave a fifth for the posterior
_FINAL_SHARE, _FINAL_TEST = 0.1, (16, 200)  # of a budget, and the bounds on that
_CLIMB = 50  # evaluations for each parameter, that a pair of climbs may take
_CLIMBING_SHARE, _CROSSING_SHARE = 0.25, 0.7  # of what is left, and of the budget


def least_budget(dimension: int) -> int:
    return _FINAL_TEST[0] + 24 + 4 * dimension


class Plan:
    """With no budget, everything can be afforded."""

    def __init__(self, workshop: Workshop, dimension: int, budget: int | None) -> None:
        self.ledger, self.dimension, self.budget = workshop.ledger, dimension, budget
        self.round_size = workshop.method.round_size
        self.total = math.inf if budget is None else budget
        self.final_test = 0
        if budget is not None:
            size = min(max(int(_FINAL_SHARE * budget), _FINAL_TEST[0]), _FINAL_TEST[1])
            self.final_test = self._in_rounds(size, budget / 3)

    @property
    def limit(self) -> float:
        """The number of evaluations at which only the final test is left."""
        return self.total - self.final_test

    @property
    def spare(self) -> float:
        return max(self.limit - self.ledger.num_full, 0)

    @property
    def stage_allowance(self) -> float:
        return _STAGE_SHARE * self.spare

    @property
    def can_climb(self) -> bool:
        return _CLIMBING_SHARE * self.spare >= _CLIMB * self.dimension

    @property
    def crossing_limit(self) -> float:
        """Real particles must hand back to the emulator by then, so that it can finish."""
        return _CROSSING_SHARE * self.total

    def search_size(self, usual: int) -> int:
        most = max(_SEARCH_SHARE * self.total, 2 * self.dimension + 12)
        return self._in_rounds(int(min(usual, most)), self.limit / 2)

    def round(self, guide: Guide, spent: int, allowance: float) -> tuple[int, int]:
        """How many random explorers to evaluate, and how many points of the frontier."""
        has_outputs, has_network = guide.outputs is not None, guide.emulator.has_network
        least = _OUTPUT_TEST if has_outputs else _NETWORK_TEST if has_network else FULL_TEST
        share = 1 / 2 if has_outputs else 2 / 3
        size = max(least, _GROWTH * spent * (share if has_outputs else 1)) / share
        size = int(min(size, max(allowance / 2, _LEAST_ROUND), self.spare))
        size = self._in_rounds(size, self.spare)
        return round(share * size), size - round(share * size)

    def top_up(self, count: int) -> int:
        """How many more evaluations would keep every worker busy beside these."""
        room = self.ledger.allowance - self.ledger.num_full
        return self._in_rounds(count, room) - count

    def _in_rounds(self, count: int, most: float) -> int:
        whole = count + -count % (self.round_size or 1)
        return whole if whole <= most else count
