"""Choosing the evaluations from which an emulator will learn most."""

import numpy as np

from smcdar_jax.auto.explore.explorer import Explorer
from smcdar_jax.auto.explore.proposal import Proposal, Scored
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.emulation.emulator import embed

_FLATTENING = 0.6  # so that the emulator interpolates the tails, and need not extrapolate
_HIGHEST = 0.25  # the share of a batch that goes to the best predictions, as in a funnel's neck
_WANDERERS, _STEPS = 768, 10
_COMPARED = 4096  # latest evaluations


@single_threaded
def frontier(explorer: Explorer, proposal: Proposal, explorers: Scored, count: int) -> np.ndarray:
    """Let explorers wander outwards, and choose those that are least like any evaluation."""
    if not count:
        return explorers.position[:0]
    points = explorers.rows(slice(-max(_WANDERERS, 2 * count), None))  # tests take the first
    ledger = explorer.context.ledger
    lengths = np.full(len(points.position), min(_STEPS, explorer.length(proposal)))
    flattened = proposal._replace(flattening=_FLATTENING)
    start = points._replace(log_proposal=_FLATTENING * points.log_proposal)
    position = explorer.runner.run(
        flattened, start, lengths, 0.0, explorer.step_size(proposal)
    ).point.position
    labels, places = embed(proposal.emulator, position)
    seen_labels, seen = embed(
        proposal.emulator, ledger.history(position.shape[1]).position[-_COMPARED:]
    )
    rows: list[int] = []
    # Metrics differ between regions, so each has its own share: more than its mass, if it is small.
    shares = np.sqrt(np.bincount(labels))
    for label, wanted in enumerate(
        np.round((1 - _HIGHEST) * count * shares / shares.sum()).astype(int)
    ):
        own = np.flatnonzero(labels == label)
        rows += own[_furthest(places[own], seen[seen_labels == label], wanted)].tolist()
    highest = points.position[
        np.argsort(points.log_prior - points.log_proposal)[: int(_HIGHEST * count)]
    ]
    return np.vstack([position[rows], highest])[:count]


def _furthest(points: np.ndarray, seen: np.ndarray, count: int) -> list[int]:
    """Greedily, the rows furthest from those seen and from each other."""
    lengths, rows = (points**2).sum(axis=1), []
    distance = lengths + ((seen**2).sum(axis=1) - 2 * points @ seen.T).min(axis=1, initial=1e300)
    for _ in range(min(count, len(points))):
        rows.append(row := int(distance.argmax()))
        distance = np.minimum(distance, lengths + lengths[row] - 2 * points @ points[row])
    return rows
