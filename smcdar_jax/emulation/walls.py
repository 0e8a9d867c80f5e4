"""Learning walls and cliffs, which a regression cannot: it would only extrapolate over them."""

import warnings

import numpy as np

from smcdar_jax.emulation.emulator import Quadratic
from smcdar_jax.emulation.trend import as_quadratic, quadratic_features

_LEAST_EXAMPLES = 3  # of each kind
_MAX_CROSS_TERMS = 100
_BENEFIT_OF_DOUBT = 3.0  # in log odds: a wrong veto loses mass, and a missing one only time
_PENALTY = 1 / 30


def fit_wall(whitened: np.ndarray, sound: np.ndarray) -> Quadratic:
    """A function that is negative where an evaluation would very probably be unsound."""
    dimension = whitened.shape[1]
    if min(sound.sum(), (~sound).sum()) < _LEAST_EXAMPLES:
        return Quadratic.flat(0.0, dimension)
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    features = quadratic_features(whitened, _MAX_CROSS_TERMS)
    # Most walls are flat, so curvature is penalised more.
    scale = np.full(features.shape[1], 0.1)
    scale[1 : 1 + dimension] = 1.0
    fit = LogisticRegression(max_iter=60)
    has_alpha = "alpha" in fit.get_params()  # which replaces C from scikit-learn 1.10 on
    fit.set_params(**{"alpha": _PENALTY} if has_alpha else {"C": 1 / _PENALTY})
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit.fit(features * scale, sound)
    return as_quadratic(fit.coef_[0] * scale, fit.intercept_[0] + _BENEFIT_OF_DOUBT, dimension)
