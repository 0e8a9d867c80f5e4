"""Weights that take much of the Monte Carlo error out of a pool of draws, by their gradients.

Under a smooth density, the gradient of its log has mean zero, and so has x times that gradient
plus one (Stein's identities). Draws miss these by chance, in step with their errors in the means
and the variances. Weights that meet them act as control variates.
"""

import numpy as np
from scipy import stats

from smcdar_jax.auto.move.hamiltonian.gaussian import Gaussian
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.particles import Population
from smcdar_jax.evaluation.ledger import Ledger

_DRAWS_A_FEATURE = 12  # at the least, for the weights to stay near 1
_FALSE_ALARM, _FALSE_WARNING = 0.01, 1e-4
_SEGMENTS, _NODES, _JUMP = 64, 6, 0.02  # between draws; on each; a rise that slopes leave out
JUMPS_COST = _SEGMENTS * _NODES

WARNING = (
    "The samples miss Stein's identities by far more than chance, though the log-likelihood is "
    "smooth between them. So they are not yet the posterior: they may lack a tail or a funnel's "
    "neck. Raise moved_share and max_cycles, and compare seeds."
)


def num_features(num_draws: int, dimension: int) -> int:
    """Those for the means, and then those for the variances, as far as there are draws for them."""
    return min(num_draws // (_DRAWS_A_FEATURE * dimension), 2) * dimension


@single_threaded
def stein_weights(
    points: np.ndarray, slopes: np.ndarray, shape: Gaussian, num_chains: int
) -> tuple[np.ndarray, bool]:
    """They are all 1 if the identities fail by more than chance; and whether they fail by far."""
    root = shape.scale * shape.stretched(np.eye(len(shape.mean)), 1)
    covariance = root.T @ root
    squares = (points - shape.mean) * (slopes @ covariance) + np.diag(covariance)
    features = np.hstack([slopes, squares])[:, : num_features(*points.shape)]
    features = features / (features.std(axis=0) + 1e-100)
    by_chain = features.reshape(-1, num_chains, features.shape[1]).mean(axis=0)
    gaps = features.mean(axis=0)
    score = np.max(abs(gaps) / (stats.sem(by_chain, axis=0) + 1e-100))
    chance = 2 * len(gaps) * stats.t.sf(score, num_chains - 1)
    if not chance > _FALSE_ALARM:
        return np.ones(len(points)), bool(chance < _FALSE_WARNING)
    features -= gaps
    gram = features.T @ features / len(points) + 1e-6 * np.eye(len(gaps))
    return (1 - features @ np.linalg.solve(gram, gaps)).clip(0), False


def has_jumps(ledger: Ledger, draws: Population, generator: np.random.Generator) -> bool:
    """Whether the gradient fails to add up to the rise between draws, which voids the test."""
    first, second = generator.integers(len(draws.position), size=(2, _SEGMENTS))
    position, values = np.asarray(draws.position), np.asarray(draws.log_likelihood)
    (nodes, weights), ways = (
        np.polynomial.legendre.leggauss(_NODES),
        position[second] - position[first],
    )
    between = position[first] + (nodes[:, None, None] + 1) / 2 * ways
    slopes = ledger.log_likelihood_and_gradient(np.vstack(between))[1].reshape(between.shape)
    rises = weights @ (slopes * ways).sum(axis=2) / 2
    return not (abs(rises - (values[second] - values[first])) < _JUMP).all()
