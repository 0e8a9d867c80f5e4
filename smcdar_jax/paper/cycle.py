"""One cycle of the paper's mutation, as pure functions: a proposal for every particle.

Between its steps come the user's functions, which `Calls` runs on the host or in the same program.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from smcdar_jax.core.circle import wrap
from smcdar_jax.core.keys import key_at
from smcdar_jax.core.mixture import Mixture, mixture_terms, radii
from smcdar_jax.core.particles import Array, BaseDensities, Population, Target
from smcdar_jax.evaluation.compiled.program import jit_by_code
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.metropolis import Screening
from smcdar_jax.paper.modes import Shape
from smcdar_jax.paper.tuning import Goal, Pilot, choose_step

_HOP_SHARE = 0.5  # of the proposals, where there are pieces: steps seldom reach the end of an arm


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Style:
    """The settings that change what is compiled."""

    step_sizes: tuple[float, ...] = field(metadata={"static": True})
    rule: str = field(metadata={"static": True})  # a tuning rule, or "one_move"
    monitors: bool = field(metadata={"static": True})
    screens: bool = field(metadata={"static": True})


class Rules(NamedTuple):
    """The settings that do not."""

    goal: Goal
    bound: Any  # on the screen's ratio
    reuses_surrogate: Any  # whether the screen is the raw surrogate, which the target has too
    least_efficiency: Any  # of the pilot, over a normal target's; below it the walk gives up
    allowance: Any  # of full evaluations, in a compiled stage


class Kernel(NamedTuple):
    """What stays the same through a stage."""

    shape: Shape
    target: Target
    seed: Any
    rules: Rules
    style: Style


class Summary(NamedTuple):
    """Scalars, for the host."""

    cycles: Any
    step_size: Any
    predicted: Any  # cycles after the pilot
    passed: Any
    accepted: Any
    moved: Any
    travel: Any  # the sum of the accepted squared distances
    has_given_up: Any
    goes_on: Any


class Walk(NamedTuple):
    population: Population
    screen_values: Array  # the calibrated surrogate at each particle
    jumps: Array  # each particle's total
    has_moved: Array
    summary: Summary


class Offer(NamedTuple):
    proposal: Population
    step_sizes: Array
    distance: Array  # squared, by the covariance within modes; for a hop, of the step replaced
    log_reverse: Array  # log of the chance of the way back, over that of the way there
    log_uniforms: Array  # for the two stages


class Calls(Protocol):
    """The user's functions, in the wanted rows only. The others are NaN."""

    def restrict(self, proposal: Population) -> Population: ...

    def surrogate(self, position: Array, wanted: Array) -> Array: ...

    def calibrated(self, position: Array, wanted: Array) -> Array: ...

    def likelihood(self, position: Array, wanted: Array) -> Array: ...


@jax.jit
def begin(population: Population, screen_values: Array | None, kernel: Kernel) -> Walk:
    zeros, zero = jnp.zeros_like(population.log_prior), jnp.zeros(())
    is_sound = jnp.isfinite(kernel.shape.cholesky).all()
    summary = Summary._make([*[zero] * 7, ~is_sound, is_sound])
    return Walk(
        population, zeros if screen_values is None else screen_values, zeros, zeros > 0, summary
    )


def cycle(walk: Walk, kernel: Kernel, base: BaseDensities, calls: Calls) -> Walk:
    offer = _offer(walk, kernel, base)
    proposal = calls.restrict(offer.proposal)
    for_target, for_screen = _surrogate_rows(proposal, kernel)
    proposal = proposal._replace(surrogate=calls.surrogate(proposal.position, for_target))
    calibrated = calls.calibrated(proposal.position, for_screen) if kernel.style.screens else None
    screening, screen_values, wanted = _screen(walk, offer, proposal, calibrated, kernel)
    proposal = proposal._replace(log_likelihood=calls.likelihood(proposal.position, wanted))
    return _decide(walk, offer._replace(proposal=proposal), screening, screen_values, kernel)


def expected_jumps(distance: Array, acceptance: Array) -> Array:
    """Apart, so that the simulation study can put the authors' rule in its place."""
    return distance * acceptance


@jit_by_code
def _offer(walk: Walk, kernel: Kernel, base: BaseDensities) -> Offer:
    position, summary, shape = walk.population.position, walk.summary, kernel.shape
    size, dimension = position.shape
    key = key_at(kernel.seed, summary.cycles + 1)
    pilot_sizes, num_stages = np.resize(kernel.style.step_sizes, size), 1 + kernel.style.screens
    step_sizes = jnp.where(summary.cycles == 0, pilot_sizes, summary.step_size)
    if shape.pieces is None:
        steps, lengths, uniforms = metropolis.draw_steps(key, shape.cholesky, size, num_stages)
        moved = wrap(position + step_sizes[:, None] * steps, base.seams)
        distance, log_reverse = step_sizes**2 * lengths, jnp.zeros(size)
    else:
        noise, uniforms = metropolis.draw(key, size, dimension, num_stages + 5)
        is_hop = (uniforms[-1] < _HOP_SHARE) & (summary.cycles > 0)  # the pilot compares steps
        moved, step, log_reverse = _by_pieces(
            shape.pieces, position, noise, step_sizes, is_hop, uniforms[-5:-1], base.seams
        )
        distance = ((step @ shape.whitener) ** 2).sum(axis=1)
    log_uniforms = jnp.log(uniforms[:num_stages])
    return Offer(metropolis.place(moved, base), step_sizes, distance, log_reverse, log_uniforms)


