"""Where a run starts: the prior, other distributions, or an earlier result."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smcdar_jax.core.circle import better_seams, is_outside, wrap
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.mixture import Mixture, draw_from_mixture, mixture_log_density
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.particles import PRIOR, BaseDensities, Powers, Target
from smcdar_jax.errors import SettingsError
from smcdar_jax.evaluation.compiled.program import Program
from smcdar_jax.evaluation.compiled.staging import stage, vector
from smcdar_jax.evaluation.evaluator import Evaluator
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.stage import Place
from smcdar_jax.modelling.model import Model
from smcdar_jax.modelling.priors.unit_cube import UnitCube
from smcdar_jax.results.result import Result
from smcdar_jax.run.constraint import restrict


class Start(NamedTuple):
    base: BaseDensities
    sample: Callable[[np.random.Generator, int], np.ndarray]
    prior_error: float = 0.0  # in the log of the prior's mass, such as what a constraint allows

    def draw(
        self, generator: np.random.Generator, count: int, base: BaseDensities, is_allowed: Any
    ) -> Place:
        """`base` is this one's, with the seams that the run has come to."""
        position = self.sample(generator, count)
        outside = ~np.isfinite(position).all(axis=1)
        if base.log_initial is None and outside.any() and not outside.all():
            # With no initial density to give them weight 0, strays give way to other draws.
            position, outside = np.resize(position[~outside], position.shape), outside & False
        position = wrap(np.where(outside[:, None], 0.0, position), base.seams)
        population = metropolis.place_on_host(position, base)
        # Draws that the prior rules out still count in the evidence, with weight 0.
        outside |= ~np.isfinite(population.log_prior)
        if is_allowed is not None and base.log_initial is not None:
            outside |= ~is_allowed(position)
        if outside.all():
            raise SettingsError(
                "No draw of the initial distribution lies inside the prior's support. Give one "
                "that overlaps the prior."
            )
        population = population._replace(
            log_initial=np.where(outside, np.inf, population.log_initial)
        )
        powers = PRIOR if self.base.log_initial is None else Powers(1.0, 0.0, 0.0)
        return Place(population, Target(powers, 0.0), PathEvidence.start(count))


def prior_start(model: Model) -> Start:
    """Without any constraint."""
    space = model.space
    log_initial = None if space.proposal_program is None else space.proposal_program.at_one()
    base = BaseDensities(space.density_program.at_one(), log_initial, space.seams)
    return Start(base, space.draw, space.log_mass_error)


def resolve_start(model: Model, initial: Any, constraint: Evaluator | None, seed: int) -> Start:
    prior = prior_start(model)
    start = prior if initial is None else _from_initial(model, prior, initial)
    if constraint is None:
        return start._replace(prior_error=prior.prior_error)
    allowed = restrict(prior.base, prior.sample, constraint, seed, model.space.draws_on_host)
    error = float(np.hypot(allowed.error, prior.prior_error))
    if initial is None:
        return Start(allowed.base, allowed.sample, error)
    return Start(start.base._replace(log_prior=allowed.base.log_prior), start.sample, error)


def _from_initial(model: Model, prior: Start, initial: Any) -> Start:
    if isinstance(model.prior, UnitCube):
        raise SettingsError(
            "initial cannot be used with Model.from_transform, whose prior has no known density. "
            "To learn from an earlier run, pass reuse instead."
        )
    if isinstance(initial, Result):
        return _from_result(model, prior, initial)
    if isinstance(initial, Mapping):
        # The entry holds the distributions, so that their ids stay theirs.
        key = [(name, id(distribution)) for name, distribution in initial.items()]
        if model.compiled.get("initial", [None])[0] != key:
            model.compiled["initial"] = (
                key,
                dict(initial),
                _from_distributions(model, prior, initial),
            )
        return model.compiled["initial"][2]
    raise SettingsError(
        "initial must be a dict of distributions by parameter name, or an earlier Result, but it "
        f"is a {type(initial).__name__}."
    )


def _check_shapes(model: Model, shapes: Mapping[str, tuple[int, ...]]) -> None:
    wanted = {name: tuple(shape) for name, shape in model.space.shapes.items()}
    if {name: tuple(shape) for name, shape in shapes.items()} != wanted:
        raise SettingsError(
            f"initial has parameters and shapes {dict(shapes)}, but the model has {wanted}. "
            "They must be the same."
        )


def _from_result(model: Model, prior: Start, result: Result) -> Start:
    """A heavy-tailed fit to the samples. Its density is known, so the evidence stays exact."""
    space = model.space
    samples = {name: draws for name, draws in result.particles.items() if name in space.shapes}
    _check_shapes(model, {name: draws.shape[1:] for name, draws in samples.items()})
    position = np.asarray(jax.jit(jax.vmap(space.unconstrain))(samples))
    position = position[np.isfinite(position).all(axis=1)]
    if len(position) < 2:
        raise SettingsError(
            "The samples in initial lie outside this model's prior. Start from the prior instead."
        )
    seams = None if space.seams is None else better_seams(position, space.seams)
    mixture = fit_mixture(Cloud.of(wrap(position, seams)), np.random.default_rng(0))

    def sample(generator: np.random.Generator, count: int) -> np.ndarray:
        draws = draw_from_mixture(mixture, generator, count)
        if seams is not None:  # the density counts one turn only
            draws[is_outside(draws, seams)] = np.nan
        return draws

    log_initial = Partial(_log_mixture, mixture, seams)
    return Start(prior.base._replace(log_initial=log_initial, seams=seams), sample)


def _log_mixture(mixture: Mixture, seams: Any, position: jax.Array) -> jax.Array:
    return mixture_log_density(mixture, wrap(position, seams))


def _from_distributions(model: Model, prior: Start, distributions: Mapping[str, Any]) -> Start:
    """Parameters that are not named start from their priors."""
    defaults = model.prior if isinstance(model.prior, Mapping) else {}
    space, own = model.space, Model({**defaults, **distributions}, lambda _: 0.0).space
    _check_shapes(model, own.shapes)

    def log_density(position: jax.Array) -> jax.Array:
        there = own.unconstrain(space.constrain(position))
        value = own.log_density(there) - own.log_jacobian(there) + space.log_jacobian(position)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    program = model.compiled["initial density"] = Program(
        stage(lambda at: [log_density(at)], vector(space.dimension))
    )
    base = prior.base._replace(log_initial=program.at_one())
    checks = metropolis.place_on_host(prior.sample(np.random.default_rng(0), 1000), base)
    if np.isneginf(checks.log_initial).any():
        raise SettingsError(
            "initial is zero where the prior is not, so that part of the posterior would be lost. "
            "Give distributions whose support covers the prior's."
        )
    convert = jax.jit(jax.vmap(lambda there: space.unconstrain(own.constrain(there))))
    return Start(base, lambda generator, count: np.asarray(convert(own.draw(generator, count))))
