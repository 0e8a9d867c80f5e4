"""The linear regression of the paper's simulation study, with its deliberately biased surrogate.

The errors are N(0, 0.5²), or Student-t with 3 degrees of freedom and scale 1. Each coefficient
has a N(0, 2²) prior. The surrogate takes the response to be N(X (e^0.1 β + 0.25), 1).
"""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

import smcdar_jax as smc
from smcdar_jax.errors import InputError, SettingsError

__all__ = ["TRUE_COEFFICIENTS", "conjugate_posterior", "model", "simulate"]

Errors = Literal["normal", "student"]

TRUE_COEFFICIENTS = (0.0, 0.5, -1.5, 1.5, 3.0)
_NUM_OBSERVATIONS = 100
_PRIOR_SD = 2.0
_NORMAL_SD = 0.5
_DEGREES = 3.0
_SURROGATE_SCALE = math.exp(0.1)
_SURROGATE_SHIFT = 0.25
_LOG_TWO_PI = math.log(2 * math.pi)


class Data(NamedTuple):
    """A design matrix of shape (n, p), and a response of shape (n,)."""

    design: np.ndarray
    response: np.ndarray


class Posterior(NamedTuple):
    """A normal posterior of the coefficients, and the model's log evidence."""

    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float


def simulate(errors: Errors = "normal", seed: int = 0) -> Data:
    """100 observations at `TRUE_COEFFICIENTS`, with a standard normal design.

    Args:
        errors: "normal" or "student".
        seed: Of the design and the errors.

    Returns:
        The design and the response.
    """
    _check_errors(errors)
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((_NUM_OBSERVATIONS, len(TRUE_COEFFICIENTS)))
    if errors == "normal":
        noise = rng.normal(0, _NORMAL_SD, _NUM_OBSERVATIONS)
    else:
        noise = rng.standard_t(_DEGREES, _NUM_OBSERVATIONS)
    return Data(design, design @ np.array(TRUE_COEFFICIENTS) + noise)


def model(
    errors: Errors = "normal",
    seed: int = 0,
    surrogate: bool = True,
    *,
    design: ArrayLike | None = None,
    response: ArrayLike | None = None,
) -> "smc.Model":
    """The regression of `response` on `design`, or else of `simulate(errors, seed)`.

    The one parameter is "beta". The surrogate has one component an observation.

    Args:
        errors: "normal" or "student".
        seed: Of the simulated data, if none are given.
        surrogate: False leaves the surrogate out.
        design, response: Your own data, of shapes (n, p) and (n,).

    Returns:
        A model for `sample`.
    """
    _check_errors(errors)
    given = design is not None or response is not None
    data = _checked(design, response) if given else simulate(errors, seed)
    return smc.Model(
        prior={"beta": dist.Normal(0.0, _PRIOR_SD).expand([data.design.shape[1]])},
        log_likelihood=_normal if errors == "normal" else _student,
        surrogate=_biased_normal if surrogate else None,
        data=data,
    )


def conjugate_posterior(design: ArrayLike, response: ArrayLike) -> Posterior:
    """The exact posterior and log evidence under normal errors.

    Args:
        design, response: Of shapes (n, p) and (n,).

    Returns:
        The mean and covariance of the coefficients, and the log evidence.
    """
    x, y = _checked(design, response)
    count, dimension = x.shape
    precision = x.T @ x / _NORMAL_SD**2 + np.eye(dimension) / _PRIOR_SD**2
    mean = np.linalg.solve(precision, x.T @ y / _NORMAL_SD**2)
    misfit = np.sum((y - x @ mean) ** 2) / _NORMAL_SD**2 + mean @ mean / _PRIOR_SD**2
    log_evidence = (
        -0.5 * (count * _LOG_TWO_PI + misfit + np.linalg.slogdet(precision)[1])
        - count * math.log(_NORMAL_SD)
        - dimension * math.log(_PRIOR_SD)
    )
    return Posterior(mean, np.linalg.inv(precision), float(log_evidence))


def _normal(params: dict[str, Any], data: Data) -> jax.Array:
    residuals = (data.response - data.design @ params["beta"]) / _NORMAL_SD
    return -0.5 * jnp.sum(residuals**2) - len(residuals) * (_LOG_TWO_PI / 2 + math.log(_NORMAL_SD))


def _student(params: dict[str, Any], data: Data) -> jax.Array:
    residuals = data.response - data.design @ params["beta"]
    power = (_DEGREES + 1) / 2
    constant = math.lgamma(power) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2
    return len(residuals) * constant - power * jnp.sum(jnp.log(1 + residuals**2 / _DEGREES))


def _biased_normal(params: dict[str, Any], data: Data) -> jax.Array:
    fitted = data.design @ (_SURROGATE_SCALE * params["beta"] + _SURROGATE_SHIFT)
    return -0.5 * ((data.response - fitted) ** 2 + _LOG_TWO_PI)


def _check_errors(errors: str) -> None:
    if errors not in ("normal", "student"):
        raise SettingsError(f'errors={errors!r} is unknown. Use "normal" or "student".')


def _checked(design: Any, response: Any) -> Data:
    if design is None or response is None:
        raise InputError("Only one of design and response was given. Pass both.")
    try:
        x, y = np.array(design, dtype=float), np.array(response, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The design and response must be arrays of numbers: {error}") from None
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.size:
        raise InputError(
            f"The design has shape {x.shape} and the response {y.shape}. Pass (n, p) and (n,)."
        )
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError("The design or response holds NaN or infinity. Drop those rows.")
    return Data(x, y)
