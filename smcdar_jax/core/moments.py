"""The two sums over points that EM needs, for every mixture component at once."""

import numpy as np

_MAX_TABLED_DIMENSION = 16
_MAX_TABLED_COORDINATE = 1e4  # squares of larger ones would drown a narrow mode in rounding


class Moments:
    """Sums about each component's own mean."""

    def __init__(self, points: np.ndarray) -> None:
        self.columns = np.ascontiguousarray(points.T)

    def weighted(self, mass: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the scatter matrix under each row of `mass`, whose sums are `sizes`."""
        means = mass @ self.columns.T / sizes[:, None]
        centred = self.columns[None] - means[:, :, None]
        return means, (centred * mass[:, None, :]) @ centred.transpose(0, 2, 1)

    def distances(self, means: np.ndarray, inverse_factors: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, as (components, points)."""
        whitened = inverse_factors @ (self.columns[None] - means[:, :, None])
        return np.einsum("kdn,kdn->kn", whitened, whitened)


class TabledMoments(Moments):
    """The same from a table of products of coordinates, so that each sum is one matrix product."""

    def __init__(self, points: np.ndarray) -> None:
        super().__init__(points)
        self.first, self.second = np.triu_indices(points.shape[1])
        self.products = self.columns[self.first] * self.columns[self.second]

    def weighted(self, mass: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = mass @ self.columns.T / sizes[:, None]
        raw = np.empty((*means.shape, means.shape[1]))
        raw[:, self.first, self.second] = raw[:, self.second, self.first] = mass @ self.products.T
        return means, raw - sizes[:, None, None] * means[:, :, None] * means[:, None]

    def distances(self, means: np.ndarray, inverse_factors: np.ndarray) -> np.ndarray:
        precisions = inverse_factors.transpose(0, 2, 1) @ inverse_factors
        pulls = (precisions @ means[:, :, None])[:, :, 0]
        form = precisions[:, self.first, self.second] * np.where(self.first == self.second, 1, 2)
        constants = (pulls * means).sum(axis=1, keepdims=True)
        return form @ self.products - 2 * pulls @ self.columns + constants


def moments_of(points: np.ndarray) -> Moments:
    """For points that are centred, and whitened to the scale of a mode."""
    few = points.shape[1] <= _MAX_TABLED_DIMENSION
    return (TabledMoments if few and abs(points).max() < _MAX_TABLED_COORDINATE else Moments)(
        points
    )
