"""Who tests a proposal: the likelihood, a cheap model in its place, or the emulator's own errors.

A trainer names the referee along with each proposal, and the loop treats them all alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.proposal import Proposal, Scored, implied_log_likelihood, log_target
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.auto.plan import FULL_TEST, Plan

_NETWORK_TEST = 256  # a network takes long to fit, and learns little from a few more examples
_OUTPUT_TEST = 20  # outputs teach more than one number does
_GROWTH = 0.2  # a frontier's size, over the points of the same goal's cycles that went badly
_LEAST_CHEAP, _BOOST = 72, 4  # points in a batch of a cheap model, and the most times as many

CheapLikelihood = Callable[[np.ndarray], np.ndarray]  # corrected, and of positions


class Batch(NamedTuple):
    tests: int  # random draws of the proposal
    frontier: int  # points that are chosen to learn from
    checks: int = 0  # those of a cheap model's that meet the likelihood too

    def scaled_to(self, size: float) -> "Batch":
        tests = math.ceil(size * self.tests / (self.tests + self.frontier))
        return Batch(tests, int(size) - tests)


def usual_batch(proposal: Proposal, failed: int) -> Batch:
    """Batches grow, so that a goal that takes long is not fitted for too often."""
    more = int(_GROWTH * failed)
    if proposal.outputs is None:
        least = _NETWORK_TEST if proposal.emulator.has_network else FULL_TEST
        return Batch(max(least, more), max(least // 2, more))
    least = _OUTPUT_TEST if proposal.outputs.network is None else _NETWORK_TEST // 2
    return Batch(max(least, more // 2), max(least, more))


def weighed(
    runner: Runner, proposal: Proposal, points: Scored, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log(target / proposal), and the values. The emulator stands in for any that were given up."""
    is_unknown = ~runner.ledger.is_known(points.position)
    if is_unknown.any():
        values, guessed = (
            values.copy(),
            runner.score(proposal.floorless, points.position[is_unknown]),
        )
        values[is_unknown] = implied_log_likelihood(guessed, proposal.powers)
    return log_target(points, proposal.powers, values) - points.log_proposal, values


class Referee:
    """The likelihood itself."""

    def __init__(self, runner: Runner, plan: Plan) -> None:
        self.runner, self.ledger, self.plan = runner, runner.ledger, plan

    def batch(self, usual: Batch, allowance: float) -> Batch:
        """One that leaves room for another."""
        return usual.scaled_to(self.plan.batch_size(sum(usual), allowance / 2))

    def judge(
        self, proposal: Proposal, points: Scored, frontier: np.ndarray, batch: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        """log(target / proposal) and the log-likelihood at the points. The frontier is run too."""
        values = self._values(np.vstack([points.position, frontier]), batch)[: batch.tests]
        return weighed(self.runner, proposal, points, values)

    def best_density(self, proposal: Proposal, points: Scored) -> np.ndarray:
        """The nearest to the target that costs no evaluation: the proposal without its floor."""
        return self.runner.score(proposal.floorless, points.position).log_proposal

    def _values(self, position: np.ndarray, batch: Batch) -> np.ndarray:
        return self.ledger.log_likelihood_once(position)


class CheapReferee(Referee):
    """A corrected surrogate or coarse model. A few of its points keep the correction up to date."""

    def __init__(self, runner: Runner, plan: Plan, function: CheapLikelihood) -> None:
        super().__init__(runner, plan)
        self.function = function

    def batch(self, usual: Batch, allowance: float) -> Batch:
        ratio = self.runner.context.cost_ratio
        size = max(min(max(ratio / _BOOST, 1), _BOOST) * _LEAST_CHEAP, sum(usual))
        checks = self.plan.batch_size(size / max(ratio, _BOOST), allowance / 4)
        return usual.scaled_to(size)._replace(checks=checks)

    def best_density(self, proposal: Proposal, points: Scored) -> np.ndarray:
        return log_target(points, proposal.powers, self.function(points.position))

    def _values(self, position: np.ndarray, batch: Batch) -> np.ndarray:
        values = self.function(position)
        rows = self.runner.context.generator.permutation(len(position))
        self.ledger.log_likelihood_once(position[rows[: batch.checks]])
        return values


class PredictedReferee(Referee):
    """The emulator's own error bars, when they say that a real test would pass easily.

    They cannot show a better fit beyond the draws, so the frontier is run if it `explores`.
    """

    def __init__(self, runner: Runner, plan: Plan, errors: np.ndarray, explores: bool) -> None:
        super().__init__(runner, plan)
        self.errors, self.explores = errors, explores

    def batch(self, usual: Batch, allowance: float) -> Batch:
        return Batch(0, super().batch(usual, allowance).frontier if self.explores else 0)

    def judge(
        self, proposal: Proposal, points: Scored, frontier: np.ndarray, batch: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        self.ledger.log_likelihood_once(frontier)
        return self.errors, np.empty(0)
