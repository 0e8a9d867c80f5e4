"""Weighted moments of a particle cloud that are always safe to factorise."""

from typing import Any, NamedTuple

import numpy as np


class Cloud(NamedTuple):
    """Weighted points. Their moments can be taken in compiled code too."""

    position: Any
    weights: Any  # normalised

    @classmethod
    def of(cls, position: np.ndarray) -> "Cloud":
        return cls(np.asarray(position), np.full(len(position), 1 / len(position)))

    @property
    def ess(self) -> float:
        return float(1 / (self.weights**2).sum())

    def joined(self, position: np.ndarray, share: float) -> "Cloud":
        """With these points added, holding that share of the weight."""
        weights = np.append((1 - share) * self.weights, share * Cloud.of(position).weights)
        return Cloud(np.vstack([self.position, position]), weights)

    def centred(self) -> np.ndarray:
        return self.position - (self.weights @ self.position)[None]

    def covariance(self) -> np.ndarray:
        centred = self.centred()
        return (centred * self.weights[:, None]).T @ centred


def robust_spread(position: np.ndarray) -> np.ndarray:
    """Half the width of each coordinate's central 68%: an sd that heavy tails do not inflate."""
    return np.subtract(*np.quantile(position, [0.84, 0.16], axis=0)) / 2


def standardised(position: np.ndarray, like: np.ndarray) -> np.ndarray:
    """In the means and sds of other points."""
    return (position - like.mean(axis=0)) / (like.std(axis=0) + 1e-100)


def safe_cholesky(covariance: np.ndarray, fallback: np.ndarray | None = None) -> np.ndarray:
    """A lower factor of the covariance, regularised relative to each parameter's own scale.

    `fallback` is the last good factor. It lends its scale to parameters that have collapsed, and
    a cloud that spans too few directions keeps only its variances.
    """
    dimension = len(covariance)
    old_scale = np.ones(dimension) if fallback is None else np.linalg.norm(fallback, axis=1)
    scale = np.sqrt(np.abs(np.diag(covariance)))
    usable = np.isfinite(scale) & (scale > (0.0 if fallback is None else 1e-10 * old_scale))
    if not usable.any() and fallback is not None:
        return fallback / 2
    if usable.all():
        correlation = covariance / np.outer(scale, scale)
        if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > 1e-14:
            return scale[:, None] * np.linalg.cholesky(correlation + 1e-14 * np.eye(dimension))
    return np.diag(np.where(usable, scale, old_scale / 2))


def whitener(cholesky: np.ndarray) -> np.ndarray:
    """W such that `centred @ W` has unit covariance. Rows are scaled first, for accuracy."""
    scale = np.linalg.norm(cholesky, axis=1)
    return np.linalg.inv(cholesky / scale[:, None]).T / scale[:, None]


def furthest(points: np.ndarray, seen: np.ndarray, count: int) -> list[int]:
    """Greedily, the rows furthest from those seen and from each other."""
    lengths, rows = (points**2).sum(axis=1), []
    distance = lengths + ((seen**2).sum(axis=1) - 2 * points @ seen.T).min(axis=1, initial=1e300)
    for _ in range(min(count, len(points))):
        row = int(distance.argmax())
        rows.append(row)
        distance = np.minimum(distance, lengths + lengths[row] - 2 * points @ points[row])
    return rows
