"""The second rung of an emulator: a Gaussian process that learns its own metric.

A log-likelihood bends in a few directions and is nearly quadratic in the rest. Finding those
directions, by marginal likelihood, cuts the error on a thin curved ridge some fifty times.
scikit-learn's Gaussian processes learn no full metric, and their gradients take n² memory for each
parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import blas, lapack

from smcdar_jax.emulation.emulator import similarity

_TUNING_POINTS = 400  # each step of the tuning takes their number cubed
_COLD_STEPS, _WARM_STEPS = 24, 12
_SCALE_PRECISION, _MIXING_PRECISION, _VARIANCE_PRECISION = 0.1, 4.0, 0.02  # of the hyperpriors
_LEAST_HALF = 40  # rows, for a triangle to be inverted in parts
_JITTER = 1e-11  # relative to the diagonal, so that the factorisation succeeds


class Examples(NamedTuple):
    """Training points, the most relevant first."""

    centred: np.ndarray  # the inputs, less their centre
    spread: np.ndarray  # of each input, where the emulator will be used
    whitener: np.ndarray  # of the leading inputs
    linear: np.ndarray  # the columns of a linear trend that is fitted along with the kernel
    num_free: int  # the leading ones, which share a prior variance of their own
    values: np.ndarray  # one column, or several that share the kernel and its amplitude
    weights: np.ndarray  # the noise's sd is in proportion to 1 / weight
    # Errors that do no harm, for each column at weight 1. A kernel that is tuned to fit more finely
    # than that has short lengths, and fails just beyond its data.
    resolution: np.ndarray | float = 0.0


class ProcessFit(NamedTuple):
    projection: np.ndarray
    coefficients: np.ndarray  # one for each example
    trend: np.ndarray  # one for each linear column
    constant: Any
    errors: np.ndarray  # leave-one-out
    scores: np.ndarray  # the same, in predicted standard deviations
    tuning: np.ndarray  # to start the next fit from
    # The predicted standard deviation, given centred inputs and their linear columns.
    uncertainty: Callable[[np.ndarray, np.ndarray], np.ndarray]


def fit_process(examples: Examples, start: np.ndarray | None) -> ProcessFit | None:
    """None if the covariance cannot be factorised."""
    process = _Process(examples)
    tuning = process.tune(start)
    projection = np.linalg.qr(process.metric(tuning).T).R.T
    projected, rows = examples.centred @ projection, slice(None)
    factor = process.factor(similarity(projected, projected), process.trends(rows), rows, tuning)
    if factor is None:
        return None
    coefficients = lapack.dpotrs(factor, process.response, lower=True)[0]
    inverse = _lower_inverse(factor)
    precisions = np.einsum("ij,ij->j", inverse, inverse)
    variances = np.where(process.is_free, *np.exp(tuning[-3:-1]))
    on_features = (process.features * variances).T @ coefficients
    trend = (on_features[1:].T * process.scale).T

    def uncertainty(centred: np.ndarray, linear: np.ndarray) -> np.ndarray:
        features = np.insert((linear - process.centre) * process.scale, 0, 1.0, axis=1)
        shared = (
            similarity(centred @ projection, projected) + features * variances @ process.features.T
        )
        left = 1 + features**2 @ variances - ((shared @ inverse.T) ** 2).sum(axis=1)
        return np.sqrt(np.maximum(left, 0) + np.exp(tuning[-1]))

    return ProcessFit(
        projection,
        coefficients,
        trend,
        process.level + on_features[0] - process.centre @ trend,
        (coefficients.T / precisions).T,
        (coefficients.T / np.sqrt(precisions)).T,
        tuning,
        uncertainty,
    )


def _lower_inverse(factor: np.ndarray) -> np.ndarray:
    """In place, by halves. OpenBLAS's own routine takes twice as long."""
    half = len(factor) // 2
    if half < _LEAST_HALF:
        factor[:] = lapack.dtrtri(factor, lower=True)[0]
        return factor
    first, second = _lower_inverse(factor[:half, :half]), _lower_inverse(factor[half:, half:])
    corner = blas.dtrmm(1.0, first, factor[half:, :half], side=1, lower=True)
    factor[half:, :half] = blas.dtrmm(-1.0, second, corner, lower=True, overwrite_b=True)
    return factor


