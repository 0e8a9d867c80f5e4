"""The shift ξ that aligns the surrogate with the likelihood, by L-BFGS from optax."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

_ITERATIONS = 8
_DIFFERENCE = 0.02  # in standard deviations of the cloud: coarse enough for a noisy solver


@cache
def _optimiser() -> tuple[Any, Any]:
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=5, scale_init_precond=False)
    return jax.jit(lbfgs.init), jax.jit(lbfgs.update)


def fit_shift(
    surrogate: Callable[[np.ndarray], np.ndarray],
    position: np.ndarray,
    log_likelihood: np.ndarray,
    cholesky: np.ndarray,
) -> np.ndarray:
    """Minimise the variance of log_likelihood - surrogate(position - ξ).

    Derivatives are finite differences and the line search is on the host, so that a black box
    serves as well as a JAX function.
    """
    dimension = len(cholesky)

    def residual(shift: np.ndarray) -> np.ndarray:
        values = log_likelihood - surrogate(position - shift)
        return values - values.mean()

    def jacobian(shift: np.ndarray, at_shift: np.ndarray) -> np.ndarray:
        nudged = [residual(shift + _DIFFERENCE * axis) for axis in cholesky.T]
        return (np.stack(nudged, axis=1) - at_shift[:, None]) / _DIFFERENCE

    shift = np.zeros(dimension)
    current = residual(shift)
    slopes = jacobian(shift, current)
    curvature = slopes.T @ slopes
    if not np.isfinite(curvature).all() or not curvature.any():
        return shift
    # In these coordinates L-BFGS begins with the Gauss-Newton step.
    spectrum, axes = np.linalg.eigh(curvature)
    basis = axes / np.sqrt(np.maximum(spectrum, 1e-8 * spectrum[-1]))

    initialise, update = _optimiser()
    point = np.zeros(dimension)
    state = initialise(jax.device_put(point))
    for _ in range(_ITERATIONS):
        direction, state = update(*jax.device_put((basis.T @ slopes.T @ current, state, point)))
        for length in (1.0, 0.3, 0.1, 0.01):
            trial = point - length * np.asarray(direction)
            tried = residual(cholesky @ basis @ trial)
            if tried @ tried < current @ current:  # False for NaN
                break
        else:
            break
        converged = tried @ tried > 0.98 * (current @ current)
        point, current, shift = trial, tried, cholesky @ basis @ trial
        if converged:
            break
        slopes = jacobian(shift, current)
    return shift
