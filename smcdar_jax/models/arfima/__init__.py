"""Long-memory time series: ARFIMA(p, d, q), with an exact likelihood in O(n log n)."""

from smcdar_jax.models.arfima.fitting import model, tree_rings
from smcdar_jax.models.arfima.functions import (
    log_likelihood,
    periodogram,
    plot_spectrum,
    spectral_density,
    whittle_log_likelihood,
)
from smcdar_jax.models.arfima.simulation import simulate

__all__ = [
    "log_likelihood",
    "model",
    "periodogram",
    "plot_spectrum",
    "simulate",
    "spectral_density",
    "tree_rings",
    "whittle_log_likelihood",
]
