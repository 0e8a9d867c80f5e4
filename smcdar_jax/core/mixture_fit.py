"""Fitting a mixture to weighted particles, by EM with shrunken covariances.

scikit-learn's mixtures take no weights, and regularise on an absolute scale that cannot suit a
narrow mode and a wide one at once.
"""

import numpy as np

from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.moments import Moments, moments_of

_MAX_POINTS = 2500
_ITERATIONS = 8
_EVEN_SHARE = 0.12  # of the weight is spread evenly, so that small modes keep being proposed


def max_components(dimension: int) -> int:
    return 9 if dimension <= 12 else 5 if dimension <= 24 else 3


def parameters_per_component(dimension: int) -> float:
    return (dimension + 1) * (dimension + 2) / 2


def pooled_cholesky(mixture: Mixture) -> np.ndarray:
    """The factor of the mean covariance within components: the scale of a typical mode."""
    covariances = mixture.choleskys @ mixture.choleskys.transpose(0, 2, 1)
    return safe_cholesky(np.tensordot(mixture.weights, covariances, axes=1))


@single_threaded
def fit_mixture(
    cloud: Cloud, generator: np.random.Generator, previous: Mixture | None = None
) -> Mixture:
    """Fit as many components as the cloud supports. `previous` says how wide a mode is."""
    cloud = _merge_copies(cloud, generator)
    dimension = cloud.position.shape[1]
    metric = None if previous is None else pooled_cholesky(previous)
    overall = safe_cholesky(cloud.covariance(), metric)
    if metric is None:
        metric = np.diag(np.linalg.norm(overall, axis=1))
    centre = cloud.weights @ cloud.position
    points = (cloud.position - centre) @ whitener(metric)
    counts = cloud.weights * cloud.ess

    capacity = max_components(dimension)
    per_component = parameters_per_component(dimension)
    wanted = int(min(cloud.ess / (per_component + 15), capacity))
    wanted = max(wanted, min(3, int(cloud.ess / (4 * dimension))), 1)
    starts = [np.ones((1, len(points)))]
    if wanted > 1:
        starts.append(_seed(points, cloud.weights, wanted, generator))
        starts.append(
            _inherit(previous, cloud, wanted)
            if previous
            else _seed(points, cloud.weights, 2, generator)
        )
    # Akaike's criterion, at half strength: a spare component costs less than a missing one.
    moments = moments_of(points)
    fits = [_fit(moments, counts, start) for start in starts]
    fit, _ = max(fits, key=lambda pair: pair[1] - per_component * len(pair[0][0]) / 2)
    shares, means, factors = fit
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
    capacity += 1  # the spare is for `with_component`
    slots = np.minimum(np.arange(capacity), len(shares) - 1)
    choleskys = metric @ factors[slots]
    return Mixture(
        np.where(np.arange(capacity) < len(shares), shares[slots], 0.0),
        centre + means[slots] @ metric.T,
        choleskys,
        np.stack([whitener(cholesky) for cholesky in choleskys]),
    )


def with_component(mixture: Mixture, points: np.ndarray, weight: float) -> Mixture:
    """Fill the spare component with a fit to a few points, shaped at first like the others."""
    size, dimension = points.shape
    pooled, centre = pooled_cholesky(mixture), points.mean(axis=0)
    whitened = (points - centre) @ whitener(pooled)
    scatter, strength = whitened.T @ whitened, 2 * dimension
    scale = (np.trace(scatter) + 1) / ((size - 1) * dimension + 1)
    shrunken = (scatter + strength * scale * np.eye(dimension)) / (size - 1 + strength)
    cholesky = pooled @ np.linalg.cholesky(shrunken)
    last = (weight, centre, cholesky, whitener(cholesky))
    others = mixture._replace(weights=mixture.weights * (1 - weight))
    return Mixture(*(np.concatenate([a[:-1], [b]]) for a, b in zip(others, last, strict=True)))


