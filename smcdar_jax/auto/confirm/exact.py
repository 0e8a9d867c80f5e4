"""Exact draws: those of the proposal, kept in proportion to the likelihood over the emulator."""

import math
from statistics import fmean

from smcdar_jax.auto.confirm.look import MAX_LOST, Look, look_beyond_draws
from smcdar_jax.auto.confirm.sample import LEAST_EFFICIENCY, SURPLUS, Sample, dilution, draws_needed
from smcdar_jax.auto.ending import Ending
from smcdar_jax.auto.explore.effort import MEASURE
from smcdar_jax.auto.learn.learner import Fit, Learner
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.core.evidence import Estimate, PathEvidence
from smcdar_jax.core.particles import POSTERIOR, Target, distinct_share
from smcdar_jax.core.weights import effective_share
from smcdar_jax.kernels.stage import Place, Step

_FIRST_DRAWS = 2 * FULL_TEST  # by which a proposal is judged before the look
_MARGIN = 1.005  # over the draws that seem needed, which saves a last tiny round
_MOST_MORE = 3  # times the draws so far, before the proposal is judged again
_TOLERATED_WASTE = 0.1  # of the particles' number, before learning more is worth a try
# Once a proposal has lacked mass, so much may remain on a thin ridge that the probes fall off.
_HIDDEN = 0.02
# A mixture is too light if the proposal tops it so many times over, at this share of the explorers.
_FAR_ABOVE, _MOST_ABOVE = 10.0, 0.003
_MOST_REFITS = 3  # for that reason, since in many dimensions no mixture fits so closely


def room_to_confirm(learner: Learner) -> float:
    """The evaluations that a budget leaves for learning, beyond one sample. Negative if none."""
    least = SURPLUS * dilution(learner.noise) * learner.context.num_particles + _FIRST_DRAWS
    return learner.plan.remaining - least


def confirm(learner: Learner, patience: int) -> tuple[Step, Ending] | None:
    """None if `patience` evaluations, or all that there is room for, give no sample."""
    allowance = min(patience, room_to_confirm(learner))
    trial, is_met = learn(learner, goal := Confirmation(learner), allowance)
    if not is_met:
        return None
    sample, particles = goal.sample, goal.sample.resampled()
    evidence = sample.evidence.times(Estimate(0.0, goal.unseen))
    path = PathEvidence.start(len(particles.position), evidence.value)
    share, distinct = effective_share(sample.log_weights), distinct_share(particles.position)
    moves = learner.explorer.moves(trial.fit.proposal, trial.cycle, share, distinct)
    step = Step(Place(particles, Target(POSTERIOR, 0.0), path), share * len(sample), moves)
    return step, Ending(evidence, goal.unseen, [])


def _share_above_mixture(fit: Fit) -> float:
    """Beyond explorers that far outnumber its draws, as in a funnel's neck, mass is lacking.

    No weight shows that. The next mixture is fitted to those explorers, and reaches further.
    """
    is_above = fit.explorers.excess > fit.proposal.envelope.typical + math.log(_FAR_ABOVE)
    return float(is_above.mean())


