"""One step for every real particle: an offer, which the likelihood accepts or rejects.

There are three kinds. A fresh draw of the proposal is best if the emulator is right, and a short
subchain on it if it is right nearby. A differential-evolution step owes nothing to either.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Scored, log_target
from smcdar_jax.auto.move.mover import Tally
from smcdar_jax.core.particles import Population, Powers, concatenated, take

_FRESH, _SUBCHAIN, _DIFFERENCE = range(3)
_LEAST_SHARES = np.array([0.1, 0.05, 0.15])  # so that each kind can show its worth
_WANTED_ACCEPTANCE = 0.25  # of differential-evolution steps
_LEAST_PARTNERS = 0.15  # of the particles: as many as the other kinds leave at the least


@dataclass
class Tuning:
    shares: np.ndarray = field(default_factory=lambda: np.array([0.6, 0.2, 0.2]))
    least_step: float = 0.3  # of differential evolution, over the size that suits a normal target


def step(
    draws: Draws, tuning: Tuning, population: Population, uses_proposal: bool
) -> tuple[Population, Tally]:
    explorer, proposal, everyone = draws.explorer, draws.proposal, np.asarray(population.position)
    runner, generator = explorer.runner, explorer.context.generator
    rows = generator.permutation(len(everyone))
    shares = tuning.shares if uses_proposal else np.eye(3)[_DIFFERENCE]
    kinds = np.sort(generator.choice(3, len(rows), p=shares))
    counts = np.bincount(kinds, minlength=3).tolist()
    old, parts = runner.score(proposal, everyone[rows]), []
    count = counts[_FRESH]
    if count:
        parts.append(draws.take(count))
    count = counts[_SUBCHAIN]
    if count:
        lengths = np.ceil(explorer.length(proposal) ** generator.uniform(0.3, 1, count)).astype(int)
        parts.append(
            explorer.walk(
                proposal._replace(lift=None), old.rows(kinds == _SUBCHAIN), lengths, False
            ).point
        )
    count = counts[_DIFFERENCE]
    if count:
        steps = differences(everyone[rows], count, tuning.least_step, generator)
        position = explorer.context.wrap(old.position[kinds == _DIFFERENCE] + steps)
        parts.append(runner.score(proposal, position))
    new: Scored = concatenated(*parts)

    passed = (new.position != old.position).any(axis=1) & np.isfinite(new.log_prior)
    values = np.full(len(rows), -np.inf)
    values[passed] = explorer.context.ledger.log_likelihood(new.position[passed], remember=True)
    credit = np.where(passed & (kinds != _DIFFERENCE), new.log_proposal - old.log_proposal, 0.0)
    population, accepted = _accept(
        population, rows, new, values, credit, proposal.powers, generator
    )
    distance = Travel(old.position, proposal.mixture).to(new.position)
    gain = accepted * np.where(kinds == _FRESH, 1.0, distance)
    _adapt(tuning, kinds, passed, accepted, gain)
    return population, Tally(len(rows), int(passed.sum()), int(accepted.sum()), float(gain.sum()))


def _accept(
    population: Population,
    rows: np.ndarray,
    offered: Scored,
    values: np.ndarray,
    credit: np.ndarray,
    powers: Powers,
    generator: np.random.Generator,
) -> tuple[Population, np.ndarray]:
    """Metropolis-Hastings, where `credit` is the log ratio that the offer allowed for."""
    current = take(population, rows)
    log_ratio = log_target(offered, powers, values) - log_target(
        current, powers, current.log_likelihood
    )
    accepted = log_ratio - credit > -generator.standard_exponential(len(rows))
    columns = [np.array(column) for column in population]
    for column, new in zip(columns, offered.as_particles(values), strict=True):
        column[rows[accepted]] = new[accepted]
    return Population(*columns), accepted


def differences(
    position: np.ndarray, count: int, least: float, generator: np.random.Generator
) -> np.ndarray:
    """Steps for the last rows: scaled differences of two partners, half on a few coordinates only.

    Detailed balance needs partners that take no such step themselves, so some rows may rest.
    """
    size, dimension = position.shape
    num_partners = max(size - count, int(_LEAST_PARTNERS * size), 2)
    is_moving = np.arange(size - count, size) >= num_partners
    first, second = generator.choice(position[:num_partners], (2, count))
    share = np.where(
        generator.random(count) < 0.5, 1.0, float(dimension) ** -generator.random(count)
    )
    noise = generator.random((count, dimension))
    changed = (noise < share[:, None]) | (noise == noise.min(axis=1, keepdims=True))
    sizes = np.minimum(1.7 / np.sqrt(changed.sum(axis=1)), 1.0) * least ** generator.random(count)
    return (is_moving * sizes)[:, None] * changed * (first - second)


def _adapt(
    tuning: Tuning, kinds: np.ndarray, passed: np.ndarray, accepted: np.ndarray, gain: np.ndarray
) -> None:
    """Favour the kinds that went furthest for each evaluation."""
    worth = (np.bincount(kinds, gain, 3) + 0.1) / (np.bincount(kinds, passed, 3) + 3)
    tuning.shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * worth**3 / (worth**3).sum()
    tried = passed & (kinds == _DIFFERENCE)
    if tried.any():
        factor = math.exp(4 * (accepted[tried].mean() - _WANTED_ACCEPTANCE))
        tuning.least_step = float(np.clip(tuning.least_step * factor, 1e-8, 0.5))