def _merge_copies(cloud: Cloud, generator: np.random.Generator) -> Cloud:
    """Copies of a particle are one point, or they would pass for a narrow mode."""
    _, rows, copy_of = np.unique(cloud.position[:, 0], return_index=True, return_inverse=True)
    weights = np.bincount(copy_of, cloud.weights)
    kept = np.flatnonzero(weights > 1e-4 / len(weights))
    most = max(_MAX_POINTS, 100 * cloud.position.shape[1])
    if len(kept) > most:
        kept = generator.choice(kept, most, replace=False)
    return Cloud(cloud.position[rows[kept]], weights[kept] / weights[kept].sum())


def _seed(
    points: np.ndarray, weights: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Memberships from k-means++ centres, which favour small, distant modes, and Lloyd steps."""
    centres = [points[generator.choice(len(points), p=weights)]]
    nearest = np.full(len(points), np.inf)
    for _ in range(count - 1):
        nearest = np.minimum(nearest, ((points - centres[-1]) ** 2).sum(axis=1))
        odds = weights * nearest + 1e-300
        centres.append(points[generator.choice(len(points), p=odds / odds.sum())])
    means = np.array(centres)
    for _ in range(4):
        labels = ((means**2).sum(axis=1)[:, None] - 2 * means @ points.T).argmin(axis=0)
        membership = (labels[None] == np.arange(count)[:, None]).astype(float)
        means = (membership * weights) @ points / (membership @ weights + 1e-300)[:, None]
    return membership


def _inherit(previous: Mixture, cloud: Cloud, most: int) -> np.ndarray:
    """Memberships from the last fit, whose largest component splits into a core and a halo."""
    used = np.argsort(-previous.weights)[: min(np.count_nonzero(previous.weights), most)]
    distance = (
        ((cloud.position - previous.means[used, None]) @ previous.whiteners[used]) ** 2
    ).sum(axis=2)
    log_volume = np.log(np.diagonal(previous.choleskys[used], axis1=1, axis2=2)).sum(axis=1)
    log_parts = (np.log(previous.weights[used]) - log_volume)[:, None] - distance / 2
    membership = np.exp(np.maximum(log_parts - log_parts.max(axis=0), -50.0))
    membership /= membership.sum(axis=0)
    if len(used) < most:
        core = distance[0] < np.median(distance[0][membership[0] >= membership[0].max() / 2])
        membership = np.vstack([membership[0] * core, membership[0] * ~core, membership[1:]])
    return membership


def _fit(
    moments: Moments, counts: np.ndarray, membership: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], float]:
    """EM from the given memberships: (shares, means, Cholesky factors) and the log-likelihood."""
    for _ in range(_ITERATIONS if len(membership) > 1 else 1):
        mass = membership * counts
        sizes = mass.sum(axis=1)
        kept = sizes >= min(1.0, sizes.max())
        mass, sizes = mass[kept], sizes[kept]
        means, scatter = moments.weighted(mass, sizes)
        factors = _shrunken_factors(scatter, sizes)
        log_height = np.log(sizes) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_parts = log_height[:, None] - moments.distances(means, np.linalg.inv(factors)) / 2
        top = log_parts.max(axis=0)
        membership = np.exp(np.maximum(log_parts - top, -50.0))
        total = membership.sum(axis=0)
        membership /= total
    return (sizes / sizes.sum(), means, factors), float(counts @ (top + np.log(total)))


def _shrunken_factors(scatter: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Shrink each covariance towards the pooled shape, at the component's own scale."""
    dimension = scatter.shape[1]
    identity = np.eye(dimension)
    pooled = safe_cholesky(scatter.sum(axis=0) / sizes.sum(), identity)
    whiten = whitener(pooled)
    relative = whiten.T @ scatter @ whiten
    spectrum = np.maximum(np.linalg.eigvalsh(relative) / sizes[:, None], 1e-10)
    own_scale = np.where(sizes > 2 * dimension + 4, np.exp(np.log(spectrum).mean(axis=1)), 1.0)
    strength = dimension / 2 + 2
    shrunken = relative + strength * own_scale[:, None, None] * identity
    return pooled @ np.linalg.cholesky(shrunken / (sizes + strength - 1)[:, None, None])
