"""Weights that take much of the Monte Carlo error out of a pool of draws, by their gradients.

Under a smooth density, the gradient of its log has mean zero, and so has x times that gradient
plus one (Stein's identities). Draws miss these by chance, in step with their errors in the means
and the variances. Weights that meet them act as control variates.
"""

import numpy as np
from scipy import stats

from smcdar_jax.auto.move.hamiltonian.gaussian import Gaussian
from smcdar_jax.core.host_threads import single_threaded

_DRAWS_A_FEATURE = 12  # at the least, for the weights to stay near 1
_FALSE_ALARM = 0.01


def num_features(num_draws: int, dimension: int) -> int:
    """Those for the means, and then those for the variances, as far as there are draws for them."""
    return min(num_draws // (_DRAWS_A_FEATURE * dimension), 2) * dimension


@single_threaded
def stein_weights(
    points: np.ndarray, slopes: np.ndarray, shape: Gaussian, num_chains: int
) -> np.ndarray:
    """They are all 1 if the identities fail by more than chance, as after a jump in the density."""
    root = shape.scale * shape.stretched(np.eye(len(shape.mean)), 1)
    covariance = root.T @ root
    squares = (points - shape.mean) * (slopes @ covariance) + np.diag(covariance)
    features = np.hstack([slopes, squares])[:, : num_features(*points.shape)]
    features = features / (features.std(axis=0) + 1e-100)
    by_chain = features.reshape(-1, num_chains, features.shape[1]).mean(axis=0)
    gaps = features.mean(axis=0)
    bound = stats.t.isf(_FALSE_ALARM / (2 * len(gaps)), num_chains - 1)
    if not (abs(gaps) < bound * stats.sem(by_chain, axis=0)).all():
        return np.ones(len(points))
    features -= gaps
    gram = features.T @ features / len(points) + 1e-6 * np.eye(len(gaps))
    return (1 - features @ np.linalg.solve(gram, gaps)).clip(0)
