"""Resampling whose draws match the weighted points in their means, spreads and tails.

Each point is taken as often as in systematic resampling: its expected number of times, rounded up
or down. Only the choice between up and down is shared, so that the errors cancel. This is balanced
sampling (Deville and Tillé 2004), by rounding one binary digit at a time.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from smcdar_jax.core.covariance import whitener
from smcdar_jax.core.host_threads import single_threaded

_DIGITS = 4  # of each expected count; the rounding of the rest adds about 1% to a variance
_DRAWS_A_FEATURE, _MAX_FEATURES = 8, 128  # each leaves half a draw's variance unbalanced
_CUTS = (-2.0, 2.0, -1.0, 1.0, 0.0)  # in sds


@single_threaded
def balanced_rows(
    position: np.ndarray, weights: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Rows in proportion to the weights, in random order."""
    copies = _rounded(weights / weights.sum(), count << _DIGITS, generator)
    rows, copies = np.flatnonzero(copies), copies[copies > 0]
    features = _whitened_features(position[rows], min(count // _DRAWS_A_FEATURE, _MAX_FEATURES))
    for _ in range(_DIGITS):
        # Either of a pair is as likely to come first, which makes each rounding fair.
        first, second = generator.permutation(np.flatnonzero(copies % 2)).reshape(2, -1)
        signs = _cancelling_signs(features[first] - features[second])
        copies[first] += signs
        copies[second] -= signs
        copies //= 2
    return generator.permutation(np.repeat(rows, copies))


def _rounded(weights: np.ndarray, total: int, generator: np.random.Generator) -> np.ndarray:
    """Whole numbers with this total, by Pareto sampling of the fractions.

    One that comes out otherwise changes every later choice, and a checkpoint's journal is then of
    no use. A cumulative sum would let another CPU's rounding do that a hundred times as often.
    """
    fractions, copies = np.modf(total * weights)
    uniforms = generator.random(len(weights))
    odds = fractions * uniforms / ((1 - fractions) * (1 - uniforms))
    copies[np.argsort(-odds)[: total - int(copies.sum())]] += 1
    return copies.astype(int)


def _cancelling_signs(vectors: np.ndarray) -> np.ndarray:
    """Each opposes the sum so far. Nearly orthogonal vectors can be signed several at a time."""
    signs, total = np.empty(len(vectors)), np.zeros(vectors.shape[1])
    size = vectors.shape[1] // 3 + 1
    for start in range(0, len(vectors), size):
        some = vectors[start : start + size]
        chosen = signs[start : start + size] = np.copysign(1, -(some @ total))
        total += chosen @ some
    return signs.astype(int)


def _whitened_features(position: np.ndarray, most: int) -> np.ndarray:
    scaled = (position - position[:1]) / (np.ptp(position, axis=0) + 1e-300)
    scores = ((scaled - scaled.mean(axis=0)) / (scaled.std(axis=0) + 1e-100)).T
    features = np.array(list(islice(_features(scores), max(most, 1))), float)
    features -= features.mean(axis=1, keepdims=True)
    covariance = features @ features.T / len(position)
    factor = np.linalg.cholesky(covariance + np.diag(1e-3 * np.diag(covariance) + 1e-10))
    return features.T @ whitener(factor)


def _features(scores: np.ndarray) -> Iterator[np.ndarray]:
    """What a summary reads, the most read first: means, sds, quantiles and correlations."""
    yield from scores
    yield from (each**2 for each in scores)
    yield from (each > cut for cut in _CUTS for each in scores)
    yield from (each * other for row, each in enumerate(scores) for other in scores[:row])