def _by_pieces(
    pieces: Mixture,
    position: Array,
    noise: Array,
    step_sizes: Array,
    is_hop: Array,
    uniforms: Array,
    seams: Any,
) -> tuple[Any, ...]:
    """A step shaped like the particle's piece, or a hop to a draw of any piece.

    Returns the place, the step and Hastings's correction. A hop gets credit only for the step that
    it replaces, or a few of them would end the stage.
    """
    log_before, before = mixture_terms(pieces, position)
    chosen = metropolis.pick(jnp.where(is_hop[:, None], pieces.weights[None], before), uniforms[3])
    direction = metropolis.shaped(noise, pieces, chosen)
    step = step_sizes[:, None] * direction
    hop = chosen @ pieces.means + radii(uniforms)[:, None] * direction
    moved = jnp.where(is_hop[:, None], hop, wrap(position + step, seams))
    log_after, after = mixture_terms(pieces, moved)
    local = metropolis.log_reverse(chosen, before, after)
    return moved, step, jnp.where(is_hop, log_before - log_after, local)


@jax.jit
def _surrogate_rows(proposal: Population, kernel: Kernel) -> tuple[jax.Array, jax.Array]:
    inside, is_needed = jnp.isfinite(proposal.log_prior), kernel.target.powers.surrogate > 0
    return inside & is_needed, inside & (kernel.rules.reuses_surrogate == 0)


@jax.jit
def _screen(
    walk: Walk, offer: Offer, proposal: Population, calibrated: Array | None, kernel: Kernel
) -> tuple[Screening, Array, Array]:
    """Also returns the screen's values, and the rows that need the likelihood."""
    zeros, values = jnp.zeros_like(offer.distance), walk.screen_values
    screening = Screening(jnp.isfinite(proposal.log_prior), zeros, zeros)
    if calibrated is not None:
        values = jnp.where(kernel.rules.reuses_surrogate, proposal.surrogate, calibrated)
        screening = metropolis.first_stage(
            walk.population._replace(log_likelihood=walk.screen_values),
            proposal._replace(log_likelihood=values),
            kernel.target,
            offer.log_reverse,
            kernel.rules.bound,
            offer.log_uniforms[1],
        )
    return screening, values, screening.passed & (kernel.target.powers.likelihood > 0)


@jax.jit
def _decide(
    walk: Walk, offer: Offer, screening: Screening, screen_values: Array, kernel: Kernel
) -> Walk:
    """Accept or reject; after the pilot, choose the step size; and say whether to go on."""
    old, style, goal = walk.summary, kernel.style, kernel.rules.goal
    population, accepted, log_ratio = metropolis.second_stage(
        walk.population,
        offer.proposal,
        kernel.target,
        offer.log_reverse,
        screening,
        offer.log_uniforms[0],
    )
    inside, acceptance = jnp.isfinite(offer.proposal.log_prior), jnp.exp(jnp.minimum(log_ratio, 0))
    if style.screens:
        acceptance = inside * metropolis.imputed_acceptance(screening, log_ratio, offer.step_sizes)
    jumps = expected_jumps(offer.distance, acceptance)

    def tune() -> tuple[jax.Array, ...]:
        grid = np.array(style.step_sizes[: len(jumps)])
        columns = jumps, acceptance, inside * jnp.exp(jnp.minimum(screening.clipped, 0))
        whole = len(jumps) - len(jumps) % len(grid)
        pilot = Pilot(*(column[:whole].reshape(-1, len(grid)).T for column in columns))
        # A normal target accepts a step of squared length D with probability 2Φ(-√D / 2).
        if_normal = offer.distance * erfc(jnp.sqrt(offer.distance / 8))
        is_poor = (
            offer.distance * acceptance
        ).sum() < kernel.rules.least_efficiency * if_normal.sum()
        return *choose_step(pilot, grid, goal, style.rule, kernel.seed), is_poor

    step_size, predicted, has_given_up = jax.lax.cond(
        old.cycles == 0, tune, lambda: (old.step_size, old.predicted, old.has_given_up)
    )
    total, has_moved, cycles = walk.jumps + jumps, walk.has_moved | accepted, old.cycles + 1
    is_diverse = has_moved if style.rule == "one_move" else total >= goal.threshold
    is_done = (
        is_diverse.sum() >= goal.probability * len(total) if style.monitors else cycles > predicted
    )
    summary = Summary(
        cycles,
        step_size,
        predicted,
        old.passed + screening.passed.sum(),
        old.accepted + accepted.sum(),
        has_moved.mean(dtype=float),
        old.travel + jnp.where(accepted, offer.distance, 0).sum(),
        has_given_up,
        ~(is_done | has_given_up) & (cycles < goal.max_cycles),
    )
    screen_values = jnp.where(accepted, screen_values, walk.screen_values)
    return Walk(population, screen_values, total, has_moved, summary)
