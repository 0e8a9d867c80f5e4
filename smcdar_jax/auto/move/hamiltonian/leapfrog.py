"""Hamiltonian paths for a batch of particles, as pure functions.

BlackJAX's integrators call the density themselves. These are handed its values, so that the same
steps serve a compiled likelihood and a black box whose calls go through the ledger.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcdar_jax.auto.move.hamiltonian.frame import Frame, to_points, to_position
from smcdar_jax.core.circle import wrap
from smcdar_jax.core.particles import Array, BaseDensities, Population
from smcdar_jax.evaluation.compiled.inline import Inline, Spending, inline_likelihood
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.modelling.priors.hierarchy import Hierarchy

ABANDONED = 1000.0  # the error in energy at which a path is given up, as in Stan
# Over the usual force. Any force keeps a path reversible, and one with no bound would throw a
# particle on a cliff to where the likelihood overflows.
_MOST_FORCE = 30.0

_compiled = partial(jit_by_code, is_small=True)


class Landscape(NamedTuple):
    """The target: prior × (the frame's mixture / prior)^`blend` × likelihood^`temperature`."""

    base: BaseDensities
    hierarchy: Hierarchy | None
    frame: Frame
    blend: Any
    temperature: Any


class Stumble(NamedTuple):
    """The step of each path that changed its energy most, short of an impossible point."""

    ends: Any  # (paths, 2, dimension): the positions before it and after
    change: Any


class Flight(NamedTuple):
    particles: Population  # whose surrogate is the mixture over the prior
    gradient: Any  # of the log-likelihood
    points: Any  # in the frame's coordinates
    momentum: Any
    force: Any
    modes: Any  # whose metric each uses
    step_sizes: Any
    first_energy: Any
    error: Any  # in the energy; infinite after an impossible point
    behind: Any  # the position before the latest drift
    stumble: Stumble

    @property
    def is_alive(self) -> Any:
        return self.error < ABANDONED


def _cheap_terms(
    landscape: Landscape, points: Array, modes: Array | None
) -> tuple[jax.Array, Population]:
    """The log target without the likelihood, and with the chance of the mode that was chosen."""
    base, hierarchy, frame, blend, _ = landscape
    position, log_stretch = to_position(hierarchy, frame.centring, points)
    log_prior, log_initial = base.at(position)
    own, terms = log_prior + log_stretch.sum(axis=1), frame.terms(points)
    log_mixture = jax.nn.logsumexp(terms, axis=1)
    value = (1 - blend) * own + blend * log_mixture
    if modes is not None and len(frame.modes) > 1:
        value += jnp.take_along_axis(terms, modes[:, None], axis=1)[:, 0] - log_mixture
    unknown = jnp.full_like(own, jnp.nan)
    return value, Population(position, log_prior, log_initial, log_mixture - own, unknown)


def _slopes(
    landscape: Landscape, points: Array, modes: Array | None, gradient: Array
) -> tuple[jax.Array, tuple[jax.Array, Population]]:
    """The log target's gradient at the points, given the likelihood's at their positions."""

    def linearised(points: Array) -> tuple[jax.Array, tuple[jax.Array, Population]]:
        value, particles = _cheap_terms(landscape, points, modes)
        pull = landscape.temperature * jnp.sum(gradient * particles.position)
        return value.sum() + pull, (value, particles)

    slopes, found = jax.grad(linearised, has_aux=True)(points)
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0), found


def _by_mode(frame: Frame, modes: Array, function: Any) -> jax.Array:
    found = function(frame.modes[0])
    for index, mode in enumerate(frame.modes[1:], 1):
        found = jnp.where((modes == index)[:, None], function(mode), found)
    return found


def _felt(
    landscape: Landscape, flight: Flight, values: Array, gradient: Array
) -> tuple[Flight, Any]:
    """With the likelihood and the force where it has come to; and the potential energy there."""
    slopes, (cheap, particles) = _slopes(landscape, flight.points, flight.modes, gradient)
    force = _by_mode(
        landscape.frame, flight.modes, lambda m: m.stretched(slopes * m.scale[None], 1)
    )
    force = jnp.nan_to_num(force).clip(-1e100, 1e100)
    most = _MOST_FORCE * force.shape[1] ** 0.5
    force *= most / jnp.maximum(jnp.linalg.norm(force, axis=1, keepdims=True), most)
    particles = particles._replace(log_likelihood=values)
    potential = -cheap - landscape.temperature * values
    return flight._replace(particles=particles, gradient=gradient, force=force), potential