class _Process:
    """The tuning is, end to end: a log scale for each input; one for the whitened inputs, and a
    matrix that mixes those; and the log variances of the two parts of the trend and of the noise.
    """

    def __init__(self, examples: Examples) -> None:
        self.examples = examples
        self.width, self.dimension = examples.centred.shape[1], len(examples.whitener)
        shares = examples.weights**2 / (examples.weights**2).sum()
        self.level, self.centre = shares @ examples.values, shares @ examples.linear
        self.response = examples.values - self.level
        centred = examples.linear - self.centre
        spread = np.sqrt(shares @ centred**2)
        self.is_free = np.arange(1 + centred.shape[1]) <= examples.num_free
        sharers = np.where(self.is_free, self.is_free.sum(), (~self.is_free).sum())[1:]
        varies = spread > 1e-11 * np.abs(self.centre) + 1e-100
        self.scale = varies / np.where(varies, spread * np.sqrt(sharers), 1.0)
        self.features = np.insert(centred * self.scale, 0, 1.0, axis=1)

    def metric(self, tuning: np.ndarray) -> np.ndarray:
        """Takes centred inputs to their scaled values, beside a mixture of their whitened ones."""
        width, dimension = self.width, self.dimension
        mixing = np.eye(dimension) + tuning[width + 1 : -3].reshape(dimension, dimension)
        mixed = np.zeros((width, dimension))
        mixed[:dimension] = np.exp(tuning[width]) * self.examples.whitener @ mixing
        return np.hstack([np.diag(np.exp(tuning[:width]) / self.examples.spread), mixed])

    def trends(self, rows: slice) -> list[np.ndarray]:
        parts = (self.features[rows, kind] for kind in (self.is_free, ~self.is_free))
        return [part @ part.T for part in parts]

    def factor(
        self, kernel: np.ndarray, trends: list[np.ndarray], rows: slice, tuning: np.ndarray
    ) -> np.ndarray | None:
        free, penalised, noise = np.exp(tuning[-3:])
        covariance = kernel.copy()
        for variance, trend in zip((free, penalised), trends, strict=True):
            blas.daxpy(trend.ravel(), covariance.ravel(), a=variance)
        diagonal = np.einsum("ii->i", covariance)
        diagonal += noise / self.examples.weights[rows] ** 2 + _JITTER * diagonal
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        return None if failed or not np.isfinite(factor[-1, -1]) else factor

    def tune(self, start: np.ndarray | None) -> np.ndarray:
        width = self.width
        dimension = self.dimension
        rows = slice(_TUNING_POINTS)
        counts = [width + 1, dimension**2, 2, 1]
        usual = np.repeat([-np.log(3 * dimension**0.5), 0.0, -1.0, -9.0], counts)
        precision = np.repeat(
            [_SCALE_PRECISION, _MIXING_PRECISION, *[_VARIANCE_PRECISION] * 2], counts
        )
        centred = self.examples.centred[rows]
        response = self.response[rows].reshape(len(centred), -1)
        dither = np.random.default_rng(0).standard_normal(response.shape) * self.examples.resolution
        response = response + dither / self.examples.weights[rows, None]
        whitened = centred[:, :dimension] @ self.examples.whitener
        trends, size = self.trends(rows), len(response)

        def loss(tuning: np.ndarray) -> tuple[float, np.ndarray]:
            """The negative log posterior, with the amplitude at its best, and its gradient."""
            tuning = np.clip(tuning, usual - 20, usual + 20)
            projected = centred @ self.metric(tuning)
            kernel = similarity(projected, projected)
            factor = self.factor(kernel, trends, rows, tuning)
            if factor is None:
                return 1e10, np.zeros(len(tuning))
            log_volume = np.log(np.diag(factor)).sum()
            solved = lapack.dpotrs(factor, response, lower=True)[0]
            amplitude = np.vdot(response, solved) / size + 1e-300
            lower = lapack.dlauum(_lower_inverse(factor), lower=True, overwrite_c=True)[0]
            # Twice the derivative with respect to the covariance, in the lower triangle alone.
            slope = blas.dsyrk(-1 / amplitude, solved, 1.0, lower, lower=True, overwrite_c=True)
            diagonal = np.diag(slope).copy()
            by_variance = [2 * np.vdot(slope.T, each) - diagonal @ np.diag(each) for each in trends]
            by_variance.append(diagonal @ self.examples.weights[rows] ** -2.0)
            for _ in range(3):
                slope *= kernel.T
            pulled = blas.dsymm(1.0, slope, np.insert(projected, 0, 1.0, axis=1), lower=True)
            by_point = pulled[:, 1:] - pulled[:, :1] * projected
            by_scale = (by_point * projected).sum(axis=0)
            gradient = np.concatenate(
                [
                    by_scale[:width],
                    [by_scale[width:].sum()],
                    np.exp(tuning[width]) * (whitened.T @ by_point[:, width:]).ravel(),
                    np.exp(tuning[-3:]) * by_variance / 2,
                ]
            )
            restraint = precision * (tuning - usual)
            value = size * np.log(amplitude) / 2 + log_volume + restraint @ (tuning - usual) / 2
            return value / size, (gradient + restraint) / size

        steps = _COLD_STEPS if start is None else _WARM_STEPS
        options = {"maxfun": steps, "maxiter": steps, "maxls": 4}
        first = usual if start is None else start
        best = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options)
        return np.clip(best.x, usual - 20, usual + 20)
