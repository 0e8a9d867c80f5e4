"""A shear straightens a thin, curved ridge, and keeps volumes.

Each coordinate across the ridge is regressed on a polynomial in the wider ones, and replaced by
what is left. That is a triangular transport map (Parno and Marzouk 2018).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import factorial

_THIN = 100.0  # a ridge's length over its width. A mixture follows a stouter one by itself
_POWERS = np.array([0, 2, 3, 4, 5])  # of the widest coordinate; their products go twice as high
_LEAST_GAIN = 0.3  # in log volume
_SHRINKINGS = np.geomspace(1e-3, 1, 10)
_REWEIGHTINGS, _DEGREES = 3, 4.0  # of a Student-t's fit, since some points lie far off the ridge
_WORTH = 50  # of all the points. They are no random draws, and their bias is not to be fitted
_FIRST_SCALE = 1e-3  # of its errors, so that the first pass is hardly shrunk
_NEAR = 30.0  # the ridge's widths
_MARGIN = 2.0  # of the points' range, beyond which the polynomials are held


class Shear(NamedTuple):
    """Its methods take NumPy or JAX arrays."""

    centre: np.ndarray
    whitener: np.ndarray  # to the coordinates along the ridge and across it
    colouring: np.ndarray  # and back
    roots: np.ndarray  # the spread along each, in the sds of the parameters
    forms: np.ndarray  # for each of those, a quadratic form in the `_terms`
    scales: np.ndarray  # of what is left of each
    ends: np.ndarray  # the least and the most of the points' `scores`

    @property
    def widths(self) -> np.ndarray:
        """The ridge's length, and then its widths, in the sds of the parameters."""
        return self.roots * self.scales

    def scores(self, points: Any) -> Any:
        """The place along the ridge, and the distances from it in its widths."""
        xp = points.__array_namespace__()
        whitened = (points - self.centre[None]) @ self.whitener
        scores, columns = xp.zeros_like(whitened), xp.arange(points.shape[1])[None]
        for axis in range(points.shape[1]):
            terms = _terms(scores, self.ends)
            left = whitened[:, axis] - (terms @ self.forms[axis] * terms).sum(axis=1)
            scores = xp.where(columns == axis, left[:, None] / self.scales[axis], scores)
        return scores

    def at(self, scores: Any) -> Any:
        """The inverse."""
        terms = _terms(scores, self.ends)
        bends = (terms[None] @ self.forms * terms[None]).sum(axis=2).T
        return self.centre[None] + (scores * self.scales[None] + bends) @ self.colouring

    def straightened(self, points: Any) -> Any:
        return self.centre[None] + self.scores(points) * self.scales[None] @ self.colouring

    def bent(self, points: Any) -> Any:
        """The inverse."""
        return self.at((points - self.centre[None]) @ self.whitener / self.scales[None])

    def is_near_ridge(self, points: np.ndarray) -> np.ndarray:
        return (abs(self.scores(points)) < _NEAR).all(axis=1)


def _terms(left: Any, ends: np.ndarray) -> Any:
    """Powers of the widest coordinate, and all the coordinates."""
    xp = left.__array_namespace__()
    margin = _MARGIN * (ends[1:] - ends[:1])
    left = xp.clip(left, ends[:1] - margin, ends[1:] + margin)
    return xp.concatenate([*(left[:, :1] ** power for power in _POWERS.tolist()), left], axis=1)