@_compiled
def launch(
    landscape: Landscape, particles: Population, gradient: Array, noise: Array, step_sizes: Array
) -> Flight:
    """`noise` has normal columns for the momentum, and then a Gumbel one for each mode."""
    frame, dimension = landscape.frame, gradient.shape[1]
    points = to_points(landscape.hierarchy, frame.centring, particles.position)
    modes = jnp.argmax(frame.terms(points) + noise[:, dimension:], 1)
    momentum = noise[:, :dimension]
    here = particles.position
    stumble = Stumble(jnp.stack([here, here], axis=1), jnp.zeros_like(step_sizes))
    flight = Flight(
        particles, gradient, points, momentum, None, modes, step_sizes, None, None, here, stumble
    )
    flight, potential = _felt(landscape, flight, particles.log_likelihood, gradient)
    energy = potential + (momentum**2).sum(axis=1) / 2
    return flight._replace(first_energy=energy, error=jnp.zeros_like(energy))


def _drift(landscape: Landscape, flight: Flight) -> Flight:
    """Half a kick, and a step to where the likelihood is wanted next."""
    size = jnp.where(flight.is_alive, flight.step_sizes, 0.0)[:, None]
    momentum = flight.momentum + size / 2 * flight.force
    way = _by_mode(
        landscape.frame, flight.modes, lambda m: m.scale[None] * m.stretched(momentum, 1)
    )
    points = wrap(flight.points + size * way, landscape.base.seams)
    particles = _cheap_terms(landscape, points, None)[1]
    is_possible = jnp.isfinite(particles.log_prior) & jnp.isfinite(particles.position).all(axis=1)
    error = jnp.where(is_possible, flight.error, jnp.inf)
    flight = flight._replace(behind=flight.particles.position)
    return flight._replace(particles=particles, points=points, momentum=momentum, error=error)


def _kick(landscape: Landscape, flight: Flight, values: Array, gradient: Array) -> Flight:
    """The other half, given the likelihood in the rows that are alive."""
    new, potential = _felt(landscape, flight, values, gradient)
    momentum = new.momentum + new.step_sizes[:, None] / 2 * new.force
    error = potential + (momentum**2).sum(axis=1) / 2 - new.first_energy
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    error = jnp.where(flight.is_alive, error, flight.error)
    change, ends = abs(error - flight.error), jnp.stack([new.behind, new.particles.position], 1)
    is_worse = jnp.isfinite(change) & (change > flight.stumble.change)
    stumble = Stumble(
        jnp.where(is_worse[:, None, None], ends, flight.stumble.ends),
        jnp.where(is_worse, change, flight.stumble.change),
    )
    return new._replace(momentum=momentum, error=error, stumble=stumble)


drift, kick = _compiled(_drift), _compiled(_kick)


@jit_by_code
def whole_path(
    landscape: Landscape, flight: Flight, likelihood: Inline, num_steps: Any, allowance: Any
) -> tuple[Flight, Spending]:
    """As one program, for a likelihood so cheap that a visit to the host would cost as much."""

    def step(_: Any, carry: tuple[Flight, Spending]) -> tuple[Flight, Spending]:
        flight = _drift(landscape, carry[0])
        rows, spending = inline_likelihood(
            likelihood, flight.particles.position, flight.is_alive, carry[1], allowance
        )
        gradient = jnp.where(jnp.isfinite(rows[:, 1:]), rows[:, 1:], 0.0)
        return _kick(landscape, flight, rows[:, 0], gradient), spending

    return jax.lax.fori_loop(0, num_steps, step, (flight, Spending.blank(flight.points.shape[1])))


class View(NamedTuple):
    """Particles as a fit sees them."""

    points: Any
    slopes: Any  # of the log target, at the points
    heights: Any  # its values
    data_slopes: Any  # at the positions, and without each effect's own prior


@_compiled
def view(landscape: Landscape, position: Array, values: Array, gradient: Array) -> View:
    hierarchy, centring = landscape.hierarchy, landscape.frame.centring
    points = to_points(hierarchy, centring, position)
    slopes, (cheap, _) = _slopes(landscape, points, None, gradient)
    heights, data_slopes = cheap + landscape.temperature * values, slopes
    if hierarchy is not None:
        location, scale = hierarchy.at(position)
        stretch = jnp.exp(to_position(hierarchy, centring, points)[1])
        data_slopes = jnp.nan_to_num(slopes / stretch + (position - location) / scale**2)
    return View(points, slopes, heights, data_slopes)


@_compiled
def place(landscape: Landscape, points: Array) -> Population:
    return _cheap_terms(landscape, points, None)[1]


@_compiled
def modes_at(landscape: Landscape, position: Array) -> jax.Array:
    frame = landscape.frame
    return frame.terms(to_points(landscape.hierarchy, frame.centring, position)).argmax(axis=1)
