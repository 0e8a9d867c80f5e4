"""The likelihoods and the spectrum, for use outside the sampler."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from smcdar_jax.errors import InputError, SettingsError
from smcdar_jax.models.arfima import checks, whittle
from smcdar_jax.models.arfima.fitting import log_likelihood_of_any_ma

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from smcdar_jax.results.result import Result

_PLOTTED_DRAWS = 200

_exact = jax.jit(log_likelihood_of_any_ma)
_whittle = jax.jit(lambda *arguments: whittle.terms(*arguments).sum())


def log_likelihood(series: ArrayLike, ar: Any, ma: Any, d: Any, sigma2: Any) -> Any:
    """The exact log-likelihood of a series of mean zero, in O(n log n) time and in float64.

    The model is (1 − Σ arᵢ Lⁱ)(1 − L)ᵈ x = (1 + Σ maᵢ Lⁱ) ε, with ε ~ N(0, sigma2). The value is
    -inf unless `ar` is stationary, |d| < ½ and sigma2 > 0. `ma` need not be invertible.

    Args:
        series: Evenly spaced values with none missing.
        ar, ma: The autoregressive and moving-average coefficients. Either may be empty.
        d: The order of fractional differencing.
        sigma2: The variance of the innovations.

    Returns:
        A NumPy float, or a traced scalar under `jax.jit` and `jax.vmap`.
    """
    with jax.enable_x64(True):
        if not checks.is_traced(series):
            values: Any = checks.as_series(series, 1, "the likelihood")
        elif len(values := checks.as_array("series", series, 1)) == 0:
            raise InputError("The series is empty. Pass at least one value.")
        return _run(_exact, values, *checks.as_parameters(ar, ma, d, sigma2))


def whittle_log_likelihood(series: ArrayLike, ar: Any, ma: Any, d: Any, sigma2: Any) -> Any:
    """Whittle's approximation of `log_likelihood`, over every Fourier frequency in (0, π].

    The parameters may be traced, but the series may not.

    Args:
        series: Evenly spaced values with none missing.
        ar, ma, d, sigma2: As for `log_likelihood`.

    Returns:
        A scalar, which is traced if the parameters are.
    """
    values = checks.as_series(series, 2, "Whittle's likelihood")
    with jax.enable_x64(True):
        parameters = checks.as_parameters(ar, ma, d, sigma2)
        nodes = whittle.all_nodes(values, max(len(parameters.ar), len(parameters.ma)))
        return _run(_whittle, nodes, *parameters)


def periodogram(series: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The Fourier frequencies in (0, π], in radians a step, and |DFT|² / 2πn at each.

    Args:
        series: Evenly spaced values with none missing.

    Returns:
        The frequencies, and the power at each.
    """
    angles, power = whittle.fourier_power(checks.as_series(series, 2, "a periodogram"))
    return angles, power / (2 * math.pi)


def spectral_density(frequencies: ArrayLike, ar: Any, ma: Any, d: Any, sigma2: Any) -> np.ndarray:
    """The spectrum at frequencies in radians a step. Over (−π, π) it integrates to the variance.

    Args:
        frequencies: In radians a step.
        ar, ma, d, sigma2: As for `log_likelihood`.

    Returns:
        The density at each frequency.
    """
    with jax.enable_x64(True):
        ar, ma, d, sigma2 = map(np.asarray, checks.as_parameters(ar, ma, d, sigma2))
    try:
        angles = np.asarray(frequencies, dtype=float)
    except (TypeError, ValueError):
        raise SettingsError(f"frequencies is {frequencies!r:.60}. Pass real numbers.") from None
    grid = whittle.Frequencies.of(angles.ravel(), max(len(ar), len(ma)))
    with np.errstate(divide="ignore"):
        gain = whittle.squared_gain(-ma, grid) / whittle.squared_gain(ar, grid)
        memory = np.exp(grid.log_gaps) ** -d
    return (sigma2 / (2 * math.pi) * gain * memory).reshape(angles.shape)


def plot_spectrum(result: "Result", series: ArrayLike) -> "Figure":
    """The periodogram of the series, with the median and 95% band of the fitted spectrum.

    Args:
        result: A run on `model(series)`.
        series: The values that were fitted.

    Returns:
        A Matplotlib figure.
    """
    from smcdar_jax.results import plots

    names, draws = checks.Parameters._fields, getattr(result, "particles", {})
    if not set(names) <= set(draws):
        raise InputError(
            f"plot_spectrum needs a result with the parameters {list(names)}, but got "
            f"{list(draws) or type(result).__name__}. Pass the result of sampling arfima.model."
        )
    angles, power = periodogram(series)
    count = result.num_particles
    rows = np.linspace(0, count - 1, min(count, _PLOTTED_DRAWS)).astype(int)
    spectra = [spectral_density(angles, *(draws[name][row] for name in names)) for row in rows]
    return plots.plot_spectrum(
        angles, power, spectra, status=result.status, frequency_label="frequency (radians a step)"
    )


def _run(function: Callable[..., jax.Array], *arguments: Any) -> Any:
    value = function(*arguments)
    return value if checks.is_traced(value) else np.float64(value)
