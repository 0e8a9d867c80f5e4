"""Whether independent runs agree: on their draws, and on their evidence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smcdar_jax.results.records import UNFINISHED, RunRecord

_FALSE_ALARMS = 0.001
_USUAL_R_HAT = 1.01
# Resampling leaves duplicates: allow a healthy run's draws to be worth a third of their number.
_INEFFICIENCY = 3
# Rounding alone must not look like disagreement where the evidence is exact.
_LEAST_ERROR = 1e-6


class PooledEvidence(NamedTuple):
    value: float
    error: float
    spread: float  # standard deviation of the runs' log evidence
    expected_spread: float  # what their own error bars imply
    disagrees: bool


def effective_size(result: RunRecord) -> float:
    """Copies count once, and so do particles that never left the place of their parent."""
    if result.status in UNFINISHED or not result.num_particles:
        return math.nan
    copies = np.bincount(_first_copy(result))
    size = result.num_particles**2 / (copies**2).sum()
    size = np.fmin(size, result.ancestral_ess)
    if not result.stages:
        return float(size)
    # What a random walk moves stays partly tied to the sample that it was resampled from.
    last = result.stages[-1]
    kept = 1 - last.moved if result.settings.get("kernel") == "subchain" else 1 - last.moved / 2
    return float(min(size, 1 / (1 / result.num_particles + kept**2 / max(last.ess, 1))))


def by_kinship(result: RunRecord, count: int) -> np.ndarray:
    """The first so many rows, with copies side by side, and their nearest relatives around them.

    Dependence between draws then shows as autocorrelation, as it does in a Markov chain.
    """
    first = _first_copy(result)[:count]
    return np.lexsort([first, first if result.families is None else result.families[first]])


def _first_copy(result: RunRecord) -> np.ndarray:
    """For each draw, the first row that has it."""
    draws = np.hstack([np.reshape(v, (len(v), -1))[:, :8].real for v in result.particles.values()])
    _, first, copy_of = np.unique(draws, axis=0, return_index=True, return_inverse=True)
    return first[copy_of.ravel()]


def r_hat(chains: np.ndarray) -> float:
    """Rank-normalised split R-hat of draws shaped (chain, draw), after Vehtari et al. (2021).

    It is the larger of the values for the draws and for their distances from the median, so it
    sees a difference in scale as well as in location. NaN if it is not defined.
    """
    half = chains.shape[1] // 2
    if half < 2 or np.isnan(chains).any():
        return math.nan
    halves = np.concatenate([chains[:, :half], chains[:, -half:]]).astype(float)
    with np.errstate(all="ignore"):
        distances = np.abs(halves - np.median(halves))
        return float(np.fmax(_r_hat_of_ranks(halves), _r_hat_of_ranks(distances)))


def r_hat_limit(num_chains: int, num_draws: int, num_scalars: int) -> float:
    """The usual 1.01, raised where the draws are so few that chance alone would pass it."""
    from scipy.special import chdtri

    freedom = 2 * num_chains - 1
    variance_ratio = chdtri(freedom, _FALSE_ALARMS / max(2 * num_scalars, 1)) / freedom
    chance = math.sqrt(1 + (_INEFFICIENCY * variance_ratio - 1) / max(num_draws // 2, 1))
    return max(_USUAL_R_HAT, chance)


def pool_evidence(
    log_evidence: Sequence[float], errors: Sequence[float], sizes: Sequence[int]
) -> PooledEvidence:
    """Average the evidence, not its logarithm, because that is what SMC estimates without bias."""
    from scipy.special import chdtri, logsumexp, softmax

    values, bars = np.asarray(log_evidence, dtype=float), np.asarray(errors, dtype=float)
    weighted = values + np.log(np.divide(sizes, sum(sizes)))
    shares, spread = softmax(weighted), float(values.std(ddof=1))
    # The delta method, with each run's own error and with the observed one: report the larger.
    own = np.inf if np.isinf(bars).any() else np.linalg.norm(shares * bars)
    error = np.fmax(own, np.linalg.norm(shares) * spread)
    precision = np.maximum(bars, _LEAST_ERROR) ** -2
    with np.errstate(invalid="ignore"):
        centre = precision @ values / precision.sum()
    return PooledEvidence(
        value=float(logsumexp(weighted)),
        error=float(error),
        spread=spread,
        expected_spread=float(np.sqrt(np.mean(bars**2))),
        disagrees=bool(precision @ (values - centre) ** 2 > chdtri(len(values) - 1, _FALSE_ALARMS)),
    )


def _r_hat_of_ranks(chains: np.ndarray) -> float:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    if (chains == chains[0, 0]).all():
        return math.nan
    scores = ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))
    within, between = scores.var(axis=1, ddof=1).mean(), scores.mean(axis=1).var(ddof=1)
    return float(np.sqrt(1 - 1 / chains.shape[1] + between / within))
