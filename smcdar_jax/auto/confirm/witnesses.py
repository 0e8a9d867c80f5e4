"""Witnesses: real points that fit the data, and owe nothing to the emulator.

Importance weights cannot see where nothing was proposed. So points are evaluated beyond the draws,
and climbs are made. A proposal is contradicted if it underrates one of them that fits the data,
or puts a thin ridge where the model has none.
"""

from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.confirm.probes import UNDERRATED, Probes, Units, mirror, push, relabel
from smcdar_jax.auto.confirm.ridge_ends import climb_beyond_ends
from smcdar_jax.auto.explore.proposal import Proposal, Scored, implied_log_likelihood, log_target
from smcdar_jax.auto.find.starts import follow_up
from smcdar_jax.auto.find.witnesses import climb_to_witnesses
from smcdar_jax.auto.learn.learner import Fit, Learner
from smcdar_jax.auto.learn.training import rows_by_mode
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.particles import concatenated

MAX_LOST = 0.002  # the share of the posterior that a sample may seem to lack
_FLAWLESS = 0.98  # the efficiency of an emulator that can be trusted to extrapolate along a ridge
_MOST_SHARE = 0.25  # of a run, for climbs to witnesses
_DIRECTIONS = 24
_ASTRAY = 3.0  # by which a log weight is below the usual
_CHECKED = 24  # draws where mass was gained
_MAX_REPEATS, _MOST_PUSHES = 4, 5
_WORTH_FOLLOWING = 0.1  # the density at a probe over that at its start
_NOISE_SDS = 2.0  # beyond the usual, that a random likelihood may be so by chance
_SCREENED = 256  # points for each relabelling, on the proposal
_LOW, _DEEP = 0.02, 3.0  # a point fits the data unless it is so far below that share of the draws


class Probed(NamedTuple):
    position: np.ndarray
    heights: np.ndarray  # the target's log density
    masses: np.ndarray  # roughly, the share of the posterior round each


class Verdict(NamedTuple):
    is_contradicted: bool
    probed: Probed | None = None


def call_witnesses(learner: Learner, fit: Fit, log_weights: np.ndarray) -> Verdict:
    """Judge a proposal by new ones, and by any since it was fitted. The weights are its draws'."""
    explorers, proposal = fit.explorers, fit.proposal
    body = explorers.rows(proposal.envelope.is_above_floor(explorers))
    if 2 * len(body.position) <= len(explorers.position):
        return Verdict(True)
    least = np.quantile(body.log_proposal, _LOW) - _DEEP
    body = body.rows(body.log_proposal > least)
    offset = np.quantile(log_weights, 0.5, method="higher")
    probed, has_new_optimum = search_beyond(learner, body, body.log_proposal + offset)
    if proposal.outputs is not None and Weights(log_weights).efficiency < _FLAWLESS:
        _climb(learner, body.position, implied_log_likelihood(body, proposal.powers) + offset)
    history = learner.context.ledger.history(learner.plan.dimension)
    position, values = history.position[fit.num_seen :], history.values[fit.num_seen :]
    if not len(values):
        return Verdict(has_new_optimum, probed)
    points = learner.runner.score(proposal, position)
    heights = log_target(points, proposal.powers, values)
    most = _most_usual(log_weights, learner.noise)
    is_wrong = (heights > least + offset) & (heights > points.log_proposal + most)
    if proposal.has_ridge:
        # The real ridge then goes on beside the emulator's, where nothing is drawn.
        is_promised = (points.log_proposal > least) & proposal.envelope.is_above_floor(points)
        is_astray = heights < points.log_proposal + 2 * offset - most
        is_wrong |= is_promised & is_astray & np.isfinite(heights)
    return Verdict(has_new_optimum or bool(is_wrong.any()), probed)


def share_gained(learner: Learner, earlier: list[Proposal], fit: Fit) -> float:
    """The share of a proposal's mass that earlier ones lacked, by more than weights make up for.

    If that is notable, the likelihood says how much of it is real, where a budget allows. What a
    lifted proposal gains is real even if it is misplaced, since a misfit allows no false peak.
    """
    envelope, points = fit.proposal.envelope, fit.explorers
    explorers = points.rows(envelope.is_above_floor(points) & ~envelope.is_at_ceiling(points))
    if not len(explorers.position):
        return 1.0
    before = [learner.runner.score(each, explorers.position).log_proposal for each in earlier]
    most = UNDERRATED + _NOISE_SDS * learner.noise
    rises = explorers.log_proposal - np.max(before, axis=0) - most
    gains = -np.expm1(-rises.clip(0))
    rows = np.flatnonzero(gains)[:_CHECKED]
    is_real = fit.proposal.lift is not None
    if is_real or gains.mean() <= MAX_LOST or learner.plan.remaining < len(rows):
        return float(gains.mean())
    errors = learner.weigh(fit.proposal, explorers.rows(rows))[0]
    real = (np.exp(np.minimum(errors + learner.noise, 0)) - np.exp(-rises[rows])).clip(0)
    return float(gains.mean() * real.sum() / gains[rows].sum())


def share_unlearnt(
    learner: Learner, probed: Probed, proposal: Proposal, log_weights: np.ndarray
) -> float:
    """The mass at probes that a proposal underrates."""
    if not len(probed.masses):
        return 0.0
    errors = probed.heights - learner.runner.score(proposal, probed.position).log_proposal
    beyond = np.nan_to_num(errors - _most_usual(log_weights, learner.noise)).clip(0)
    return float(probed.masses @ -np.expm1(-beyond))


