"""Following up leads: good points met on the way, which may belong to a mode that was lost."""

from functools import partial

import numpy as np

from smcdar_jax.core.climbing import climb
from smcdar_jax.core.particles import Population
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.mutator import Workshop

_BLOCK = 64
_PATH_POINTS = 16


def log_prior(workshop: Workshop, position: np.ndarray) -> np.ndarray:
    """For any number of points, with one compiled shape."""
    padded = np.resize(position, (len(position) + -len(position) % _BLOCK, position.shape[1]))
    blocks = padded.reshape(-1, _BLOCK, position.shape[1])
    values = [metropolis.place(block, workshop.base).log_prior for block in blocks]
    return np.concatenate([np.empty(0), *values])[: len(position)]


def _log_posterior(workshop: Workshop, position: np.ndarray) -> np.ndarray:
    return log_prior(workshop, position) + workshop.ledger.log_likelihood_once(position)


def rival_peaks(
    leads: np.ndarray, scale: np.ndarray, sample: Population, workshop: Workshop
) -> np.ndarray:
    """Climb the posterior from the leads, and return the peaks that could rival the sample's."""
    peaks, heights = climb(partial(_log_posterior, workshop), leads, scale)
    # A lower peak can still hold mass, if it is wider.
    margin = 10 + peaks.shape[1]
    return peaks[heights > np.max(sample.log_prior + sample.log_likelihood) - margin]


def is_uphill(peak: np.ndarray, sample: Population, workshop: Workshop) -> bool:
    """Whether the posterior rises all the way from the sample's best point to the peak."""
    best = np.asarray(sample.position)[np.argmax(sample.log_prior + sample.log_likelihood)]
    heights = _log_posterior(workshop, np.linspace(best, peak, _PATH_POINTS))
    return bool((heights[1:] > heights[:-1] - 0.1).all())
