"""Fitting a mixture to weighted particles, by EM with shrunken covariances.

scikit-learn's mixtures take no weights, and regularise on an absolute scale that cannot suit a
narrow mode and a wide one at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcdar_jax.core.box import to_box
from smcdar_jax.core.covariance import Cloud, safe_cholesky, whitener
from smcdar_jax.core.host_threads import single_threaded
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.moments import Moments, moments_of
from smcdar_jax.core.shear import Shear
from smcdar_jax.core.weights import draw_rows

_MAX_POINTS = 2500
_ITERATIONS, _PIECE_ITERATIONS = 8, 12
_ARM_SHARE = 0.1
_WIDENING = 1.25  # of a piece: one that hugs its own few particles proposes too little beyond them
_HEAVIEST = 12  # a point's weight over the mean, so that a few do not decide the fit
_SPARE_SLOTS = 2  # for `with_component`
_EVEN_SHARE = 0.12  # of the weight is spread evenly, so that small modes keep being proposed


def num_slots(dimension: int) -> int:
    """The components that a mixture has room for: as many as a few thousand points can support."""
    return 34 if dimension <= 8 else 18 if dimension <= 16 else 8 if dimension <= 32 else 4


def parameters_per_component(dimension: int) -> float:
    return (dimension + 1) * (dimension + 2) / 2


def points_for_a_shape(dimension: int) -> int:
    """Enough for a covariance, or for a quadratic."""
    return int(2 * parameters_per_component(dimension)) + 20


def pooled_cholesky(mixture: Mixture) -> np.ndarray:
    """The factor of the mean covariance within components: the scale of a typical mode."""
    covariances = mixture.choleskys @ mixture.choleskys.transpose(0, 2, 1)
    return safe_cholesky(np.tensordot(mixture.weights, covariances, axes=1))


@single_threaded
def fit_mixture(
    cloud: Cloud,
    generator: np.random.Generator,
    previous: Mixture | None = None,
    is_bounded: np.ndarray | None = None,
    shear: Shear | None = None,
) -> Mixture:
    """Fit as many components as the cloud supports. `previous` says how wide a mode is."""
    cloud = _merge_copies(cloud, generator)
    position, dimension = cloud.position, cloud.position.shape[1]
    boxed = to_box(position, is_bounded)
    cloud = cloud._replace(position=boxed if shear is None else shear.straightened(boxed))
    metric = None if previous is None or previous.shear is not None else pooled_cholesky(previous)
    overall = safe_cholesky(cloud.covariance(), metric)
    if shear is not None:
        metric = overall
    elif metric is None:
        metric = np.diag(np.linalg.norm(overall, axis=1))
    centre = cloud.weights @ cloud.position
    points = (cloud.position - centre) @ whitener(metric)
    counts = cloud.weights * cloud.ess

    capacity = num_slots(dimension)
    per_component = parameters_per_component(dimension)
    wanted = int(min(cloud.ess / (per_component + 15), capacity - _SPARE_SLOTS))
    wanted = max(wanted, min(2, int(cloud.ess / (4 * dimension))), 1)
    starts = [np.ones((1, len(points)))]
    inherited = (
        starts[0] if previous is None else _inherit(previous, position, capacity - _SPARE_SLOTS)
    )
    if len(inherited) > 1:
        starts.append(inherited)
    if wanted > 1:
        starts.append(_seed(points, cloud.weights, wanted, generator))
    if wanted > len(inherited):
        starts.append(_split(inherited, points, counts, wanted))
    # Akaike's criterion.
    moments = moments_of(points)
    fits = [_fit(moments, counts, start) for start in starts]
    shares, means, factors, *_ = max(
        fits, key=lambda fit: counts @ fit.heights - per_component * len(fit.shares)
    )
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
    fitted = _padded(shares, centre + means @ metric.T, metric @ factors, capacity)
    return fitted._replace(is_bounded=is_bounded, shear=shear)


@single_threaded
def fit_pieces(
    cloud: Cloud,
    label: Callable[[np.ndarray], np.ndarray],
    metric: np.ndarray,
    capacity: int,
    least_gain: float,
    generator: np.random.Generator,
) -> Mixture:
    """A component for each labelled mode, and more while each gains this much for every point.

    A bent ridge is cut across, and a thin arm starts from the points that are explained worst.
    The weights are even, so that a small piece is proposed as often as a large one.
    """
    cloud = _merge_copies(cloud, generator)
    centre, labels = cloud.weights @ cloud.position, label(cloud.position)
    points = (cloud.position - centre) @ whitener(metric)
    moments, counts = moments_of(points), cloud.weights * cloud.ess
    price = least_gain * cloud.ess + 2 * parameters_per_component(len(metric))
    best = _fit(moments, counts, (labels[None] == np.unique(labels)[:, None]).astype(float))
    while (count := len(best.membership)) < capacity:
        is_far = best.heights < np.quantile(best.heights, _ARM_SHARE)
        starts = [np.vstack([best.membership * ~is_far, is_far])]
        starts += [_cut_at_bend(best.membership, row, points, counts) for row in range(count)]
        fits = [_fit(moments, counts, start, _PIECE_ITERATIONS) for start in starts]
        finer = max(fits, key=lambda fit: counts @ fit.heights)
        if len(finer.membership) <= count or counts @ (finer.heights - best.heights) < price:
            break
        best = finer
    even, factors = np.full(len(best.shares), 1 / len(best.shares)), _WIDENING * best.factors
    return _padded(even, centre + best.means @ metric.T, metric @ factors, capacity)


def with_component(
    mixture: Mixture, mean: np.ndarray, cholesky: np.ndarray, weight: float
) -> Mixture:
    """The mixture with this component in place of its lightest, which is usually a spare."""
    changed = Mixture._make((*map(np.array, mixture[:4]), *mixture[4:]))
    slot = changed.weights.argmin()
    changed.weights[slot] = 0.0
    changed.weights[:] *= (1 - weight) / changed.weights.sum()
    for field, value in zip(changed[:4], (weight, mean, cholesky, whitener(cholesky)), strict=True):
        field[slot] = value
    return changed


def _padded(shares: np.ndarray, means: np.ndarray, choleskys: np.ndarray, size: int) -> Mixture:
    slots = np.minimum(np.arange(size), len(shares) - 1)
    whiteners = np.stack([whitener(cholesky) for cholesky in choleskys])
    weights = np.where(np.arange(size) < len(shares), shares[slots], 0.0)
    return Mixture(weights, means[slots], choleskys[slots], whiteners[slots])


def _merge_copies(cloud: Cloud, generator: np.random.Generator) -> Cloud:
    """Copies are one point, or they would pass for a narrow mode. The first coordinate tells."""
    _, rows, copy_of = np.unique(cloud.position[:, 0], return_index=True, return_inverse=True)
    weights = np.minimum(np.bincount(copy_of, cloud.weights), _HEAVIEST / len(rows))
    kept = np.flatnonzero(weights > 1e-4 / len(weights))
    most = max(_MAX_POINTS, 300 * cloud.position.shape[1])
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
        centres.append(points[draw_rows(odds, 1, generator)[0]])
    means = np.array(centres)
    for _ in range(4):
        labels = ((means**2).sum(axis=1)[:, None] - 2 * means @ points.T).argmin(axis=0)
        membership = (labels[None] == np.arange(count)[:, None]).astype(float)
        means = (membership * weights) @ points / (membership @ weights + 1e-300)[:, None]
    return membership


def _inherit(previous: Mixture, position: np.ndarray, most: int) -> np.ndarray:
    """Memberships from the last fit."""
    used = np.argsort(-previous.weights)[: min(np.count_nonzero(previous.weights), most)]
    distance = (
        ((previous.to_own(position) - previous.means[used, None]) @ previous.whiteners[used]) ** 2
    ).sum(axis=2)
    log_volume = np.log(np.diagonal(previous.choleskys[used], axis1=1, axis2=2)).sum(axis=1)
    log_parts = (np.log(previous.weights[used]) - log_volume)[:, None] - distance / 2
    membership = np.exp(np.maximum(log_parts - log_parts.max(axis=0), -50.0))
    return membership / membership.sum(axis=0)


def _split(membership: np.ndarray, points: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """The heavier components, each cut in two across its longest axis."""
    order = np.argsort(-membership @ counts)
    number = min(most - len(order), -(-len(order) // 2))
    halves = []
    for share in membership[order[:number]]:
        own = Cloud(points, share * counts / (share @ counts))
        side = own.centred() @ np.linalg.eigh(own.covariance())[1][:, -1] > 0
        halves += [share * side, share * ~side]
    return np.vstack([*halves, membership[order[number:]]])


def _cut_at_bend(
    membership: np.ndarray, row: int, points: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """With one component cut in two, across the direction whose square predicts its skew."""
    share = membership[row]
    own = Cloud(points, share * counts / (share @ counts))
    whitened = own.centred() @ whitener(safe_cholesky(own.covariance()))
    skew = (own.weights * (whitened**2).sum(axis=1)) @ whitened
    spectrum, axes = np.linalg.eigh((whitened.T * (own.weights * (whitened @ skew))) @ whitened)
    across = (1 - (skew @ axes) ** 2 / (skew @ skew + 1e-100)) * abs(spectrum)
    side = whitened @ axes[:, across.argmax()] > 0
    return np.vstack([np.delete(membership, row, axis=0), share * side, share * ~side])


class _Fit(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # Cholesky's
    membership: np.ndarray
    heights: np.ndarray  # each point's log density, but for a constant


def _fit(
    moments: Moments, counts: np.ndarray, membership: np.ndarray, iterations: int = _ITERATIONS
) -> _Fit:
    """EM from the given memberships."""
    for _ in range(iterations if len(membership) > 1 else 1):
        mass = membership * counts
        sizes = mass.sum(axis=1)
        kept = sizes >= min(1.0, sizes.max())
        mass, sizes = mass[kept], sizes[kept]
        means, scatter = moments.weighted(mass, sizes)
        factors = _shrunken_factors(scatter, sizes, sizes**2 / np.einsum("kn,kn->k", mass, mass))
        log_height = np.log(sizes) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        log_parts = log_height[:, None] - moments.distances(means, np.linalg.inv(factors)) / 2
        top = log_parts.max(axis=0)
        membership = np.exp(np.maximum(log_parts - top, -50.0))
        total = membership.sum(axis=0)
        membership /= total
    return _Fit(sizes / sizes.sum(), means, factors, membership, top + np.log(total))


def _shrunken_factors(scatter: np.ndarray, sizes: np.ndarray, num_points: np.ndarray) -> np.ndarray:
    """Shrink each covariance towards the pooled shape, at the component's own scale.

    A component has a scale only if it has many points. One heavy point gives it a size too.
    """
    dimension = scatter.shape[1]
    identity = np.eye(dimension)
    pooled = safe_cholesky(scatter.sum(axis=0) / sizes.sum(), identity)
    whiten = whitener(pooled)
    relative = whiten.T @ scatter @ whiten
    signed = np.linalg.eigvalsh(relative)  # rounding can leave the least below 0
    spectrum = np.maximum(signed / sizes[:, None], 1e-10)
    has_scale = np.minimum(sizes, num_points) > 2 * dimension + 4
    own_scale = np.where(has_scale, np.exp(np.log(spectrum).mean(axis=1)), 1.0)
    strength = dimension / 2 + 2
    ridge = strength * own_scale - 2 * np.minimum(signed[:, 0], 0)
    shrunken = relative + ridge[:, None, None] * identity
    return pooled @ np.linalg.cholesky(shrunken / (sizes + strength - 1)[:, None, None])
