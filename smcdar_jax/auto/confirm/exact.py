"""Exact draws: those of the proposals, kept in proportion to the likelihood over the emulator."""

import numpy as np

from smcdar_jax.auto import doubts
from smcdar_jax.auto.confirm.sample import SURPLUS, Sample, dilution, draws_needed
from smcdar_jax.auto.confirm.witnesses import (
    MAX_LOST,
    Probed,
    call_witnesses,
    lacks_optimum,
    share_astray,
    share_gained,
    share_unlearnt,
)
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.effort import MEASURE, PROPOSE
from smcdar_jax.auto.explore.proposal import Proposal
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.core.evidence import Estimate, PathEvidence
from smcdar_jax.core.particles import POSTERIOR, Target, distinct_share, first_copies
from smcdar_jax.core.weights import effective_share
from smcdar_jax.kernels.stage import Place, Step

_FIRST_DRAWS = 2 * FULL_TEST  # by which a proposal is judged before the witnesses
_MARGIN = 1.005  # over the draws that seem needed, which saves a last tiny round
_MOST_MORE = 3  # times the draws so far, before the proposal is judged again
_TOLERATED_WASTE = 0.1  # of the particles' number, before learning more is worth a try
_LEAST_EFFICIENCY = 0.25


def room_to_confirm(learner: Learner) -> float:
    """The evaluations that a budget leaves for learning, beyond one sample. Negative if none."""
    least = SURPLUS * dilution(learner.noise) * learner.context.num_particles + _FIRST_DRAWS
    return learner.plan.remaining - least


def confirm(learner: Learner, patience: int) -> tuple[Step, Ending] | None:
    """None if `patience` evaluations, or all that there is room for, give no sample."""
    goal = Confirmation(learner, patience)
    trial, is_met = learn(learner, goal, min(patience, room_to_confirm(learner)))
    if not (is_met or goal.has_enough):
        return None
    # With no particles to turn to, a whole sample and a warning beat emulated draws.
    is_doubtful = (
        goal.sample.weights.pareto_k > doubts.MOST_PARETO_K or goal.lost > doubts.NOTABLY_LOST
    )
    if not is_met and is_doubtful and learner.plan.can_start_moving:
        return None
    sample, particles = goal.sample, goal.sample.resampled()
    lost, weights = max(goal.lost, sample.share_astray), sample.weights
    evidence = sample.evidence.times(Estimate(0.0, lost))
    path = PathEvidence.start(len(particles.position), evidence.value)
    share, distinct = effective_share(weights.logs), distinct_share(particles.position)
    moves = learner.explorer.moves(trial.fit.proposal, trial.cycle, share, distinct)
    step = Step(Place(particles, Target(POSTERIOR, 0.0), path), share * len(sample), moves)
    copies = np.bincount(first_copies(particles.position)[1]) / len(particles.position)
    return step, Ending(
        evidence,
        lost,
        list(doubts.about_sample(weights.pareto_k, lost, goal.is_at_rest)),
        ess=float(1 / (copies @ copies + sample.kinship)),
        pareto_k=weights.pareto_k,
    )


