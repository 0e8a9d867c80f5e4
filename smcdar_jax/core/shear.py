"""A shear straightens a thin, curved ridge, and keeps volumes.

Each principal coordinate of a cloud is regressed on a polynomial in the wider ones, and replaced by
what is left. That is a triangular transport map (Parno and Marzouk 2018).
"""

from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.core.covariance import Cloud

_THIN = 100.0  # a ridge's length over its width. A mixture follows a stouter one by itself
_LEAST_GAIN = 0.3  # in log volume
_SHRINKINGS = np.geomspace(1e-3, 0.3, 6)
_REWEIGHTINGS, _DEGREES = 3, 4.0  # of a Student-t's fit, since some points lie far off the ridge
_FIRST_SCALE = 1e-3  # of its errors, so that the first pass is hardly shrunk
_MARGIN = 2.0  # of the points' range, beyond which the polynomials are held


class Shear(NamedTuple):
    """Its methods take NumPy or JAX arrays."""

    centre: np.ndarray
    whitener: np.ndarray  # to the principal coordinates
    colouring: np.ndarray  # and back
    forms: np.ndarray  # for each of those, a quadratic form in the `_terms`
    scales: np.ndarray  # of what is left of each
    bounds: np.ndarray  # (2, dimension), in those units

    def straightened(self, points: Any) -> Any:
        xp = points.__array_namespace__()
        principal = (points - self.centre[None]) @ self.whitener
        left, columns = xp.zeros_like(principal), xp.arange(points.shape[1])[None]
        for axis in range(points.shape[1]):
            terms = _terms(left, self.bounds)
            own = principal[:, axis] - (terms @ self.forms[axis] * terms).sum(axis=1)
            left = xp.where(columns == axis, own[:, None] / self.scales[axis], left)
        return self.centre[None] + left * self.scales[None] @ self.colouring

    def bent(self, points: Any) -> Any:
        """The inverse."""
        xp = points.__array_namespace__()
        left = (points - self.centre[None]) @ self.whitener
        terms = _terms(left / self.scales[None], self.bounds)
        bends = (terms[None] @ self.forms * terms[None]).sum(axis=2).T
        return points + xp.matmul(bends, self.colouring)


def _terms(left: Any, bounds: np.ndarray) -> Any:
    """1, the widest coordinate's square and cube, and all the coordinates."""
    xp = left.__array_namespace__()
    left = xp.clip(left, bounds[:1], bounds[1:])
    widest = left[:, :1]
    return xp.concatenate([xp.ones_like(widest), widest**2, widest**3, left], axis=1)


def fit_shear(points: np.ndarray) -> Shear | None:
    """None unless they lie along a ridge that is both thin and curved."""
    covariance = Cloud.of(points).covariance()
    if not is_thin(covariance):
        return None
    spread, dimension = np.sqrt(np.diag(covariance)), points.shape[1]
    spectrum, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    roots, axes = np.sqrt(np.maximum(spectrum[::-1], 1e-14)), axes[:, ::-1]
    shear = Shear(
        points.mean(axis=0),
        axes / spread[:, None] / roots,
        (axes * spread[:, None] * roots).T,
        np.zeros((dimension, dimension + 3, dimension + 3)),
        np.ones(dimension),
        np.zeros((2, dimension)),
    )
    left = (points - shear.centre) @ shear.whitener
    before = _scale(left[:, 1:])
    for axis in range(dimension):
        if axis:
            first, second = np.triu_indices(axis + 3)
            terms, orders = _terms(left, shear.bounds), np.r_[0, 2, 3, np.ones(axis)]
            sizes = np.r_[roots[0] ** orders[:3], (roots * shear.scales)[:axis]]
            size = sizes[first] * sizes[second] / roots[axis]
            products = terms[:, first] * terms[:, second]
            found = size * _regress(products * size, orders[first] + orders[second], left[:, axis])
            errors = left[:, axis] - products @ found
            shear.forms[axis, first, second], shear.scales[axis] = found, _scale(errors)
            left[:, axis] = errors / shear.scales[axis]
        low, high = left[:, axis].min(), left[:, axis].max()
        shear.bounds[:, axis] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    return shear if np.log(before / shear.scales[1:]).sum() > _LEAST_GAIN else None


def is_thin(matrix: np.ndarray) -> bool:
    """Whether a covariance or a curvature is that of a thin ridge across the axes."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    spectrum = abs(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal))))
    return bool(spectrum.min() < spectrum.max() / _THIN**2)


def _regress(columns: np.ndarray, orders: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients' prior shrinks with each order, by the factor with the most evidence.

    Without that, high orders fit the ridge's width, and the polynomial leaves it beyond the points.
    """
    count, root = columns.shape[1], np.full(len(values), 1 / _FIRST_SCALE)
    for _ in range(_REWEIGHTINGS):
        triangle: Any = np.linalg.qr(np.column_stack([columns, values]) * root[:, None], mode="r")
        fits = []
        for prior in _SHRINKINGS[:, None] ** np.maximum(orders - 1, 0):
            stacked = np.vstack([triangle * np.append(prior, 1), np.eye(count, count + 1)])
            factor: Any = np.linalg.qr(stacked, mode="r")
            loss = factor[-1, -1] ** 2 / 2 + np.log(abs(np.diag(factor)[:-1])).sum()
            fits.append((loss, prior * np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])))
        coefficients = min(fits, key=lambda each: each[0])[1]
        errors = values - columns @ coefficients
        root = 1 / np.sqrt(_scale(errors) ** 2 + errors**2 / _DEGREES)
    return coefficients


def _scale(errors: np.ndarray) -> Any:
    return np.quantile(abs(errors), 0.68, axis=0) + 1e-12
