"""Our translation against bilby's own transform, draws, density, constraints and likelihood.

A difference from bilby's transform is our fault, and stops the run. Where the user's prior differs
from itself, we follow its transform, as dynesty does, and say so.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from bilby.core.prior import ConditionalPriorDict, MultivariateGaussianDist

from smcdar_jax.errors import ModelError
from smcdar_jax.integrations.bilby.blocks import (
    Block,
    GaussianMixture,
    Joint,
    Whole,
    is_overridden,
    with_descendants,
)
from smcdar_jax.integrations.bilby.constraints import Constraints
from smcdar_jax.integrations.bilby.side_effects import own_randomness, state_restored
from smcdar_jax.integrations.bilby.transform import PriorTransform
from smcdar_jax.integrations.comparisons import (
    NUM_DRAWS,
    described,
    draws_differ,
    require_same_value,
)
from smcdar_jax.modelling.translation import require_agreement

_POINTS = 64
_STEP, _LEAST_ULPS = 1e-6, 1000  # of a finite difference: in the cube, and in its result
_MOST_MISMATCH = 0.05  # a density's mean relative error; bilby's interpolated priors have some
_REMEDY = "Please report this, with the priors, and use another sampler meanwhile."


def check_translation(
    transform: PriorTransform,
    constraints: Constraints,
    ours: Callable[[np.ndarray], float],
    theirs: Callable[[np.ndarray], float],
) -> list[str]:
    """Raise if the model is not bilby's, and return any doubts. Takes the two log-likelihoods."""
    cube = np.random.default_rng(1).random((NUM_DRAWS, len(transform.keys)))
    with own_randomness(), np.errstate(all="ignore"):
        points = transform(cube)
        allowed = constraints.allows(points)
        followed = _check_transform(transform, cube[:_POINTS], points[:_POINTS])
        _check_constraints(constraints, points[:_POINTS], allowed[:_POINTS])
        doubts = [
            *_check_draws(transform, constraints, points, followed),
            *_check_density(transform, constraints, cube[:_POINTS], points[:_POINTS]),
            *_ignored_parts(transform, constraints),
        ]
        for point in points[allowed][:1]:
            where = described(transform.keys, point)
            calls = partial(ours, point), partial(theirs, point)
            require_same_value("The log-likelihood", "bilby", *calls, where, _REMEDY)
    return doubts


def _check_transform(transform: PriorTransform, cube: np.ndarray, points: np.ndarray) -> set[str]:
    """Returns the keys that are known to follow bilby's transform."""
    theirs, keys = _bilbys_transform(transform, cube), transform.keys
    for key in (key for key in keys if key in theirs and key not in transform.random_keys):
        require_agreement(
            f"The prior of {key}",
            "bilby",
            points[:, keys.index(key)],
            theirs[key],
            lambda row: f"the unit cube's point {described(keys, cube[row])}",
            _REMEDY,
        )
    return theirs.keys() | transform.random_keys


def _bilbys_transform(transform: PriorTransform, cube: np.ndarray) -> dict[str, list[float]]:
    """One point at a time, for the keys that bilby's own transform can serve."""
    priors = transform.priors
    found: dict[str, list[float]] = {}
    units = [dict(zip(transform.keys, row, strict=True)) for row in cube]
    sampled = transform.sampled_keys
    joints = [block for block in transform.blocks if isinstance(block, Joint)]
    # It hands joint values to the wrong keys, and never moves a conditional delta function.
    unserved = [key for block in joints for key in block.keys] + [*{*transform.keys} - {*sampled}]
    served = set(sampled) - with_descendants(priors, unserved)
    with suppress(Exception), state_restored(priors):
        rows = [priors.rescale(sampled, np.array([unit[k] for k in sampled])) for unit in units]
        columns = dict(zip(sampled, zip(*rows, strict=True), strict=True))
        found |= {key: [np.asarray(value).item() for value in columns[key]] for key in served}
    for block in (block for block in joints if not isinstance(block, GaussianMixture)):
        with suppress(Exception), state_restored(priors):
            rows = [[priors[k].rescale(unit[k]) for k in block.keys][-1] for unit in units]
            found |= dict(
                zip(block.keys, np.reshape(rows, (len(cube), -1)).T.tolist(), strict=True)
            )
    return found


def _check_constraints(constraints: Constraints, points: np.ndarray, allowed: np.ndarray) -> None:
    inside = constraints.is_in_bounds(points)
    points, evaluate = points[inside], constraints.priors.evaluate_constraints
    try:
        theirs = [np.all(evaluate(constraints.sample_at(point))) for point in points]
    except Exception:  # a conversion that takes nothing but arrays
        return
    require_agreement(
        "Whether the constraints allow a point",
        "bilby",
        allowed[inside],
        theirs,
        lambda row: described(constraints.keys, points[row]),
        _REMEDY,
    )


