"""The proposal: a cheap density that is close to the tempered posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcdar_jax.auto.explore.lift import Lift
from smcdar_jax.core.mixture import Mixture, mixture_terms
from smcdar_jax.core.particles import Array, BaseDensities, Population, Powers
from smcdar_jax.emulation.emulator import Emulator, predict
from smcdar_jax.emulation.outputs import OutputEmulator, predict_outputs
from smcdar_jax.evaluation.ledger import group_components

_OUTPUTS_AT_ONCE = 2**21
_ROUNDING = 1e-6


class Envelope(NamedTuple):
    """Bounds on log(proposal / mixture).

    They keep the emulator from running away outside the cloud, and from ruling out a place that
    the mixture reaches. Where there is no prediction, it is halfway from `low` to `typical`: any
    higher, and components that had drifted there would feed on their own draws for ever.
    """

    low: float
    typical: float
    high: float

    def is_above_floor(self, points: "Scored") -> np.ndarray:
        """Points on the floor are the mixture's own draws, and say nothing of the emulator."""
        return points.excess > self.low + _ROUNDING

    def is_at_ceiling(self, points: "Scored") -> np.ndarray:
        return points.excess > self.high - _ROUNDING


UNBOUNDED = Envelope(-np.inf, -np.inf, np.inf)


class Proposal(NamedTuple):
    """The target, with the emulator for the likelihood, inside an envelope around the mixture."""

    powers: Powers
    mixture: Mixture
    emulator: Emulator  # of the tempered log-likelihood
    envelope: Envelope = UNBOUNDED
    flattening: float = 1.0  # the power of the whole density; below 1, it reaches beyond the tails
    outputs: OutputEmulator | None = None  # if so, their misfit is the emulator's one component
    lift: Lift | None = None  # which only shapes the explorers' steps

    @property
    def has_ridge(self) -> bool:
        return self.lift is not None or self.mixture.shear is not None

    @property
    def floorless(self) -> "Proposal":
        """The emulator, as far as the ceiling allows."""
        return self._replace(envelope=UNBOUNDED._replace(high=self.envelope.high))


class Scored(NamedTuple):
    """Points with everything cheap that is known about them."""

    position: Any
    log_prior: Any
    log_initial: Any
    log_proposal: Any
    log_mixture: Any
    responsibilities: Any
    gradient: Any  # of `log_proposal`; zero unless gradient steps are on

    @property
    def excess(self) -> np.ndarray:
        """log(proposal / mixture), which the envelope bounds."""
        return self.log_proposal - self.log_mixture

    def as_particles(self, log_likelihood: np.ndarray) -> Population:
        unknown = np.full(len(log_likelihood), np.nan)
        return Population(self.position, self.log_prior, self.log_initial, unknown, log_likelihood)

    def rows(self, rows: np.ndarray | slice) -> "Scored":
        return Scored(*(field[rows] for field in self))


def log_target(points: Scored | Population, powers: Powers, log_likelihood: Any) -> np.ndarray:
    """The real log density at the points, given their real likelihood."""
    tempered = powers.initial * points.log_initial + powers.likelihood * log_likelihood
    return np.asarray(points.log_prior + tempered)


def implied_log_likelihood(points: Scored, powers: Powers) -> np.ndarray:
    """The log-likelihood that would make the proposal the target at the points."""
    return (points.log_proposal - log_target(points, powers, 0.0)) / powers.likelihood


def locate(base: BaseDensities, mixture: Mixture, position: Array) -> Scored:
    """Score points as if the mixture were the proposal."""
    log_mixture, shares = mixture_terms(mixture, position)
    flat = jnp.zeros_like(position)
    return Scored(position, *base.at(position), log_mixture, log_mixture, shares, flat)


def score_given(
    base: BaseDensities,
    proposal: Proposal,
    position: Array,
    components: Array,
    gradients: bool = False,
) -> Scored:
    """Score points whose surrogate components are known."""
    points = locate(base, proposal.mixture, position)
    log_prior, log_initial, log_mixture = points.log_prior, points.log_initial, points.log_mixture
    log_start = log_prior + proposal.powers.initial * log_initial
    emulated = predict(
        proposal.emulator, position, proposal.powers.likelihood * components, gradients
    )
    excess = log_start + emulated - log_mixture
    low, typical, high = proposal.envelope
    excess = jnp.clip(jnp.where(jnp.isfinite(excess), excess, (low + typical) / 2), low, high)
    log_proposal = jnp.where(jnp.isfinite(log_prior), log_mixture + excess, -jnp.inf)
    return points._replace(log_proposal=proposal.flattening * log_proposal)


def emulated_misfit(misfit: Any, outputs: OutputEmulator, position: Array) -> jax.Array:
    """A forward model's surrogate, as (points, 1), for a misfit that JAX can trace."""

    def at(points: jax.Array) -> jax.Array:
        return misfit(jnp.hstack([points, predict_outputs(outputs, points, None)]))[:, :1]

    count, dimension = position.shape
    most = max(_OUTPUTS_AT_ONCE // len(outputs.level), 1)
    if count <= most:
        return at(jnp.asarray(position))
    size = next(size for size in range(most, 0, -1) if count % size == 0)
    return jax.lax.map(at, position.reshape(-1, size, dimension)).reshape(count, 1)


def score_traced(
    base: BaseDensities, proposal: Proposal, surrogate: Any, position: Array, gradients: bool
) -> Scored:
    """Score points with a JAX surrogate, or with none."""

    def total(points: Array) -> tuple[jax.Array, Scored]:
        if surrogate is None:
            components = jnp.zeros((len(points), 1))
        else:
            components = group_components(surrogate(points))
        scored = score_given(base, proposal, points, components, gradients)
        return scored.log_proposal.sum(), scored

    if not gradients:
        return total(position)[1]
    gradient, scored = jax.grad(total, has_aux=True)(position)
    return scored._replace(gradient=jnp.where(jnp.isfinite(gradient), gradient, 0.0))
