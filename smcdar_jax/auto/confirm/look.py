"""Looking for mass beyond a sample, with evaluations that owe nothing to the fitted proposal.

Importance weights cannot see where nothing was proposed. So the outermost points in some direction
are pushed further, along the line on which the sample runs out. That follows a bent tail. Points
at one end of a bounded range are also tried at the other, which is next door if it is an angle,
and a few are tried with two labels swapped. Climbs then follow up what points to another mode.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.confirm.probes import UNDERRATED, Probes, Units, mirror, push, relabel
from smcdar_jax.auto.explore.proposal import Proposal, Scored, log_target
from smcdar_jax.auto.find.starts import follow_up
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.training import rows_by_mode
from smcdar_jax.core.covariance import Cloud

MAX_LOST = 0.006  # the share of the posterior that a sample may seem to lack
_UNDERSTATEMENT = 4.0  # a few straight probes see only part of what lies beyond a bend
_DIRECTIONS = 24
_MAX_REPEATS, _MOST_PUSHES = 4, 5
_WORTH_FOLLOWING = 0.1  # the density at a probe over that at its start; less if it was underrated
_NOISE_SDS = 2.0  # beyond the usual, that a random likelihood may be so by chance
_SCREENED = 256  # points for each relabelling, on the proposal
_LOW, _DEEP = 0.02, 3.0  # a draw is astray if it lies so far below all but that share of the others


class Look(NamedTuple):
    lost: float = 0.0  # roughly, the share of the posterior beyond both the sample and the proposal
    has_new_optimum: bool = False  # with more than `MAX_LOST` of the mass


def look(learner: Learner, sample: Scored, heights: np.ndarray, log_weights: np.ndarray) -> Look:
    """Probe beyond the sample, and then climb from whatever points to another mode.

    The sample is scored on the latest proposal. `heights` are the target's log density there, as
    far as it is known, and `log_weights` are log(target / proposal) at some ordinary points.
    """
    usual = np.quantile(log_weights, 0.9, method="lower")
    most_usual = usual + UNDERRATED + _NOISE_SDS * learner.noise
    seen = _probe(learner, sample, heights, most_usual)
    log_mass = follow_up(learner.coverage())
    lost = max(_UNDERSTATEMENT * seen, float(_lacks_heaviest_optimum(learner, most_usual)))
    return Look(lost, bool(log_mass > np.log(MAX_LOST)))


def look_beyond_draws(learner: Learner, explorers: Scored, log_weights: np.ndarray) -> Look:
    """The same, for draws of the proposal.

    Those on its floor, or astray on a low plain of the emulator, say nothing of where it ends.
    """
    proposal = learner.state.proposal
    assert proposal is not None
    body = explorers.rows(proposal.envelope.is_above_floor(explorers))
    if 2 * len(body.position) <= len(explorers.position):
        return Look(1.0)
    body = body.rows(body.log_proposal > np.quantile(body.log_proposal, _LOW) - _DEEP)
    heights = body.log_proposal + np.quantile(log_weights, 0.5, method="higher")
    return look(learner, body, heights, log_weights)


def _lacks_heaviest_optimum(learner: Learner, most_usual: float) -> bool:
    """Whether the proposal underrates one that outweighs it, however long that has been known."""
    proposal, missed = learner.state.proposal, learner.coverage().missed()
    if proposal is None or not missed or missed[0][1] < 0:
        return False
    optimum = missed[0][0]
    top = learner.runner.score(proposal, optimum.position[None])
    height = log_target(top, proposal.powers, np.array([optimum.log_likelihood]))
    return bool(height[0] - top.log_proposal[0] > most_usual)


def _probe(learner: Learner, sample: Scored, heights: np.ndarray, most_usual: float) -> float:
    """The mass at probes whose log weights pass `most_usual`."""
    proposal, runner = learner.state.proposal, learner.runner
    assert proposal is not None
    groups = [_jumps(learner, proposal, sample), *_pushes(learner, proposal, sample)]
    starts, steps, shares = map(np.concatenate, zip(*chain(*groups), strict=True))
    group = np.repeat(range(len(groups)), [sum(len(p.rows) for p in each) for each in groups])
    is_push = group > 0
    position, log_start = sample.position[starts], heights[starts]
    lost, rows = np.zeros(len(starts)), np.flatnonzero(np.isfinite(log_start))
    for _ in range(_MOST_PUSHES):
        if not len(rows := rows[: int(min(len(rows), learner.plan.remaining))]):
            break
        position[rows] = learner.context.wrap(position[rows] + steps[rows])
        probes = runner.score(proposal, position[rows])
        possible = np.isfinite(probes.log_proposal)
        probes, rows = probes.rows(possible), rows[possible]
        log_weights = learner.weigh(proposal, probes)[0]
        density = np.exp(np.minimum(log_weights + probes.log_proposal - log_start[rows], 0))
        unseen = -np.expm1(-np.maximum(log_weights - most_usual, 0))
        lost[rows] += density * unseen
        is_elsewhere = ~is_push[rows] & (lost[rows] > _WORTH_FOLLOWING)
        learner.finder.state.starts.note(probes.position, np.where(is_elsewhere, np.inf, 0))
        rows = rows[(density > _WORTH_FOLLOWING ** (1 + unseen)) & is_push[rows]]
    by_jumps, *by_pushes = np.bincount(group, shares * lost, len(groups))
    return float(by_jumps + max(by_pushes))


def _pushes(learner: Learner, proposal: Proposal, sample: Scored) -> list[list[Probes]]:
    """For each mode in turn, both ways along the axes; as they are, and in their own units."""
    generator, position, runner = learner.context.generator, sample.position, learner.runner
    is_logged = np.isin(range(runner.space.dimension), runner.space.logged)
    kinds = [Units(np.zeros_like(is_logged), None)]
    if is_logged.any() or runner.is_bounded is not None:
        kinds.append(Units(is_logged, runner.is_bounded))
    modes = rows_by_mode(runner, proposal.mixture, Cloud.of(position))
    axes = generator.permutation(np.vstack([np.eye(position.shape[1]), -np.eye(position.shape[1])]))
    pairs = [(mode, axis) for axis in axes for mode in modes][: 2 * _DIRECTIONS]
    repeats = min(-(-_DIRECTIONS // (len(pairs) * len(kinds))), _MAX_REPEATS)
    return [
        [push(position, mode, axis, units, repeats, generator) for mode, axis in pairs]
        for units in kinds
    ]


def _jumps(learner: Learner, proposal: Proposal, sample: Scored) -> list[Probes]:
    """To the other end of a bounded range, and to other labellings."""
    runner, some = learner.runner, sample.rows(slice(_SCREENED))
    ends = [(axis, side) for axis in runner.space.bounded.tolist() for side in (1, -1)]
    images = (learner.context.wrap(some.position[:, order]) for order in runner.space.relabellings)
    return [
        *(mirror(sample.position, axis, side) for axis, side in ends),
        *(relabel(some, runner.score(proposal, each)) for each in images),
    ]
