"""Following up leads: good points met on the way, which may belong to a mode that was lost."""

import numpy as np

from smcdar_jax.core.climbing import climb
from smcdar_jax.core.particles import Population
from smcdar_jax.mutation import kernel
from smcdar_jax.mutation.mutator import Workshop

_BLOCK = 64


def log_prior(workshop: Workshop, position: np.ndarray) -> np.ndarray:
    """For any number of points, with one compiled shape."""
    padded = np.resize(position, (len(position) + -len(position) % _BLOCK, position.shape[1]))
    blocks = padded.reshape(-1, _BLOCK, position.shape[1])
    values = [kernel.place(block, workshop.base).log_prior for block in blocks]
    return np.concatenate([np.empty(0), *values])[: len(position)]


def rival_peaks(
    leads: np.ndarray, scale: np.ndarray, sample: Population, workshop: Workshop
) -> np.ndarray:
    """Climb the posterior from the leads, and return the peaks that could rival the sample's."""

    def log_posterior(position: np.ndarray) -> np.ndarray:
        return log_prior(workshop, position) + workshop.ledger.log_likelihood_once(position)

    peaks, heights = climb(log_posterior, leads, scale)
    # A lower peak can still hold mass, if it is wider.
    margin = 10 + peaks.shape[1]
    return peaks[heights > np.max(sample.log_prior + sample.log_likelihood) - margin]
