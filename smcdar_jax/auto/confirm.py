"""Confirm: evaluate draws of the guide, and keep each in proportion to likelihood over emulator."""

import math
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.effort import MEASURE
from smcdar_jax.auto.explore import Draws
from smcdar_jax.auto.frontier import frontier
from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.learn import efficiency, try_guide, without_noise
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.lost_mass import MAX_LOST, UNDERSTATEMENT, lost_share
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.core.balancing import balanced_rows
from smcdar_jax.core.evidence import Estimate, PathEvidence, importance
from smcdar_jax.core.particles import POSTERIOR, Target, concatenated, distinct_share
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.weights import effective_share, log_mean, normalised
from smcdar_jax.evaluation.noise import MAX_NOISE
from smcdar_jax.kernels.stage import Place, Step

# Effective draws for each particle, so that few are taken twice. Even weights need fewer.
_SPARE = 1.05
_MARGIN = 1.005  # over the draws that seem needed, which spares a last tiny round
_MOST_MORE = 3  # times the draws so far, before the guide is judged again
_WANDERERS = 1024  # draws among which the frontier is sought, at the least
_LEAST_EFFICIENCY = 0.25  # below this the weights' tail is too heavy to be trusted
# Shares of the draws in poor patches, and by how much they multiply the draws that are needed.
_PATCHY_COST = (0.02, 0.12), (1.0, 3.0)
_LIVELY = 3.0  # a patch has real mass if some log weight in it is this near the mean
_HEAVY, _MAX_HEAVY = 10.0, 0.01  # weights this many times the mean may hold so much of the mass
_TOLERATED_WASTE = 0.1  # of the particles' number, before learning more is worth a try
_MAX_GROWTH = 0.01  # of the guide's log mass since it last lacked some, for it to be whole
# Once a guide has lacked mass, so much may remain on a thin ridge that the probes fall off.
_HIDDEN = 0.02


class Confirmed(NamedTuple):
    step: Step
    evidence: Estimate
    allowance: float  # the part of its error bar that is for mass that may be lacking


class _Sample:
    """Draws of one guide that have met the likelihood."""

    def __init__(self, learner: Learner, draws: Draws, count: int) -> None:
        self.learner, self.draws, self.points = learner, draws, draws.take(count)
        self.log_weights, self.values = learner.weigh(draws.guide, self.points)

    def __len__(self) -> int:
        return len(self.values)

    def extend(self, count: int) -> None:
        if count <= 0:
            return
        points = self.draws.take(count)
        new = (points, *self.learner.weigh(self.draws.guide, points))
        self.points, self.log_weights, self.values = concatenated(
            (self.points, self.log_weights, self.values), new
        )

    @property
    def evidence(self) -> Estimate:
        found = importance(self.log_weights)
        # A sample seldom shows the whole variance of log-normal weights.
        least = np.sqrt(np.expm1(min(self.learner.noise**2, 50)) / len(self))
        return self.draws.log_mass.times(found._replace(standard_error=max(found[1], float(least))))

    @property
    def steady(self) -> np.ndarray:
        """The part of the log weights that is the guide's fault."""
        return without_noise(self.log_weights, self.learner.noise)

    @property
    def log_covered(self) -> float:
        """The real mass where the guide is, which a few heavy weights do not sway."""
        usual = np.minimum(self.steady, np.quantile(self.steady, 0.9, method="higher"))
        return self.draws.log_mass.value + log_mean(usual)

    @property
    def is_heavy(self) -> bool:
        weights = normalised(self.steady)
        return bool(weights[len(self) * weights > _HEAVY].sum() > _MAX_HEAVY)

    @property
    def patchy_share(self) -> float:
        """Of the draws, in components where there is real mass and yet the guide is poor.

        A whole mode can hide in such a patch, while the other weights look perfect.
        """
        steady = self.steady
        rows = np.isfinite(steady) & self.draws.guide.envelope.is_above_floor(self.points)
        labels, least = self.points.responsibilities.argmax(axis=1), log_mean(steady) - _LIVELY
        parts = (steady[rows & (labels == label)] for label in np.unique(labels[rows]))
        poor = (p for p in parts if p.max() > least and effective_share(p) < _LEAST_EFFICIENCY)
        return sum(map(len, poor)) / len(self)

    def is_affordable(self, allowed: float) -> bool:
        """Whether to go on with this guide. Starting again would waste the draws so far."""
        return self.needed() <= min(
            _dilution(self.learner) * allowed + 2 * len(self), len(self) + self.learner.plan.spare
        )

    def redrawn(self) -> "_Sample | None":
        """As many new draws, if the budget has room. Only ruinous weights count against them.

        Where weights can be heavy, a sample that was kept for having none lacks the tails.
        """
        if len(self) > self.learner.plan.spare:
            return self
        fresh = _Sample(self.learner, self.draws, len(self))
        return fresh if efficiency(fresh.steady) >= _LEAST_EFFICIENCY else None

    def complete(self, allowed: float) -> bool:
        """Draw until there are enough, unless the guide turns out too poor."""
        while self.is_affordable(allowed):
            if len(self) >= (needed := self.needed()):
                return True
            plan = self.learner.plan
            count = min(_MARGIN * needed + 1 - len(self), _MOST_MORE * len(self), plan.spare)
            self.extend(int(count) + plan.top_up(int(count)))
        return False

    def needed(self) -> float:
        """How many draws it takes, at this efficiency, to give particles with few copies."""
        context, share = self.learner.context, efficiency(self.steady)
        if share < _LEAST_EFFICIENCY or self.is_heavy:
            return np.inf
        wanted, relative = context.num_particles, len(self) * normalised(self.steady)
        size = min(_SPARE, share**-0.5) * wanted / share
        size *= np.interp(self.patchy_share, *_PATCHY_COST)
        while True:
            copies = relative * wanted / size
            squares = copies**2 + (copies % 1) * (1 - copies % 1)
            if size * squares.mean() * context.method.moved_share <= wanted:
                return size * _dilution(self.learner)
            size *= 1.05