class Confirmation:
    """The goal of a whole sample that the likelihood has weighted, and that lacks no mass.

    Learning goes on until it has cost as much as the proposal's errors would waste, while the
    weights have a heavy tail, and while witnesses bring in mass.
    """

    powers = POSTERIOR

    def __init__(self, learner: Learner, patience: float) -> None:
        self.learner, self.patience, self.sample = learner, patience, Sample(learner)
        self.effort, self.is_at_rest = MEASURE, False  # the first cycle is often the last
        self.heard: list[Proposal] = []  # those that have been checked for lost mass
        self.probed: Probed | None = None  # in the last check
        self.lost = 0.0  # the share that came in after the last: as much may still be lacking

    @property
    def has_enough(self) -> bool:
        return 0 < len(self.sample) >= self._needed(self.sample.weights)

    def is_met(self, trial: Trial) -> bool:
        """A proposal whose test is promising meets the witnesses, and then completes the sample."""
        fit, weights, sample = trial.fit, trial.weights, self.sample
        remaining, is_final = self.learner.plan.remaining, self.effort.is_final
        self.effort = PROPOSE
        if weights.shows_false_peak or not remaining or not self._is_promising(weights, trial):
            return False
        if is_final:  # the test's draws have yet to be paid for, if a cheap model judged them
            sample.begin(
                fit.draws, trial.points.rows(slice(int(min(len(trial.values), remaining))))
            )
            sample.extend(_FIRST_DRAWS - len(sample))
            weights = sample.latest
        if not (self._is_promising(weights, trial) and self._is_whole(trial, weights.logs)):
            return False
        if not (is_final and fit.is_at_rest) and self.learner.plan.remaining:
            fit = self.learner.measured(fit)
            sample.begin(fit.draws, trial.points.rows(slice(0)))
            sample.extend(_FIRST_DRAWS)
        self.is_at_rest = fit.is_at_rest
        return (fit.is_at_rest or self._must_end(trial)) and self._complete(trial)

    def _must_end(self, trial: Trial) -> bool:
        """Particles would do worse on a thin ridge than a sample that may have to warn."""
        return trial.fit.proposal.has_ridge and trial.spent > self.patience / 2

    def _needed(self, weights: Weights) -> float:
        context = self.learner.context
        return draws_needed(weights, context.num_particles, context.method.moved_share)

    def _shortfall(self, weights: Weights) -> float:
        """The further draws, with these weights, that would complete the sample."""
        held = len(self.sample) and len(self.sample) / self._needed(self.sample.weights)
        return self._needed(weights) * (1 - held)

    def _is_promising(self, weights: Weights, trial: Trial) -> bool:
        if weights.efficiency < _LEAST_EFFICIENCY or weights.is_heavy:
            return False
        count, wanted = len(weights.logs), self.learner.context.num_particles
        allowed = dilution(weights.noise) * ((SURPLUS + _TOLERATED_WASTE) * wanted + trial.spent)
        uncounted = 0 if len(self.sample) else count  # the test's draws will join the sample
        is_affordable = self._shortfall(weights) <= self.learner.plan.remaining + uncounted
        return is_affordable and self._needed(weights) <= allowed + 2 * count

    def _is_whole(self, trial: Trial, log_weights: np.ndarray) -> bool:
        """Whether witnesses bear the proposal out, or the last two fits have gained no mass.

        An emulator creeps into a tail by fits and starts, so one small gain shows little.
        """
        learner, fit, before = self.learner, trial.fit, self.lost
        if lacks_optimum(learner, log_weights):
            self.lost = 1.0
            return False
        cost = trial.spent / learner.context.num_particles
        most = min(MAX_LOST * (1 + cost), doubts.NOTABLY_LOST)
        earlier, self.heard, self.lost = self.heard, [*self.heard, fit.proposal], 0.0
        if self.probed is not None:
            unlearnt = share_unlearnt(learner, self.probed, fit.proposal, log_weights)
            astray = share_astray(fit.proposal, trial.points, trial.weights.steady)
            self.lost = max(share_gained(learner, earlier, fit) + unlearnt, astray)
            if max(before, self.lost) <= most or self._must_end(trial):
                return True
        is_contradicted, self.probed = call_witnesses(learner, fit, log_weights)
        return not is_contradicted and self.lost <= most

    def _complete(self, trial: Trial) -> bool:
        """Draw until there are enough, unless the proposal turns out too poor."""
        sample = self.sample
        while self._is_promising(sample.latest, trial):
            more = _MARGIN * self._shortfall(sample.latest) + 1
            if self.has_enough:
                if not sample.weights.is_heavy:
                    return True
                if sample.counts[-1] > len(sample) / 2 or not self.learner.plan.remaining:
                    break
                more = max(sample.counts[-1], _FIRST_DRAWS)  # which shrink earlier heavy weights
            sample.extend(min(more, _MOST_MORE * len(sample)))
        return False
