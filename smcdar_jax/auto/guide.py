"""The cheap density that subchains follow in place of the target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.core.mixture import Mixture, mixture_terms
from smcdar_jax.core.particles import Array, BaseDensities, Population, Target, log_density
from smcdar_jax.emulation.emulator import Emulator, predict
from smcdar_jax.emulation.veto import Veto, log_soundness
from smcdar_jax.evaluation.ledger import group_components


class Envelope(NamedTuple):
    """Bounds on log(guide / mixture).

    They keep a fitted correction from running away outside the cloud, and keep a surrogate from
    ruling out a place that the mixture reaches. `typical` stands in where there is no prediction.
    """

    low: float
    typical: float
    high: float


UNBOUNDED = Envelope(-jnp.inf, -jnp.inf, jnp.inf)


class Guide(NamedTuple):
    """The target, with the emulator for the likelihood, inside an envelope around the mixture."""

    base: BaseDensities
    target: Target
    mixture: Mixture
    emulator: Emulator
    envelope: Envelope
    veto: Veto


class Scored(NamedTuple):
    """Points with everything cheap that is known about them."""

    particles: Population  # `log_likelihood` is the emulator's prediction
    log_guide: Array
    log_mixture: Array
    responsibilities: Array
    gradient: Array  # of `log_guide`; zero unless gradient steps are on


def score_given(guide: Guide, position: Array, components: Array) -> Scored:
    """Score points whose surrogate components are known."""
    log_prior, log_initial = guide.base.at(position)
    log_mixture, responsibilities, whitened = mixture_terms(guide.mixture, position)
    predicted = predict(guide.emulator, position, components, log_prior, responsibilities, whitened)
    surrogate = components.sum(axis=1)
    surrogate = jnp.where(jnp.isfinite(surrogate), surrogate, jnp.nan)
    particles = Population(position, log_prior, log_initial, surrogate, predicted)

    low, typical, high = guide.envelope
    excess = log_density(particles, guide.target) - log_mixture
    excess = jnp.clip(jnp.where(jnp.isfinite(excess), excess, typical), low, high)
    excess += log_soundness(guide.veto, responsibilities, whitened)
    log_guide = jnp.where(jnp.isfinite(log_prior), log_mixture + excess, -jnp.inf)
    return Scored(particles, log_guide, log_mixture, responsibilities, jnp.zeros_like(position))


def score_traced(guide: Guide, surrogate: Any, position: Array, gradients: bool) -> Scored:
    """Score points with a JAX surrogate, or with none."""

    def total(points: Array) -> tuple[jax.Array, Scored]:
        if surrogate is None:
            components = jnp.zeros((len(points), len(guide.emulator.component_weights)))
        else:
            components = group_components(surrogate(points))
        scored = score_given(guide, points, components)
        return scored.log_guide.sum(), scored

    if not gradients:
        return total(position)[1]
    gradient, scored = jax.grad(total, has_aux=True)(position)
    return scored._replace(gradient=jnp.where(jnp.isfinite(gradient), gradient, 0.0))
