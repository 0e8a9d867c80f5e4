"""Keeping the guide up to date: the emulator, the mixture, and the scouts that inform it.

Scouts are a large population that follows the guide and never meets the likelihood. They show the
mixture small modes and fine shape that a small working population would lose. They only shape
proposals, so an error in them costs evaluations and nothing else.
"""

from typing import Any

import numpy as np

from smcdar_jax.calibration.emulator import Emulator
from smcdar_jax.calibration.residual import Examples, fit_emulator, wanted_examples
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.particles import Population, Target, distinct_rows, log_density, take
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import temper
from smcdar_jax.mutation.chain_runner import ChainRunner, Itinerary
from smcdar_jax.mutation.guide import UNBOUNDED, Envelope, Guide, Scored

_MAX_REFERENCE = 1000  # particles that set the envelope
_MAX_DEPTH = 12.0  # below the lowest particle, in log density, for an example to be of use


class GuideBuilder:
    def __init__(self, runner: ChainRunner, memory: dict[str, Any]) -> None:
        self.runner, self.workshop, self.memory = runner, runner.workshop, memory

    @property
    def mixture(self) -> Mixture | None:
        if "mixture_weights" not in self.memory:
            return None
        return Mixture(*(self.memory[f"mixture_{name}"] for name in Mixture._fields))

    def refit_mixture(self, cloud: Cloud) -> None:
        fitted = fit_mixture(cloud, self.workshop.generator, self.mixture)
        self.memory.update({f"mixture_{name}": v for name, v in fitted._asdict().items()})

    def exact_guide(self, target: Target) -> Guide:
        """The target itself, while the likelihood has no power; else a guide to fit one from."""
        assert self.mixture is not None
        blank = Emulator.blank(self.mixture, self.workshop.ledger.memory["num_components"])
        return Guide(self.workshop.base, target, self.mixture, blank, UNBOUNDED)

    def calibrated_guide(self, population: Population, target: Target) -> Guide:
        """Fit an emulator to the history, and bound it by what the particles have seen."""
        guide = self.exact_guide(target)
        rows = slice(None, None, -(-len(population.position) // _MAX_REFERENCE))
        reference = take(population, rows)
        zeros = np.zeros((len(reference.position), len(guide.emulator.component_weights)))
        log_target = np.asarray(log_density(population, target))[rows]
        excess = log_target - self.runner.score(guide, reference.position, zeros).log_mixture
        low, typical, high = np.quantile(excess, [0.05, 0.5, 0.99])
        envelope = Envelope(float(low) - 3.5, float(typical), float(high) + 1.5)

        examples = self._examples(guide, reference, float(np.quantile(log_target, 0.01)))
        temperature = target.powers.likelihood
        emulator = fit_emulator(examples, guide.mixture, temperature, self.runner.has_surrogate)
        return guide._replace(emulator=emulator, envelope=envelope)

    def _examples(self, guide: Guide, reference: Population, lowest: float) -> Examples:
        """The latest evaluations that bear on the target, rejected proposals included."""
        ledger, dimension = self.workshop.ledger, reference.position.shape[1]
        wanted = wanted_examples(dimension)
        position, values = (field[::-1][: 2 * wanted] for field in ledger.history(dimension))
        position = np.vstack([reference.position, position])
        values = np.concatenate([reference.log_likelihood, values])
        rows = distinct_rows(position)
        rows = rows[np.isfinite(values[rows])]
        position, values = position[rows], values[rows]

        components = ledger.components(position)
        scored = self.runner.score(guide, position, components)
        # The blank emulator predicts 0, so the guide lacks only the likelihood's factor.
        depth = lowest - (scored.log_guide + guide.target.powers.likelihood * values)
        examples = Examples(
            position,
            values,
            np.asarray(scored.particles.log_prior),
            components,
            np.asarray(scored.responsibilities),
            1 / (1 + np.clip(depth, 0, 1e6) ** 2),
        )
        return examples.rows(np.flatnonzero(depth < _MAX_DEPTH + dimension**0.5)[:wanted])

    def enlist_scouts(self, position: np.ndarray, log_guide: np.ndarray) -> None:
        self.memory.update(scout_position=position, scout_log_guide=log_guide)

    def move_scouts(self, guide: Guide, length: int, step_size: float) -> np.ndarray:
        """Reweight, resample and move the scouts to follow this guide."""
        position = self.memory["scout_position"]
        size, chain = len(position), self.runner.start(guide, position)
        # A new emulator can differ wildly from the last, so the weights are tempered.
        step = temper(chain.point.log_guide - self.memory["scout_log_guide"], 0.2 * size)
        uniforms = self.workshop.generator.random(size)
        rows = np.asarray(resample(step.weights, uniforms, "systematic"))
        point: Scored = _rows(chain.point, rows)
        chain = self.runner.run(
            guide, chain._replace(point=point), Itinerary.uniform(size, length), step_size
        )
        self.enlist_scouts(chain.point.particles.position, chain.point.log_guide)
        return self.memory["scout_position"]


def _rows(scored: Scored, rows: np.ndarray) -> Scored:
    return Scored(take(scored.particles, rows), *(np.asarray(field)[rows] for field in scored[1:]))
