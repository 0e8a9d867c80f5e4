"""Pictures of a result. Each function returns a matplotlib figure and changes no global style."""

from smcdar_jax.results.plots.outputs import plot_outputs
from smcdar_jax.results.plots.posterior import plot_marginals, plot_pairs
from smcdar_jax.results.plots.run import plot_run, plot_surrogate
from smcdar_jax.results.plots.search import plot_search
from smcdar_jax.results.plots.spectrum import plot_spectrum

__all__ = [
    "plot_marginals",
    "plot_outputs",
    "plot_pairs",
    "plot_run",
    "plot_search",
    "plot_spectrum",
    "plot_surrogate",
]