class Confirmation:
    """The goal of a whole sample that the likelihood has weighted, and that lacks no mass.

    Learning goes on until it has cost as much as the proposal's errors would waste, and for as
    long as it brings in mass.
    """

    powers, effort = POSTERIOR, MEASURE
    sample: Sample  # once the goal is met
    unseen: float  # the share of the mass that it may lack even so

    def __init__(self, learner: Learner) -> None:
        self.learner, self.state = learner, learner.state
        self.span = learner.trainer.growth_span
        self.state.has_long_tails |= self.span > 0
        self.masses: list[tuple[int, float]] = []  # evaluations spent, and the log mass by then
        self.shares_above: list[float] = []  # of each mixture; about as much may still be lacking

    def is_met(self, trial: Trial) -> bool:
        """A proposal whose test is promising gets a look, and then its whole sample."""
        weights, found = trial.weights, Look()
        if weights.shows_false_peak or not weights.efficiency or not self.learner.plan.remaining:
            return False
        self.shares_above.append(_share_above_mixture(trial.fit))
        is_light = self.shares_above[-1] > _MOST_ABOVE
        if self._is_worth_completing(weights, trial) and not (is_light and self._can_refit(trial)):
            self._begin_sample(trial)
            if self._is_worth_completing(self.sample.weights, trial):
                found = look_beyond_draws(
                    self.learner, trial.fit.explorers, self.sample.log_weights
                )
                if self._is_whole(found, trial) and self._complete(trial) and self._draw_again():
                    return True
            weights = self.sample.weights
        has_cut_tail = found.lost > MAX_LOST and not found.has_new_optimum
        self.state.has_long_tails |= has_cut_tail or weights.is_heavy
        self.masses.append((trial.spent, trial.fit.draws.log_mass.value + weights.log_usual_mean))
        return False

    def _can_refit(self, trial: Trial) -> bool:
        """With a cycle and evaluations to spare, if the next costs as much as all before it."""
        most = min(_MOST_REFITS, self.learner.context.method.max_cycles - 1)
        has_room = room_to_confirm(self.learner) > trial.spent + 2 * _FIRST_DRAWS
        return trial.cycle <= most and has_room

    def _begin_sample(self, trial: Trial) -> None:
        """With the test's draws, which have yet to be paid for if a cheap model judged them."""
        count = int(min(len(trial.values), self.learner.plan.remaining))
        self.sample = Sample(self.learner, trial.fit.draws, trial.points.rows(slice(count)))
        self.sample.extend(_FIRST_DRAWS - count)

    def _needed(self, weights: Weights) -> float:
        context = self.learner.context
        return draws_needed(weights, context.num_particles, context.method.moved_share)

    def _is_worth_completing(self, weights: Weights, trial: Trial) -> bool:
        """Starting again would waste the draws so far."""
        count, wanted = len(weights.logs), self.learner.context.num_particles
        allowed = dilution(weights.noise) * ((SURPLUS + _TOLERATED_WASTE) * wanted + trial.spent)
        return self._needed(weights) <= min(
            allowed + 2 * count, self.learner.plan.remaining + count
        )

    def _is_whole(self, found: Look, trial: Trial) -> bool:
        """Mass that has come in lately counts as a sign of more."""
        lost, sample = found.lost, self.sample
        hidden = min(fmean(self.shares_above), _HIDDEN) * (max(self.shares_above) > _MOST_ABOVE)
        if self.state.has_long_tails:
            earlier = [mass for spent, mass in self.masses if spent <= trial.spent - self.span]
            log_mass = sample.draws.log_mass.value + sample.weights.log_usual_mean
            growth = log_mass - (earlier or [-math.inf])[-1] - 2 * sample.evidence.standard_error
            lost, hidden = max(lost, growth), _HIDDEN
        self.unseen = math.hypot(lost, hidden)
        return lost <= MAX_LOST and not found.has_new_optimum

    def _complete(self, trial: Trial) -> bool:
        """Draw until there are enough, unless the proposal turns out too poor."""
        sample = self.sample
        while self._is_worth_completing(sample.weights, trial):
            if len(sample) >= (needed := self._needed(sample.weights)):
                return True
            sample.extend(int(min(_MARGIN * needed + 1 - len(sample), _MOST_MORE * len(sample))))
        return False

    def _draw_again(self) -> bool:
        """Where weights can be heavy, a sample that was kept for having none lacks the tails.

        So it only approves the proposal, and another is kept unless its weights are ruinous.
        """
        draws, count = self.sample.draws, len(self.sample)
        if not self.state.has_long_tails or count > self.learner.plan.remaining:
            return True
        self.sample = Sample(self.learner, draws, draws.take(count))
        return self.sample.weights.efficiency >= LEAST_EFFICIENCY