def share_astray(proposal: Proposal, points: Scored, log_weights: np.ndarray) -> float:
    """Of these draws, those on a ridge that the emulator has put in the wrong place.

    About as much mass then lies on the real one, where it seldom draws.
    """
    if proposal.lift is None or not len(log_weights):
        return 0.0
    is_low = np.isfinite(log_weights) & (log_weights < np.median(log_weights) - _ASTRAY)
    return float(np.mean(is_low & proposal.envelope.is_above_floor(points)))


def lacks_optimum(learner: Learner, log_weights: np.ndarray) -> bool:
    """Whether the proposal underrates one that outweighs it, so that no refit has learnt it."""
    proposal, missed = learner.state.proposal, learner.coverage().missed()
    if proposal is None or not missed or missed[0][1] < 0:
        return False
    optimum = missed[0][0]
    top = learner.runner.score(proposal, optimum.position[None])
    height = log_target(top, proposal.powers, np.array([optimum.log_likelihood]))
    return bool(height[0] - top.log_proposal[0] > _most_usual(log_weights, learner.noise))


def search_beyond(learner: Learner, sample: Scored, heights: np.ndarray) -> tuple[Probed, bool]:
    """Probe beyond a sample, and climb. Returns whether that found an optimum with mass, too.

    The sample is scored on the latest proposal, and `heights` are the target's log density there.
    """
    proposal = learner.state.proposal
    assert proposal is not None
    probed = _probe(learner, proposal, sample, heights)
    climb_beyond_ends(learner, proposal, sample.position)
    return probed, bool(follow_up(learner.coverage()) > np.log(MAX_LOST))


def _most_usual(log_weights: np.ndarray, noise: float) -> float:
    return float(np.quantile(log_weights, 0.9, method="lower") + UNDERRATED + _NOISE_SDS * noise)


def _climb(learner: Learner, draws: np.ndarray, log_likelihood: np.ndarray) -> None:
    """For up to a quarter of the run, with the sample that is still to come."""
    finder, plan, before = learner.finder, learner.plan, learner.context.ledger.num_full
    whole = min(before + learner.context.num_particles, plan.total)
    most = min(_MOST_SHARE * whole - finder.state.num_witnessing, _MOST_SHARE * plan.remaining)
    if plan.can_climb_within(most):
        climb_to_witnesses(finder, draws, float(np.quantile(log_likelihood, _LOW)), most)
        finder.state.num_witnessing += learner.context.ledger.num_full - before


def _probe(learner: Learner, proposal: Proposal, sample: Scored, heights: np.ndarray) -> Probed:
    """A push goes on while the density holds up. A leap that lands high is climbed from."""
    runner, mixture = learner.runner, proposal.mixture
    leaps, pushes = _leaps(learner, proposal, sample), _pushes(learner, proposal, sample)
    starts, steps, shares = map(np.concatenate, zip(*leaps, *pushes, strict=True))
    is_push = np.arange(len(starts)) >= sum(len(each.rows) for each in leaps)
    position, log_start = sample.position[starts], heights[starts]
    rows, found = np.flatnonzero(np.isfinite(log_start)), [Probed(position[:0], *np.empty((2, 0)))]
    for _ in range(_MOST_PUSHES):
        rows = rows[: int(min(len(rows), learner.plan.remaining))]
        if not len(rows):
            break
        ends = learner.context.wrap(position[rows] + steps[rows])
        if mixture.shear is not None:
            along = mixture.from_own(mixture.to_own(position[rows]) + steps[rows])
            ends = np.where(is_push[rows, None], along, ends)
        position[rows] = ends
        probes = runner.score(proposal, position[rows])
        possible = np.isfinite(probes.log_proposal)
        probes, rows = probes.rows(possible), rows[possible]
        real = learner.weigh(proposal, probes)[0] + probes.log_proposal
        density = np.exp(np.minimum(real - log_start[rows], 0))
        found.append(Probed(probes.position, real, shares[rows] * density))
        is_high = density > _WORTH_FOLLOWING
        is_elsewhere = is_high & ~is_push[rows]
        learner.finder.state.starts.note(probes.position, np.where(is_elsewhere, np.inf, 0))
        rows = rows[is_high & is_push[rows]]
    return concatenated(*found)


def _pushes(learner: Learner, proposal: Proposal, sample: Scored) -> list[Probes]:
    """For each mode in turn, both ways along the axes; as they are, and in their own units.

    If a shear has straightened the ridge, they are in the mixture's coordinates instead.
    """
    generator, position, runner = learner.context.generator, sample.position, learner.runner
    is_logged = np.isin(range(runner.space.dimension), runner.space.logged)
    kinds = [Units(np.zeros_like(is_logged), None)]
    modes = rows_by_mode(runner, proposal.mixture, Cloud.of(position))
    if proposal.mixture.shear is not None:
        position = proposal.mixture.to_own(position)
    elif is_logged.any() or runner.is_bounded is not None:
        kinds.append(Units(is_logged, runner.is_bounded))
    axes = generator.permutation(np.vstack([np.eye(position.shape[1]), -np.eye(position.shape[1])]))
    pairs = [(mode, axis) for axis in axes for mode in modes][: 2 * _DIRECTIONS]
    repeats = min(-(-_DIRECTIONS // (len(pairs) * len(kinds))), _MAX_REPEATS)
    return [push(position, *pair, units, repeats, generator) for units in kinds for pair in pairs]


def _leaps(learner: Learner, proposal: Proposal, sample: Scored) -> list[Probes]:
    """To the other end of a bounded range, which is next door for an angle; and to other labels."""
    runner, some = learner.runner, sample.rows(slice(_SCREENED))
    ends = [(axis, side) for axis in runner.space.bounded.tolist() for side in (1, -1)]
    images = (learner.context.wrap(some.position[:, order]) for order in runner.space.relabellings)
    return [
        *(mirror(sample.position, axis, side) for axis, side in ends),
        *(relabel(some, runner.score(proposal, each)) for each in images),
    ]
