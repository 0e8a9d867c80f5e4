"""A start for variables whose prior PyMC cannot draw from, such as a long ordered vector.

Its density is known, so the run corrects for it by weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture, draw_from_mixture, mixture_log_density
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.pymc.prior import Prior, batched

_SCORES = np.linspace(-2.5, 2.5, 11)


class Proposal(NamedTuple):
    """A mixture of scores, which a broken line takes to each coordinate."""

    names: list[str]
    columns: np.ndarray
    knots: np.ndarray  # (columns, scores): each coordinate at `_SCORES`
    mixture: Mixture

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        scores = draw_from_mixture(self.mixture, generator, count)
        return _along(scores, np.broadcast_to(_SCORES, self.knots.shape), self.knots)[0]

    def log_density(self, point: jax.Array) -> jax.Array:
        scores, slopes = _scores(jnp.asarray(point)[None, self.columns], self.knots)
        return mixture_log_density(self.mixture, scores[0]) + jnp.log(slopes).sum()


def fit_proposal(
    prior: Prior, names: list[str], points: np.ndarray, generator: np.random.Generator
) -> Proposal:
    """Bent lines take out skew, which the gaps of an ordered vector have. But they bend a narrow
    ridge too, so straight ones are tried as well."""
    columns = prior.columns_of(names)
    points = points[np.isfinite(points[:, columns]).all(axis=1)]
    bent = np.quantile(points[:, columns], ndtr(_SCORES), axis=0).T
    straight = np.linspace(bent[:, 0], bent[:, -1], len(_SCORES)).T
    fits = []
    for knots in (straight, bent):
        if (np.diff(knots) > 0).all():
            cloud = Cloud.of(_scores(points[:, columns], knots)[0])
            fits.append(Proposal(names, columns, knots, fit_mixture(cloud, generator)))
    if not fits:
        raise ModelError(
            f"The prior of {names[-1]!r} seems to allow only one value. Pass it in fixed=, or give "
            "it a continuous prior."
        )
    return max(fits, key=lambda fit: batched(fit.log_density, prior.dimension)(points).mean())


def _scores(values: Any, knots: np.ndarray) -> tuple[Any, Any]:
    return _along(values, knots, np.broadcast_to(_SCORES, knots.shape))


def _along(values: Any, starts: np.ndarray, ends: np.ndarray) -> tuple[Any, Any]:
    """Each column through its broken line, whose outer pieces run on; and the slopes there."""
    xp = values.__array_namespace__()
    pieces = np.arange(len(starts))[None], (values[:, :, None] > starts[None, :, 1:-1]).sum(axis=2)
    start, end, slopes = (
        xp.asarray(table)[pieces] for table in (starts, ends, np.diff(ends) / np.diff(starts))
    )
    return end + slopes * (values - start), slopes
