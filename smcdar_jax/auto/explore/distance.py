"""How far points have travelled, in units of one whole move."""

import numpy as np
from scipy.special import chdtri

from smcdar_jax.core.covariance import whitener
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import pooled_cholesky


class Travel:
    """Follows points from `origin`.

    A whole move goes as far as nearly every new draw of one of the mixture's components would.
    """

    def __init__(self, origin: np.ndarray, mixture: Mixture) -> None:
        self.origin, self.mixture = mixture.to_own(origin), mixture
        whole = 2 * chdtri(origin.shape[1], 0.95)
        self.whiten = whitener(pooled_cholesky(mixture)) / whole**0.5

    def to(self, position: np.ndarray) -> np.ndarray:
        """The squared distances, up to 1."""
        way = self.mixture.to_own(position) - self.origin
        return ((way @ self.whiten) ** 2).sum(axis=1).clip(max=1.0)
