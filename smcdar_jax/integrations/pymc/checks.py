"""Comparing what the sampler will run with PyMC's own compiled functions and draws."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor

from smcdar_jax.errors import ModelError
from smcdar_jax.evaluation.compiled.devices import crossing
from smcdar_jax.integrations.pymc.audit import Audit, by_centrality
from smcdar_jax.integrations.pymc.graphs import OUT_OF_RANGE, STABLE, compiled
from smcdar_jax.integrations.pymc.likelihood import InJax
from smcdar_jax.integrations.pymc.prior import batched
from smcdar_jax.modelling.priors.angles import to_logits
from smcdar_jax.modelling.priors.draw_test import LEAST_DRAWS, DrawTest
from smcdar_jax.modelling.priors.space import ParameterSpace
from smcdar_jax.modelling.translation import require_agreement

_RANKS = (0.0, 0.25, 0.5, 0.75)  # of the points compared, from the most typical draw outwards
_NUDGE = 1e-13  # a few hundred roundings
_REMEDY = (
    "Please report it. Meanwhile, give Model.from_transform the model's own compiled logp, or "
    "write that part with other operations."
)
_PRIOR, _JACOBIAN, _LIKELIHOOD = "The prior's log density", "The Jacobian", "The log-likelihood"


def check(space: ParameterSpace, audit: Audit, likelihood: Any) -> None:
    """A black box is PyMC's own compiled function, so none of its calls is spent here."""
    prior = audit.prior
    positions = space.draw(np.random.default_rng(1), LEAST_DRAWS)
    log_density = _log_density_of_draws(space, audit)
    with np.errstate(all="ignore"):
        positions = positions[np.isfinite(log_density(positions))]
    if not len(positions):
        raise ModelError(
            f"The PyMC model's prior density is zero or NaN at all of {LEAST_DRAWS:,} draws. Check "
            "that each variable's parents keep within the range of its parameters."
        )
    chosen = by_centrality(positions)[(np.array(_RANKS) * len(positions)).astype(int)]
    with jax.enable_x64(True), crossing():
        _compare(space, audit, likelihood if isinstance(likelihood, InJax) else None, chosen)
    with np.errstate(all="ignore"):
        axis = DrawTest(positions, log_density).misdrawn_axis()
    if axis is not None:
        name = next(name for name, columns in prior.columns.items() if axis in columns)
        raise ModelError(
            f"The draws of {space.labels[axis]} do not follow the PyMC model's prior density. The "
            "posterior would be wrong, so nothing was sampled. Check that any custom logp of "
            f"{name!r} or of its children is normalised, and matches its `random`."
        )


def _log_density_of_draws(space: ParameterSpace, audit: Audit) -> Any:
    def log_density(position: jax.Array) -> jax.Array:
        point, log_stretch = to_logits(position, space.angles)
        is_reached = jnp.isfinite(audit.prior.point_of(*audit.prior.values(point))).all()
        is_reached &= (abs(position[space.angles] - np.pi) <= np.pi).all()
        terms = audit.prior.terms(point)
        value = audit.draws.log_density(point, terms) + log_stretch
        return jnp.where(is_reached & jnp.isfinite(terms).all(), value, -np.inf)

    return batched(log_density, space.dimension)


def _compare(space: ParameterSpace, audit: Audit, likelihood: InJax | None, positions: Any) -> None:
    prior, model = audit.prior, audit.prior.model
    density = model.logp(model.free_RVs)
    reported = [*prior.variables, *space.deterministic_names]
    values = model.replace_rvs_by_values([model[name] for name in reported])
    graphs = {f"The value of {name!r}": each for name, each in zip(reported, values, strict=True)}
    graphs |= {_PRIOR: density, _JACOBIAN: density - model.logp(model.free_RVs, jacobian=False)}
    if likelihood is not None:
        graphs[_LIKELIHOOD] = model.logp([*model.observed_RVs, *model.potentials])
    theirs = partial(_answers, compiled(prior.inputs, list(graphs.values()), STABLE), prior.split)

    @jax.jit
    def ours(position: jax.Array) -> tuple[Any, ...]:
        point, log_stretch = to_logits(position, space.angles)
        params = space.constrain(position)
        answers = [
            *space.staged_report(position),
            space.log_density(position) - log_stretch + audit.log_masses.sum(),
            space.log_jacobian(position) - log_stretch,
            *([] if likelihood is None else [likelihood(params)]),
        ]
        return point, answers, space.constrain(space.unconstrain(params))

    tolerance = max(1e-6, 10 * np.finfo(pytensor.config.floatX).eps ** 0.5)
    for position in positions:
        point, answers, again = jax.device_get(ours(position))
        expected = theirs(point)
        if expected is None:
            continue
        at = ", ".join(
            f"{name}={np.array2string(value, precision=6, threshold=8)}"
            for name, value in zip(prior.variables, expected, strict=False)
        )
        found = [*zip(graphs, answers, range(len(graphs)), strict=True)]
        found += [(f"The transform of {n!r}", again[n], i) for i, n in enumerate(prior.variables)]
        nearby = None
        for what, answer, index in found:
            answer, right = _impossible_alike(answer), expected[index]
            if answer.shape == right.shape and not _agree(answer, right, tolerance).all():
                # Where PyMC's own value hangs on rounding, as near a singular matrix, ours may too.
                nearby = nearby or theirs(point * (1 + _NUDGE)) or expected
                answer = np.where(_agree(nearby[index], right, tolerance / 10), answer, right)
            require_agreement(what, "PyMC", [answer], [right], [at].__getitem__, _REMEDY, tolerance)


def _answers(function: Any, split: Any, point: np.ndarray) -> list[np.ndarray] | None:
    try:
        with np.errstate(all="ignore"):
            return list(map(_impossible_alike, function(*split(point))))
    except OUT_OF_RANGE:
        return None


def _impossible_alike(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(np.isnan(values), -np.inf, values)


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    return np.isclose(first, second, tolerance, tolerance)
