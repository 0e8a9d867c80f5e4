"""Component weights ζ, by a cross-validated lasso that shrinks towards 1."""

import warnings

import numpy as np

from smcdar_jax.core.host_threads import single_threaded

_FOLDS = 5


@single_threaded
def fit_weights(components: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """Regress the surrogate's error on its standardised components. Rows must be distinct."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV

    weights = np.ones(components.shape[1])
    error = log_likelihood - components.sum(axis=1)
    scale, error_scale = components.std(axis=0), error.std()
    varies = scale > 1e-12 * np.abs(components).max(axis=0)
    if len(error) < 2 * _FOLDS or not varies.any() or not 0 < error_scale < np.inf:
        return weights
    features = (components - components.mean(axis=0))[:, varies] / scale[varies]
    lasso = LassoCV(cv=_FOLDS, alphas=12, eps=1e-3, max_iter=300, tol=1e-3)
    with warnings.catch_warnings():
        # Components are often collinear. A rough fit is safe, since held-out points judge it.
        warnings.simplefilter("ignore", ConvergenceWarning)
        lasso.fit(features, (error - error.mean()) / error_scale)
    weights[varies] += lasso.coef_ * error_scale / scale[varies]
    return weights
