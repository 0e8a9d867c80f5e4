"""Box coordinates, in which a bounded parameter has its own scale, and yet no ends.

A position holds such a parameter as a logit. That bends a straight ridge, and turns a flat prior
into a hill that pulls towards the middle. A box coordinate is linear in the parameter across its
range, and becomes a logarithm near each end.

Each function takes NumPy or JAX arrays, and a mask of the bounded coordinates, or None for none.
"""

from typing import Any

WIDTH = 30.0  # of the range, in units of the margin in which the logarithm takes over
_FURTHEST = 600.0  # beyond this logit an exponential underflows, and the map is a shift


def to_box(position: Any, is_bounded: Any) -> Any:
    if is_bounded is None:
        return position
    xp = position.__array_namespace__()
    logit = xp.clip(position, -_FURTHEST, _FURTHEST)
    below, above = _distances(logit)
    inside = (below - above) / 2 + xp.log(xp.expm1(-below) / xp.expm1(-above))
    return _where(is_bounded, inside + (position - logit), position)


def from_box(point: Any, is_bounded: Any) -> Any:
    if is_bounded is None:
        return point
    xp = point.__array_namespace__()
    near = xp.clip(point, -_FURTHEST, _FURTHEST)
    # The distance to the nearer end has no cancellation.
    depth = WIDTH / 2 - xp.where(near < 0, -near, near)
    distance = xp.log1p(xp.exp(depth)) - xp.log1p(xp.exp(depth - WIDTH))
    logit = xp.where(near < 0, -1.0, 1.0) * xp.log((WIDTH - distance) / distance)
    return _where(is_bounded, logit + (point - near), point)


def log_stretch(position: Any, is_bounded: Any) -> Any:
    """log(d box coordinate / d position), for each coordinate."""
    xp = position.__array_namespace__()
    if is_bounded is None:
        return xp.zeros_like(position)
    below, above = _distances(xp.clip(position, -_FURTHEST, _FURTHEST))
    slope = below / xp.expm1(-below) * above / xp.expm1(-above) / WIDTH
    return _where(is_bounded, xp.log(slope), xp.zeros_like(position))


def _distances(logit: Any) -> tuple[Any, Any]:
    """To the two ends, in margins."""
    odds = logit.__array_namespace__().exp(logit)
    above = WIDTH / (1 + odds)
    return odds * above, above


def _where(is_bounded: Any, own: Any, other: Any) -> Any:
    xp = own.__array_namespace__()
    return xp.where(xp.broadcast_to(is_bounded, own.shape), own, other)
