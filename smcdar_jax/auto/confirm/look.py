"""Looking for mass beyond a sample, with evaluations that owe nothing to the fitted proposal.

Importance weights cannot see where nothing was proposed. So the outermost points in some direction
are pushed further, along the line on which the sample runs out. That follows a bent tail. Points
at one end of a bounded range are also tried at the other, which is next door if it is an angle,
and a few are tried with two labels swapped. Climbs then follow up what points to another mode.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.auto.find.starts import follow_up
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.training import rows_by_mode
from smcdar_jax.core.covariance import Cloud

MAX_LOST = 0.006  # the share of the posterior that a sample may seem to lack
_UNDERSTATEMENT = 4.0  # a few straight probes see only part of what lies beyond a bend
_DIRECTIONS = 24
_TIP, _NECK = 0.01, 0.06  # the shares of a mode that are outermost, and next to those
_PUSHES = np.array([0.4, 1.0])  # in units of the distance from the neck to the tip
_MAX_REPEATS, _MOST_PUSHES = 4, 5
_WORTH_FOLLOWING = 0.1  # the density at a probe over that at its start; less if it was underrated
_UNDERRATED = 0.7  # log(target / proposal) beyond the usual, which weights take in their stride
_NOISE_SDS = 2.0  # beyond the usual, that a random likelihood may be so by chance
_SCREENED, _RELABELLED = 256, 2  # points for each relabelling: on the proposal, and evaluated
_EDGE = logit(0.98)


class Look(NamedTuple):
    lost: float = 0.0  # roughly, the share of the posterior beyond both the sample and the proposal
    has_new_optimum: bool = False  # with more than `MAX_LOST` of the mass


class _Probes(NamedTuple):
    rows: np.ndarray  # of the sample, where they start
    steps: np.ndarray
    shares: np.ndarray  # of the sample, that each start stands for


def look(learner: Learner, sample: Scored, heights: np.ndarray, log_weights: np.ndarray) -> Look:
    """Probe beyond the sample, and then climb from whatever points to another mode.

    The sample is scored on the latest proposal. `heights` are the target's log density there, as
    far as it is known, and `log_weights` are log(target / proposal) at some ordinary points.
    """
    usual = np.quantile(log_weights, 0.9, method="lower")
    seen = _probe(learner, sample, heights, usual + _UNDERRATED + _NOISE_SDS * learner.noise)
    log_mass = follow_up(learner.coverage())
    return Look(_UNDERSTATEMENT * seen, bool(log_mass > np.log(MAX_LOST)))


def look_beyond_draws(learner: Learner, explorers: Scored, log_weights: np.ndarray) -> Look:
    """The same, for draws of the proposal. Those on its floor say nothing of where it ends."""
    proposal = learner.state.proposal
    assert proposal is not None
    body = explorers.rows(proposal.envelope.is_above_floor(explorers))
    if 2 * len(body.position) <= len(explorers.position):
        return Look(1.0)
    heights = body.log_proposal + np.quantile(log_weights, 0.5, method="higher")
    return look(learner, body, heights, log_weights)


def _probe(learner: Learner, sample: Scored, heights: np.ndarray, most_usual: float) -> float:
    """The mass at probes whose log weights pass `most_usual`."""
    proposal, runner = learner.state.proposal, learner.runner
    assert proposal is not None
    pushes, jumps = _pushes(learner, proposal, sample), _jumps(learner, proposal, sample)
    starts, steps, shares = map(np.concatenate, zip(*pushes, *jumps, strict=True))
    is_push = np.arange(len(starts)) < sum(len(part.rows) for part in pushes)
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
    return float(shares @ lost)


def _pushes(learner: Learner, proposal: Proposal, sample: Scored) -> list[_Probes]:
    """For each mode in turn, both ways along the axes."""
    generator, position = learner.context.generator, sample.position
    modes = rows_by_mode(learner.runner, proposal.mixture, Cloud.of(position))
    axes = generator.permutation(np.vstack([np.eye(position.shape[1]), -np.eye(position.shape[1])]))
    pairs = [(mode, axis) for axis in axes for mode in modes][: 2 * _DIRECTIONS]
    repeats = min(-(-_DIRECTIONS // len(pairs)), _MAX_REPEATS)
    return [push(position, mode, axis, repeats, generator) for mode, axis in pairs]


def _jumps(learner: Learner, proposal: Proposal, sample: Scored) -> list[_Probes]:
    """To the other end of a bounded range, and to other labellings."""
    runner, some = learner.runner, sample.rows(slice(_SCREENED))
    ends = [(axis, side) for axis in runner.space.bounded.tolist() for side in (1, -1)]
    images = (learner.context.wrap(some.position[:, order]) for order in runner.space.relabellings)
    return [
        *(mirror(sample.position, axis, side) for axis, side in ends),
        *(relabel(some, runner.score(proposal, each)) for each in images),
    ]


def push(
    position: np.ndarray,
    mode: np.ndarray,
    direction: np.ndarray,
    repeats: int,
    generator: np.random.Generator,
) -> _Probes:
    """From the outermost of the rows in `mode`, along the line on which they run out."""
    ranked = mode[np.argsort(-position[mode] @ direction)]
    count, sizes = max(int(_TIP * len(ranked)), 2), np.tile(_PUSHES, repeats)
    tip, neck = ranked[:count], ranked[count : count + max(int(_NECK * len(ranked)), 2)]
    steps = sizes[:, None] * (position[tip].mean(axis=0) - position[neck].mean(axis=0))
    shares = count / len(position) * sizes / sizes.sum()
    return _Probes(generator.choice(tip, len(sizes)), steps, shares)


def relabel(points: Scored, images: Scored) -> _Probes:
    """Those whose images the proposal underrates most, if the likelihood is blind to the labels.

    Where it has most of the labellings, points taken at random would seldom land in the others.
    """
    with np.errstate(invalid="ignore"):
        drops = (points.log_proposal - points.log_prior) - (images.log_proposal - images.log_prior)
    is_suspect = drops > np.nanmax(np.append(drops / 2, _UNDERRATED))
    rows = np.flatnonzero(is_suspect)[:_RELABELLED]
    steps = images.position[rows] - points.position[rows]
    return _Probes(rows, steps, np.full(len(rows), is_suspect.mean()) / len(rows))


def mirror(position: np.ndarray, axis: int, side: int) -> _Probes:
    at_edge = np.flatnonzero(side * position[:, axis] > _EDGE)
    rows = at_edge[np.argsort(-side * position[at_edge, axis])[: len(_PUSHES)]]
    steps = -2 * position[rows] * (np.arange(position.shape[1]) == axis)
    return _Probes(rows, steps, np.full(len(rows), len(at_edge) / len(position) / len(_PUSHES)))
