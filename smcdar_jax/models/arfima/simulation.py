"""Exact draws of a stationary ARFIMA series, with no burn-in."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.errors import SettingsError
from smcdar_jax.models.arfima import checks, exponentials
from smcdar_jax.models.arfima.exact import is_valid
from smcdar_jax.models.arfima.fractional import FractionalNoise
from smcdar_jax.models.arfima.start import Start, describe_start


def simulate(
    n: int,
    ar: Any = (),
    ma: Any = (),
    d: float = 0.0,
    sigma2: float = 1.0,
    seed: int | np.random.Generator = 0,
) -> np.ndarray:
    """`n` values of the stationary process of mean zero that `log_likelihood` describes.

    Args:
        n: The length.
        ar, ma, d, sigma2: As for `log_likelihood`.
        seed: A number, or a NumPy generator.

    Returns:
        An array of `n` values.
    """
    from scipy import signal

    n = checks.as_count("n", n, least=1)
    is_generator = isinstance(seed, np.random.Generator)
    rng = np.random.default_rng(seed if is_generator else checks.as_count("seed", seed))
    with jax.enable_x64(True):
        parameters = checks.as_parameters(ar, ma, d, sigma2)
        order = max(len(parameters.ar), len(parameters.ma), 1)
        length = exponentials.BLOCK * math.ceil(max(n, order) / exponentials.BLOCK)
        valid, noise, start = jax.device_get(_describe(parameters, order, length))
    ar, ma, d, sigma2 = jax.device_get(parameters)
    if not (valid and np.isfinite([*ma, sigma2]).all()):
        raise SettingsError(
            f"ar={ar.tolist()}, ma={ma.tolist()}, d={d} and sigma2={sigma2} describe no stationary "
            "process. Pass finite values with every root of 1 - ar[0] z - ... outside the unit "
            "circle, -0.5 < d < 0.5 and sigma2 > 0."
        )
    # The likelihood's steps in reverse: colour the noise, draw the start given it, and filter.
    white, lags = rng.standard_normal(length), np.arange(1, length)
    integrator = np.cumprod(np.concatenate([[1], (lags - 1 + d) / lags]))
    fractional = signal.fftconvolve(noise.scale * white, integrator)[:length] / noise.taper
    cross = start.cross_covariance
    variances, axes = np.linalg.eigh(start.covariance - cross @ cross.T)
    state = cross @ white + axes @ (np.sqrt(variances.clip(0)) * rng.standard_normal(order))
    driver = np.convolve([1, *ma], fractional)[:length]
    driver[:order] -= start.effect @ state
    return math.sqrt(sigma2) * signal.lfilter([1], [1, *-ar], driver)[:n]


@partial(jax.jit, static_argnums=(1, 2))
def _describe(
    parameters: checks.Parameters, order: int, length: int
) -> tuple[jax.Array, FractionalNoise, Start]:
    ar, ma, d, sigma2 = parameters
    noise = FractionalNoise.of(d, length)
    start = describe_start(jnp.pad(ar, (0, order - len(ar))), ma, noise)
    return is_valid(ar, d, sigma2), noise, start