def fit_shear(points: np.ndarray) -> Shear | None:
    """None unless they lie along a ridge that is both thin and curved."""
    centre, spread, dimension = points.mean(axis=0), points.std(axis=0), points.shape[1]
    if not (np.isfinite(spread).all() and spread.all()):
        return None
    whitener, size = _axes((points - centre) / spread), len(_POWERS) + dimension
    roots = 1 / np.linalg.norm(whitener, axis=0)
    shear = Shear(
        centre,
        whitener / spread[:, None],
        np.linalg.inv(whitener) * spread,
        roots,
        np.zeros((dimension, size, size)),
        np.ones(dimension),
        np.zeros((2, dimension)),
    )
    left = (points - shear.centre) @ shear.whitener
    before = _log_volume(left)
    for axis in range(dimension):
        if axis:
            first, second = np.triu_indices(len(_POWERS) + axis)
            terms, orders = _terms(left, shear.ends), np.r_[_POWERS, np.ones(axis)]
            sizes = np.r_[roots[0] ** _POWERS, shear.widths[:axis]]
            unit = sizes[first] * sizes[second] / roots[axis]
            products = terms[:, first] * terms[:, second]
            found = unit * _regress(products * unit, orders[first] + orders[second], left[:, axis])
            errors = left[:, axis] - products @ found
            shear.forms[axis, first, second], shear.scales[axis] = found, _scale(errors)
            left[:, axis] = errors / shear.scales[axis]
        shear.ends[:, axis] = left[:, axis].min(), left[:, axis].max()
    is_curved = before - _log_volume(left * shear.scales) > _LEAST_GAIN
    return shear if is_curved and shear.widths.min() < roots[0] / _THIN else None


def is_thin(matrix: np.ndarray) -> bool:
    """Whether a covariance or a curvature is that of a thin ridge across the axes."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    spectrum = abs(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal))))
    return bool(spectrum.min() < spectrum.max() / _THIN**2)


def _axes(scores: np.ndarray) -> np.ndarray:
    """Of unit variance. The first runs along the ridge, and the rest across it, the widest first.

    That is the first principal axis, or any parameter whose cubic explains the others better.
    """

    def widths(way: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        basis = np.linalg.qr(np.vander(scores @ way, degree + 1)).Q
        left = np.linalg.svd(scores - basis @ (basis.T @ scores), full_matrices=False)
        return left.S[:-1] + 1e-12, left.Vh[:-1]

    ways = [np.linalg.svd(scores, full_matrices=False).Vh[0], *np.eye(scores.shape[1])]
    way = min(ways, key=lambda each: np.log([*widths(each, 3)[0], np.std(scores @ each)]).sum())
    way = way / np.std(scores @ way)
    across = widths(way, 2 * _POWERS[-1])[1].T
    axes = np.column_stack(
        [way, across - np.outer(way, scores @ way @ scores @ across / len(scores))]
    )
    return axes / (np.std(scores @ axes, axis=0) + 1e-12)


def _regress(columns: np.ndarray, orders: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients' prior shrinks as a Gaussian kernel's does, at the rate with most evidence.

    Without that, high orders fit the ridge's width, and the polynomial leaves it beyond the points.
    """
    count, root = columns.shape[1], np.full(len(values), 1 / _FIRST_SCALE)
    for _ in range(_REWEIGHTINGS):
        triangle: Any = np.linalg.qr(np.column_stack([columns, values]) * root[:, None], mode="r")
        fits = []
        for prior in _SHRINKINGS[:, None] ** np.maximum(orders - 1, 0) / factorial(orders) ** 0.5:
            stacked = np.vstack([triangle * np.append(prior, 1), np.eye(count, count + 1)])
            factor: Any = np.linalg.qr(stacked, mode="r")
            loss = factor[-1, -1] ** 2 / 2 + np.log(abs(np.diag(factor)[:-1])).sum()
            fits.append((loss, prior * np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])))
        coefficients = min(fits, key=lambda each: each[0])[1]
        errors = values - columns @ coefficients
        root = np.sqrt(_WORTH / len(values) / (_scale(errors) ** 2 + errors**2 / _DEGREES))
    return coefficients


def _scale(errors: np.ndarray) -> Any:
    return np.quantile(abs(errors), 0.68, axis=0) + 1e-12


def _log_volume(points: np.ndarray) -> float:
    return float(np.linalg.slogdet(np.cov(points.T))[1] / 2)