def _check_draws(
    transform: PriorTransform, constraints: Constraints, points: np.ndarray, followed: set[str]
) -> Iterator[str]:
    priors, keys = transform.priors, transform.keys
    try:
        with state_restored(priors):
            for dist in (getattr(priors[key], "dist", None) for key in keys):
                if isinstance(dist, MultivariateGaussianDist):
                    # It would draw for ever from a mode that lies beyond its bounds.
                    dist.bounds = dict.fromkeys(dist.names, (-np.inf, np.inf))
            draws = [priors.sample_subset(list(keys)) for _ in range(NUM_DRAWS)]
        theirs = np.array([[np.asarray(draw[key]).item() for key in keys] for draw in draws])
    except Exception:  # bilby's nested samplers would not ask for these either
        return
    ours, theirs = (rows[constraints.is_in_bounds(rows)] for rows in (points, theirs))
    differing = [key for at, key in enumerate(keys) if draws_differ(ours[:, at], theirs[:, at])]
    for key in (key for key in differing if key not in followed):
        raise ModelError(
            f"The prior of {key} was not translated faithfully: its draws are not distributed as "
            f"bilby's are. The posterior would be wrong, so nothing was sampled. {_REMEDY}"
        )
    if differing:
        yield (
            f"The prior of {', '.join(differing)} draws from another distribution in its sample "
            "than in its rescale. The posterior and the evidence follow rescale, as dynesty's do. "
            "If that is not the prior you meant, mend it."
        )


def _check_density(
    transform: PriorTransform, constraints: Constraints, cube: np.ndarray, points: np.ndarray
) -> Iterator[str]:
    priors, blocks, kept = transform.priors, transform.blocks, constraints.is_in_bounds(points)
    if is_overridden(priors, "ln_prob") or isinstance(blocks[0], Whole):
        blocks, kept = [Whole(priors, transform.sampled_keys)], constraints.allows(points)
    differing = []
    for block in blocks:
        is_function = not transform.random_keys.intersection(block.keys)
        if is_function and kept.any() and block.keys[0] in transform.sampled_keys:
            with suppress(Exception):  # a prior need have no density
                ratios = _density_ratios(transform, block, cube[kept], points[kept])
                # A constant above 1 does no harm: a transform may fold, or a density lack its norm.
                if len(ratios) and _mismatch(ratios / max(np.median(ratios), 1)) > _MOST_MISMATCH:
                    differing += block.keys
    if differing:
        yield (
            f"The prior of {', '.join(differing)} has a density, ln_prob, that is not that of its "
            "rescale. The posterior and the evidence follow rescale, as dynesty's do, and the "
            "log_prior column follows ln_prob. Mend the prior; an interpolated one needs a finer "
            "grid."
        )


def _density_ratios(
    transform: PriorTransform, block: Block, cube: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """bilby's density over that of the transform, wherever both have one."""
    axes = [transform.keys.index(key) for key in block.keys]
    steps = _STEP * np.eye(cube.shape[1])[axes, None] * np.sign(0.5 - cube)
    moves = np.stack([(transform(cube + step) - points)[:, axes] for step in steps], axis=1)
    # An atom does not move, and a value such as a GPS time has too few digits left.
    is_smooth = (abs(moves).max(axis=1) > _LEAST_ULPS * np.spacing(abs(points[:, axes]))).all(
        axis=1
    )
    heights = [
        np.asarray(
            block.log_density(transform.fixed | dict(zip(transform.keys, point, strict=True)))
        ).item()
        for point in points[is_smooth]
    ]
    ratios = np.exp(heights + np.linalg.slogdet(moves[is_smooth] / _STEP)[1])
    return ratios[~np.isnan(ratios)]


def _mismatch(ratios: np.ndarray) -> float:
    return float(np.minimum(abs(ratios - 1), 1).mean())


def _ignored_parts(transform: PriorTransform, constraints: Constraints) -> Iterator[str]:
    priors = transform.priors
    conditional = [key for key in priors if getattr(priors[key], "required_variables", None)]
    if conditional and not isinstance(priors, ConditionalPriorDict):
        yield (
            f"The conditions in the prior of {', '.join(conditional)} were ignored, as bilby "
            "ignores them in a plain dict. Put the priors in a ConditionalPriorDict."
        )
    if constraints.unused_keys:
        yield (
            f"The constraint on {', '.join(constraints.unused_keys)} was ignored, as bilby ignores "
            "one that nothing computes. Give the priors a conversion_function that does."
        )
