"""How many evaluations each part may have, within the budget and in the cluster's rounds."""

import math

from smcdar_jax.auto.guide import Guide
from smcdar_jax.kernels.stage import Context

FULL_TEST = 48  # random explorers in a test
_NETWORK_TEST = 256  # a network takes long to fit, and learns little from a few more examples
_OUTPUT_TEST = 20  # outputs teach more, and their errors can be foreseen
_GROWTH = 0.3  # a test's size, over what has been spent at its temperature
_LEAST_ROUND = 8
_LEAST_TRIED, _BOOST = 72, 4  # points in a round of a cheap model, and the most times as many
_SEARCH_SHARE = 0.2  # of a budget
_STAGE_SHARE = 0.12  # of what is left: a dozen stages then leave a fifth for the posterior
_FINAL_SHARE, _FINAL_TEST = 0.1, (16, 200)  # of a budget, and the bounds on that
_CLIMBING_NOISE = 0.1  # the sd of a random likelihood that finite differences can bear
_CLIMB = 50  # evaluations for each parameter, that a pair of climbs may take
_CLIMBING_SHARE, _CROSSING_SHARE = 0.25, 0.7  # of what is left, and of the budget


def least_budget(dimension: int) -> int:
    return _FINAL_TEST[0] + 24 + 4 * dimension


class Plan:
    """With no budget, everything can be afforded."""

    def __init__(self, context: Context, dimension: int, budget: int | None) -> None:
        self.ledger, self.dimension, self.budget = context.ledger, dimension, budget
        self.round_size = context.method.round_size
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
    def is_tight(self) -> bool:
        """Whether a stage cannot have a full test and another try."""
        return _STAGE_SHARE * self.total < 4 * FULL_TEST

    @property
    def can_climb(self) -> bool:
        return self.ledger.noise <= _CLIMBING_NOISE

    @property
    def can_follow_leads(self) -> bool:
        return self.can_climb and _CLIMBING_SHARE * self.spare >= _CLIMB * self.dimension

    @property
    def crossing_limit(self) -> float:
        """Real particles must hand back to the emulator by then, so that it can finish."""
        return _CROSSING_SHARE * self.total

    def search_size(self, usual: int) -> int:
        most = max(_SEARCH_SHARE * self.total, 2 * self.dimension + 12)
        return self._in_rounds(int(min(usual, most)), self.limit / 2)

    def round(self, guide: Guide, spent: int, allowance: float) -> tuple[int, int]:
        """How many random explorers to evaluate, and how many points of the frontier."""
        tests, far = self._sizes(guide, spent)
        size = int(min(tests + far, max(allowance / 2, _LEAST_ROUND), self.spare))
        size = self._in_rounds(size, self.spare)
        tests = math.ceil(size * tests / (tests + far))
        return tests, size - tests

    def cheap_round(self, guide: Guide, tried: int, cost_ratio: float) -> tuple[int, int, int]:
        """The same for a cheap model that stands in, and how many of those get a real run too."""
        tests, far = self._sizes(guide, tried)
        boost = min(max(cost_ratio / _BOOST, 1), _BOOST)
        most = max(boost * _LEAST_TRIED, tests + far)
        tests, far = (int(size * most / (tests + far)) for size in (tests, far))
        real = max(_LEAST_ROUND, min(most / max(cost_ratio, _BOOST), self.stage_allowance / 4))
        return tests, far, self._in_rounds(int(min(real, self.spare)), self.spare)

    def top_up(self, count: int) -> int:
        """How many more evaluations would keep every worker busy beside these."""
        room = self.ledger.allowance - self.ledger.num_full
        return self._in_rounds(count, room) - count

    def _sizes(self, guide: Guide, spent: int) -> tuple[int, int]:
        if guide.outputs is not None and guide.outputs.network is not None:
            return (size := max(_NETWORK_TEST, int(_GROWTH * spent / 4))), size
        if guide.outputs is not None:
            return (size := max(_OUTPUT_TEST, int(_GROWTH * spent / 2))), size
        tests = max(
            _NETWORK_TEST if guide.emulator.has_network else FULL_TEST, int(_GROWTH * spent)
        )
        return tests, tests // 2

    def _in_rounds(self, count: int, most: float) -> int:
        whole = count + -count % (self.round_size or 1)
        return whole if whole <= most else count
