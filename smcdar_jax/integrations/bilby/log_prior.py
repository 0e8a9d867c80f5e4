"""The log_prior column of a result. bilby asks for it all at once, which not every prior gives."""

from contextlib import suppress

import numpy as np

from smcdar_jax.integrations.bilby.constraints import Constraints
from smcdar_jax.integrations.bilby.side_effects import own_randomness
from smcdar_jax.integrations.bilby.transform import PriorTransform

_DRAWS = 16_384


def log_priors(
    transform: PriorTransform, constraints: Constraints, samples: np.ndarray
) -> np.ndarray:
    """bilby's own, so that its reweighting is right, unless it cannot compute them."""
    priors, sampled = transform.priors, transform.sampled_keys
    points = [transform.fixed | dict(zip(transform.keys, row, strict=True)) for row in samples]

    def bilbys(point: dict[str, float]) -> float:
        for key in point.keys() - sampled:  # where it looks for the conditions that are not given
            priors[key].least_recently_sampled = point[key]
        return np.asarray(priors.ln_prob({key: point[key] for key in sampled})).item()

    with own_randomness():
        # It normalises constraints on arrays, and may never finish if they do not suit them.
        if not constraints.has_rules or (transform.is_vectorized and constraints.is_vectorized):
            with suppress(Exception):
                return np.array([bilbys(point) for point in points])
        blocks = [block for block in transform.blocks if block.keys[0] in sampled]
        heights = [sum(np.asarray(b.log_density(p)).item() for b in blocks) for p in points]
        return np.array(heights) - _log_allowed_share(transform, constraints)


def _log_allowed_share(transform: PriorTransform, constraints: Constraints) -> float:
    if not constraints:
        return 0.0
    cube = np.random.default_rng(0).random((_DRAWS, len(transform.keys)))
    return float(np.log(max(constraints.allows(transform(cube)).sum(), 1) / _DRAWS))
