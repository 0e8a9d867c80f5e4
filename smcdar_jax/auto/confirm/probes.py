"""Steps from the points of a sample to places where it might lack mass."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from smcdar_jax.auto.explore.proposal import Scored
from smcdar_jax.core.box import from_box, to_box

UNDERRATED = 0.7  # log(target / proposal) beyond the usual, which weights take in their stride
_TIP, _NECK = 0.01, 0.06  # the shares of a mode that are outermost, and next to those
_PUSHES = np.array([0.45, 1.0])  # in units of the distance from the neck to the tip
_RELABELLED = 2  # points for each relabelling
_EDGE = logit(0.98)


class Probes(NamedTuple):
    rows: np.ndarray  # of the sample, where they start
    steps: np.ndarray
    shares: np.ndarray  # of the sample, that each start stands for


class Units(NamedTuple):
    """Those in which a push is straight: the coordinates that leave their logarithms and logits.

    A ridge along which a product is fixed is straight in logarithms, and one for a sum is not.
    """

    unlogged: np.ndarray  # masks
    boxed: np.ndarray | None

    def of(self, position: np.ndarray) -> np.ndarray:
        return np.where(self.unlogged, np.exp(position), to_box(position, self.boxed))

    def position(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.unlogged, np.log(points), from_box(points, self.boxed))


def push(
    position: np.ndarray,
    mode: np.ndarray,
    direction: np.ndarray,
    units: Units,
    repeats: int,
    generator: np.random.Generator,
) -> Probes:
    """From the outermost of the rows in `mode`, along the line on which they run out."""
    ranked = mode[np.argsort(-position[mode] @ direction)]
    count, sizes = max(int(_TIP * len(ranked)), 2), np.tile(_PUSHES, repeats)
    tip, neck = ranked[:count], ranked[count : count + max(int(_NECK * len(ranked)), 2)]
    steps = onwards(
        position[neck].mean(axis=0), position[tip].mean(axis=0), direction, units, sizes
    )
    return Probes(
        generator.choice(tip, len(sizes)), steps, count / len(position) * sizes / sizes.sum()
    )


def onwards(
    neck: np.ndarray, tip: np.ndarray, direction: np.ndarray, units: Units, sizes: np.ndarray
) -> np.ndarray:
    """Steps from the tip that go as far in that direction whatever the units."""
    plain, axis = sizes[:, None] * (tip - neck), abs(direction).argmax()
    with np.errstate(all="ignore"):
        start = units.of(tip)
        line = start - units.of(neck)
        lengths = (units.of(tip + plain) - start)[:, axis, None] / line[axis]
        steps = units.position(start + lengths * line) - tip
    return np.where(np.isfinite(steps), steps, plain)  # unless the line leaves the support


def relabel(points: Scored, images: Scored) -> Probes:
    """Those whose images the proposal underrates most, if the likelihood is blind to the labels.

    Where it has most of the labellings, points taken at random would seldom land in the others.
    """
    with np.errstate(invalid="ignore"):
        drops = (points.log_proposal - points.log_prior) - (images.log_proposal - images.log_prior)
    is_suspect = drops > np.nanmax(np.append(drops / 2, UNDERRATED))
    rows = np.flatnonzero(is_suspect)[:_RELABELLED]
    return Probes(
        rows,
        images.position[rows] - points.position[rows],
        np.full(len(rows), is_suspect.mean()) / len(rows),
    )


def mirror(position: np.ndarray, axis: int, side: int) -> Probes:
    at_edge = np.flatnonzero(side * position[:, axis] > _EDGE)
    rows = at_edge[np.argsort(-side * position[at_edge, axis])[: len(_PUSHES)]]
    return Probes(
        rows,
        -2 * position[rows] * (np.arange(position.shape[1]) == axis),
        np.full(len(rows), len(at_edge) / len(position) / len(_PUSHES)),
    )
