"""Choosing the evaluations from which an emulator will learn most."""

import numpy as np

from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.auto.explore.runner import Runner
from smcdar_jax.core.box import to_box
from smcdar_jax.core.covariance import Cloud, furthest, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import group_into_modes
from smcdar_jax.emulation.emulator import embed

_HIGHEST = 0.25  # the share of a batch that goes to the best predictions, as in a funnel's neck
_COPIES = 4  # chains from each start, so that a lone witness gets its surroundings explored
_COMPARED = 4096  # latest evaluations


@single_threaded
def outermost(runner: Runner, proposal: Proposal, position: np.ndarray, count: int) -> np.ndarray:
    """So many of the points, far apart, and in every mode. Those on the floor are left out."""
    points = runner.score(proposal, position)
    is_kept = proposal.envelope.is_above_floor(points)
    points = points.rows(is_kept) if is_kept.any() else points
    labels = group_into_modes(proposal.mixture)[points.responsibilities.argmax(axis=1)]
    rows = []
    for own, wanted in _shared_out(labels, count):
        places = to_box(points.position[own], runner.is_bounded)
        cloud = Cloud.of(places)
        places = cloud.centred() @ whitener(safe_cholesky(cloud.covariance()))
        rows.append(np.resize(own[furthest(places, 0 * places[:1], wanted // _COPIES + 1)], wanted))
    return points.position[np.resize(np.concatenate(rows), count)]


@single_threaded
def frontier(
    runner: Runner, proposal: Proposal, points: Scored, position: np.ndarray, count: int
) -> np.ndarray:
    """The best of the explorers, and those of the outskirts that the emulator knows least."""
    if not count:
        return position[:0]
    ledger = runner.ledger
    labels, places = embed(proposal.emulator, position)
    seen_labels, seen = embed(
        proposal.emulator, ledger.history(position.shape[1]).position[-_COMPARED:]
    )
    rows: list[int] = []
    for own, wanted in _shared_out(labels, round((1 - _HIGHEST) * count)):
        rows += own[furthest(places[own], seen[seen_labels == labels[own[0]]], wanted)].tolist()
    points = points.rows(slice(len(points.position) // 2, None))  # tests take the first
    highest = points.position[
        np.argsort(points.log_prior - points.log_proposal)[: int(_HIGHEST * count)]
    ]
    return np.vstack([position[rows], highest])[:count]


def _shared_out(labels: np.ndarray, count: int) -> list[tuple[np.ndarray, int]]:
    """The rows of each label, and its part of the count: more than its mass, if it is small."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    shares = np.sqrt([len(each) for each in groups])
    return list(
        zip(groups, np.round(count * shares / shares.sum()).astype(int).tolist(), strict=True)
    )
