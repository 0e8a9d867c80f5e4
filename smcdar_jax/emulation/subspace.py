"""Outputs of many inputs: linear in all of them, and quadratic in a subspace that the data inform.

What is left is too much to learn from a few thousand runs. It is carried as a normal error, which
the data must then allow for.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smcdar_jax.core.covariance import whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.emulation.output_network import OutputFrame

MOST_RUNS = 3000  # in a fit, which takes their number cubed
_RANK, _SUBSPACE = 48, 96  # principal components of the outputs; directions that may bend them
_OWN_SHARE = 0.3  # of the metric, for each input's own influence, whatever it is combined with
_RIDGES = 10.0 ** np.arange(-6, 1, 0.5)
_REACH = 2.0  # times the runs' usual distance, beyond which the bend stops growing


class Subspace(NamedTuple):
    centre: Any
    slopes: Any  # (1 + inputs, components), with the constant first
    basis: Any  # (inputs, directions), on which the runs have a mean square of 1
    bends: Any  # (directions, directions, components)
    error: Any  # from normal scores to the components
    level: Any  # of the codes
    loadings: Any

    def components(self, inputs: Any, scores: Any) -> Any:
        """At one point, with these scores of the error."""
        gap = inputs - self.centre
        along = gap @ self.basis
        bend = (
            along @ jnp.tensordot(along, self.bends, 1) / jnp.maximum(along @ along / _REACH**2, 1)
        )
        return self.slopes[0] + gap @ self.slopes[1:] + bend + scores @ self.error


@single_threaded
def fit_subspace(
    inputs: np.ndarray, codes: np.ndarray, frame: OutputFrame, spread: np.ndarray
) -> Subspace:
    """`spread` is the prior's, in which the influence of the inputs is compared."""
    scaled = (codes - frame.level) / frame.scale
    axes = np.linalg.svd(scaled, full_matrices=False)[2][:_RANK]
    components, centre = scaled @ axes.T, inputs.mean(axis=0)
    gaps = inputs - centre
    linear = np.insert(gaps, 0, 1.0, axis=1)
    slopes = np.linalg.lstsq(linear, components)[0]
    basis = _informed(slopes[1:] * spread[:, None]) / spread[:, None]
    basis /= np.sqrt(np.mean(np.sum((gaps @ basis) ** 2, axis=1)))
    along = gaps @ basis
    # The linear part is free, so the kernel is fitted to what that cannot explain.
    free = np.linalg.qr(linear, mode="complete").Q[:, linear.shape[1] :]
    kernel = (along @ along.T) ** 2
    spectrum, turn = np.linalg.eigh(free.T @ kernel @ free)
    turn = free @ turn
    seen = turn.T @ components

    def fitted(ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the leave-one-out errors."""
        gains = 1 / (spectrum.clip(0) + ridge)
        coefficients = turn @ (gains[:, None] * seen)
        return coefficients, coefficients / (turn**2 @ gains)[:, None]

    coefficients, errors = min(map(fitted, _RIDGES), key=lambda fit: np.sum(fit[1] ** 2))
    bends = np.stack([(along * each[:, None]).T @ along for each in coefficients.T], axis=-1)
    slopes = np.linalg.lstsq(linear, components - kernel @ coefficients)[0]
    error = np.linalg.qr(errors / len(errors) ** 0.5, mode="r")
    loadings = axes * np.nan_to_num(frame.scale, posinf=0)
    return Subspace(centre, slopes, basis, bends, error, frame.level, loadings)


def _informed(slopes: np.ndarray) -> np.ndarray:
    """The directions that move the outputs most, each as long as the root of its influence."""
    turn, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    metric = (turn * sizes) @ turn.T
    own = np.linalg.norm(slopes, axis=1)
    metric = (1 - _OWN_SHARE) * metric / np.trace(metric) + _OWN_SHARE * np.diag(own / own.sum())
    spectrum, axes = np.linalg.eigh(metric)
    return (axes * spectrum.clip(0) ** 0.5)[:, -_SUBSPACE:]


def distances(inputs: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """From the draws' mean, where theirs is about 1."""
    factor = np.linalg.cholesky(np.cov(draws.T) + 1e-12 * np.diag(draws.var(axis=0)))
    white = (inputs - draws.mean(axis=0)) @ whitener(factor)
    return np.sqrt(np.mean(white**2, axis=1))
