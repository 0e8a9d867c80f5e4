"""How much of a study's result rests on runs that were given up."""

import math
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.particles import distinct_rows
from smcdar_jax.evaluation.ledger import Ledger
from smcdar_jax.results.reporting.text import count

_BY_CHANCE = 1e-3  # that so many neighbours were all given up, if those lie anywhere
NOTABLE_SHARE = 0.01  # of the samples
_MOST_JUDGED = 500


class Reliance(NamedTuple):
    num_given_up: int = 0
    share: float = 0.0  # of the samples
    doubts: tuple[str, ...] = ()


def reliance(ledger: Ledger, samples: np.ndarray) -> Reliance:
    """Runs that are given up here and there do no harm. A region that is all slow is unknown."""
    given_up, told = ledger.account.given_up, ledger.told_positions(samples.shape[1])
    if given_up is None or not len(told):
        return Reliance()
    given_up = given_up[distinct_rows(ledger.plain(given_up))]
    rate = len(given_up) / (len(given_up) + len(told))
    is_beyond = _among_given_up(ledger, given_up, told, samples, math.log(_BY_CHANCE, rate))
    share = float(np.mean(is_beyond | ~ledger.is_known(samples)))
    remedy = "Wait longer for such runs, or rule that region out in the prior."
    if is_beyond.mean() > NOTABLE_SHARE:
        return Reliance(
            len(given_up),
            share,
            (
                f"Runs were given up throughout a part of the posterior: {is_beyond.mean():.0%} of "
                f"the samples lie there, as at {ledger.describe(samples[is_beyond][0])}. They rest "
                "on the emulator's guess, so their share and the evidence may be far off. "
                + remedy,
            ),
        )
    # Any one of them is enough for a warning, and each is its own nearest.
    needed = 1 + math.log(_BY_CHANCE / len(given_up), rate)
    slow = given_up[_among_given_up(ledger, given_up, told, given_up, needed)]
    slow = slow[~_among_samples(ledger, samples, slow)][-_MOST_JUDGED:]
    if not len(slow):
        return Reliance(len(given_up), share)
    curved, straight = ledger.stand_in(slow), ledger.stand_in(slow, degree=1)
    with np.errstate(invalid="ignore"):
        hopes = np.nan_to_num(curved + abs(curved - straight), nan=-np.inf)
    half = samples.shape[1] / 2
    if hopes.max() < ledger.account.best_log_likelihood - half - 3 * half**0.5 - 5:
        return Reliance(len(given_up), share)
    return Reliance(
        len(given_up),
        share,
        (
            "Runs were given up throughout a region that may fit the data: "
            f"{count(len(slow), 'run')}, such as {ledger.describe(slow[hopes.argmax()])}. The "
            f"samples may lack a mode or a tail there. {remedy}",
        ),
    )


def _among_samples(ledger: Ledger, samples: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The samples lack nothing there, though a climber's huddle of runs may have been given up."""
    from scipy.spatial import KDTree

    samples, points = np.unique(ledger.plain(samples), axis=0), ledger.plain(points)
    scale = samples.std(axis=0) + 1e-300
    tree = KDTree(samples / scale)
    spacing = np.quantile(tree.query(tree.data[:: len(samples) // _MOST_JUDGED + 1], [2])[0], 0.9)
    return tree.query(points / scale)[0] < spacing


def _among_given_up(
    ledger: Ledger, given_up: np.ndarray, told: np.ndarray, points: np.ndarray, needed: float
) -> np.ndarray:
    """Whether so many runs that were given up are nearer than any that was told."""
    from scipy.spatial import KDTree

    given_up, told, points = map(ledger.plain, (given_up, told, points))
    scale = np.vstack([given_up, told]).std(axis=0) + 1e-300
    nearest_told = KDTree(told / scale).query(points / scale)[0]
    return (
        KDTree(given_up / scale).query(points / scale, [math.ceil(needed)])[0][:, 0] < nearest_told
    )