def _dilution(learner: Learner) -> float:
    """How many draws of a random likelihood are worth one. Past a limit, more will not help."""
    return float(np.exp(min(learner.noise, MAX_NOISE) ** 2))


def confirm(learner: Learner, patience: int, search_allowance: float) -> Confirmed | None:
    """The posterior and the evidence. None if `patience` evaluations give no guide good enough.

    Learning goes on until it has cost as much as the guide's errors would waste, and for as long
    as it brings in mass that the guide lacked.
    """
    context, ledger, plan = learner.context, learner.context.ledger, learner.plan
    spent, tried, has_long_tails = 0, 0, False
    has_searched = learner.finder.state.is_settled and not learner.finder.state.leads.waiting
    # The log mass of the last guide that was found to lack some. One that grew on a ridge is
    # taken to, since the probes fall off it.
    lacking = -np.inf if learner.state.teacher.follows_ridge else np.inf
    for rounds in range(1, context.method.max_cycles + 1):
        if (
            spent > patience
            or plan.spare < _SPARE * _dilution(learner) * context.num_particles + 2 * FULL_TEST
        ):
            break
        guide, exploration, *_ = learner.refit(POSTERIOR, MEASURE)
        before, draws = ledger.num_full, Draws(learner.explorer, guide, exploration, MEASURE)
        allowed = (_SPARE + _TOLERATED_WASTE) * context.num_particles + spent
        if learner.stand_in is not None:
            tested = try_guide(learner, guide, draws.take, tried, np.inf)
            tried += tested.tried
            if (
                tested.is_false_peak
                or allowed * efficiency(tested.log_weights) < _SPARE * context.num_particles
            ):
                spent += ledger.num_full - before + int(tested.tried / context.cost_ratio)
                continue
        sample = _Sample(learner, draws, 2 * FULL_TEST + plan.top_up(2 * FULL_TEST))
        if learner.is_false_peak(sample.log_weights):
            spent += ledger.num_full - before
            continue
        is_promising, lost = sample.is_affordable(allowed), 0.0
        if is_promising and (not has_searched or learner.finder.state.leads.has_sure_one):
            start = ledger.num_full
            found = learner.follow_leads(guide, draws.log_mass.value, search_allowance)
            before, has_searched = before + ledger.num_full - start, not np.isfinite(found)
        if is_promising:
            lost = (
                _lost_beyond(learner, guide, exploration.points, sample.log_weights)
                if has_searched
                else 1.0
            )
            growth = sample.log_covered - lacking - 2 * sample.evidence.standard_error
            is_good = lost <= MAX_LOST and growth <= _MAX_GROWTH and sample.complete(allowed)
            if is_good and (kept := sample.redrawn() if has_long_tails else sample):
                unseen = UNDERSTATEMENT * lost, max(growth, 0), _HIDDEN * np.isfinite(lacking)
                return _resampled(kept, rounds, math.hypot(*unseen))
        has_long_tails |= sample.is_heavy or MAX_LOST < lost < 1  # 1 stands for a new mode
        if lost > MAX_LOST or sample.is_heavy or lacking < np.inf:
            lacking = sample.log_covered
        count = plan.round(guide, spent, np.inf)[0]
        sample.extend(count - len(sample))
        if count := int(min(count, plan.spare)):
            wanderers = draws.take(max(_WANDERERS, 2 * count))
            ledger.log_likelihood_once(frontier(learner.explorer, guide, wanderers, count))
        spent += ledger.num_full - before
    return None


def _lost_beyond(
    learner: Learner, guide: Guide, explorers: Scored, log_weights: np.ndarray
) -> float:
    body = explorers.position[guide.envelope.is_above_floor(explorers)]
    return (
        lost_share(learner, guide, body, log_weights)
        if 2 * len(body) > len(explorers.position)
        else 1.0
    )


def _resampled(sample: _Sample, rounds: int, unseen: float) -> Confirmed:
    context, guide = sample.learner.context, sample.draws.guide
    method, weights = context.method, normalised(sample.log_weights)
    count, generator = context.num_particles, context.generator
    if method.resampling == "systematic":
        rows = balanced_rows(sample.points.position, weights, count, generator)
    else:
        rows = resample(weights, generator.random(count), method.resampling, method.num_strata)
        rows = generator.permutation(rows)
    points = sample.points.rows(rows)
    evidence = sample.evidence.times(Estimate(0.0, unseen))
    place = Place(
        points.as_particles(sample.values[rows]),
        Target(POSTERIOR, 0.0),
        PathEvidence.start(len(rows))._replace(log_evidence=evidence.value),
    )
    share = effective_share(sample.log_weights)
    moves = sample.learner.explorer.moves(guide, rounds, share, distinct_share(points.position))
    return Confirmed(Step(place, share * len(sample), moves), evidence, unseen)
