"""Looking for mass beyond a sample, with evaluations that owe nothing to the fitted proposal.

Importance weights cannot see where nothing was proposed. So the outermost points in some direction
are pushed further, along the line on which the sample runs out. That follows a bent tail. Points
at one end of a bounded range are also tried at the other, which is next door if it is an angle,
and a few are tried with two labels swapped.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from smcdar_jax.auto.guide import Guide, Scored
from smcdar_jax.auto.learner import Learner
from smcdar_jax.auto.training import split_into_modes
from smcdar_jax.core.covariance import Cloud

_DIRECTIONS = 24
_TIP, _NECK = 0.01, 0.06  # the shares of a mode that are outermost, and next to those
_PUSHES = np.array([0.4, 1.0])  # in units of the distance from the neck to the tip
_MAX_REPEATS, _ROUNDS = 4, 5
_WORTH_FOLLOWING = 0.1  # the density at a probe over that at its start; less if it was underrated
_UNDERRATED = 0.7  # log(target / guide) beyond the usual, which importance weights take in stride
_NOISE_SDS = 2.0  # beyond the usual, that a random likelihood may be so by chance
MAX_LOST = 0.0015  # the share of the posterior that a guide may seem to lack
UNDERSTATEMENT = 4.0  # a few straight probes see only part of what lies beyond a bend
_SCREENED, _RELABELLED = 256, 2  # points for each relabelling: on the guide, and evaluated
_EDGE = logit(0.98)


class _Probes(NamedTuple):
    starts: np.ndarray
    steps: np.ndarray
    shares: np.ndarray  # of the sample, that each start stands for


def lost_share(
    learner: Learner,
    guide: Guide,
    sample: np.ndarray,
    log_weights: np.ndarray,
    is_real: bool = False,
) -> float:
    """Roughly, the share of the posterior that lies beyond both the sample and the guide.

    `log_weights` are log(target / guide) at some ordinary points. The sample `is_real` if it
    follows the target, and not the guide.
    """
    generator, runner = learner.context.generator, learner.runner
    modes, total = split_into_modes(runner, guide.mixture, Cloud.of(sample)), len(sample)
    usual_log_weight = np.quantile(log_weights, 0.9, method="lower")
    parts = [_push(*pair, total, generator) for pair in _directions(modes, generator)]
    num_pushed = sum(len(part.starts) for part in parts)
    parts += [
        _mirror(sample, axis, side) for axis in runner.space.bounded.tolist() for side in (1, -1)
    ]
    if len(orders := runner.space.relabellings):
        some = runner.score(guide, sample[:_SCREENED])
        images = (learner.context.wrap(some.position[:, order]) for order in orders)
        parts += [_relabel(some, runner.score(guide, each)) for each in images]
    position, steps, shares = map(np.concatenate, zip(*parts, strict=True))

    start = runner.score(guide, position)
    log_start = start.log_guide + (
        learner.weigh(guide, start)[0]
        if is_real
        else np.quantile(log_weights, 0.5, method="higher")
    )
    lost, rows = np.zeros(len(position)), np.flatnonzero(np.isfinite(log_start))
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        position[rows] = learner.context.wrap(position[rows] + steps[rows])
        probes = runner.score(guide, position[rows])
        possible = np.isfinite(probes.log_guide)
        probes, rows = probes.rows(possible), rows[possible]
        log_weights = learner.weigh(guide, probes)[0]
        density = np.exp(np.minimum(log_weights + probes.log_guide - log_start[rows], 0))
        unseen = -np.expm1(
            -np.maximum(
                log_weights - usual_log_weight - _UNDERRATED - _NOISE_SDS * learner.noise, 0
            )
        )
        lost[rows] += density * unseen
        is_lead = (rows >= num_pushed) & (lost[rows] > _WORTH_FOLLOWING)
        learner.finder.state.leads.note(probes.position, np.where(is_lead, np.inf, 0))
        rows = rows[(density > _WORTH_FOLLOWING ** (1 + unseen)) & (rows < num_pushed)]
    return float(shares @ lost)


def _directions(
    modes: list[Cloud], generator: np.random.Generator
) -> list[tuple[Cloud, np.ndarray, int]]:
    """Each mode in turn, both ways along the axes. With each, how often it recurs."""
    dimension = modes[0].position.shape[1]
    axes = generator.permutation(np.vstack([np.eye(dimension), -np.eye(dimension)]))
    pairs = [(mode, axis) for axis in axes for mode in modes][: 2 * _DIRECTIONS]
    repeats = min(-(-_DIRECTIONS // len(pairs)), _MAX_REPEATS)
    return [(mode, axis, repeats) for mode, axis in pairs]


def _push(
    mode: Cloud, direction: np.ndarray, repeats: int, total: int, generator: np.random.Generator
) -> _Probes:
    ranked = mode.position[np.argsort(-mode.position @ direction)]
    count, pushes = max(int(_TIP * len(ranked)), 2), np.tile(_PUSHES, repeats)
    tip, neck = ranked[:count], ranked[count : count + max(int(_NECK * len(ranked)), 2)]
    steps = pushes[:, None] * (tip.mean(axis=0) - neck.mean(axis=0))
    return _Probes(generator.choice(tip, len(pushes)), steps, count / total * pushes / pushes.sum())


def _relabel(points: Scored, images: Scored) -> _Probes:
    """Those whose images the guide underrates most, if the likelihood is blind to the labels.

    Where it has most of the labellings, points taken at random would seldom land in the others.
    """
    with np.errstate(invalid="ignore"):
        drops = (points.log_guide - points.log_prior) - (images.log_guide - images.log_prior)
    is_suspect = drops > np.nanmax(np.append(drops / 2, _UNDERRATED))
    rows = np.flatnonzero(is_suspect)[:_RELABELLED]
    steps = images.position[rows] - points.position[rows]
    return _Probes(points.position[rows], steps, np.full(len(rows), is_suspect.mean()) / len(rows))


def _mirror(position: np.ndarray, axis: int, side: int) -> _Probes:
    at_edge = position[side * position[:, axis] > _EDGE]
    starts = at_edge[np.argsort(-side * at_edge[:, axis])[: len(_PUSHES)]]
    steps = -2 * starts * (np.arange(position.shape[1]) == axis)
    return _Probes(starts, steps, np.full(len(starts), len(at_edge) / len(position) / len(_PUSHES)))
