"""Keeping the guide up to date: the emulator, the mixture, and the scouts that inform it.

Scouts are a large population that follows the guide and never meets the likelihood. They show the
mixture small modes and fine shape that a small working population would lose. They only shape
proposals, so an error in them costs evaluations and nothing else.
"""

import jax
import numpy as np

from smcdar_jax.calibration.emulator import Emulator
from smcdar_jax.calibration.residual import Examples, fit_emulator, wanted_examples
from smcdar_jax.calibration.veto import Veto, fit_veto
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.particles import (
    Population,
    Target,
    distinct_rows,
    distinct_share,
    log_density,
    take,
)
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import temper
from smcdar_jax.mutation.chain_runner import Itinerary
from smcdar_jax.mutation.guide import UNBOUNDED, Envelope, Guide
from smcdar_jax.mutation.guided_rounds import Rounds

_SCOUT_STEPS = 10
_MAX_REFERENCE = 1000  # particles that set the envelope
_DISAPPOINTMENT = 3.0  # by which the guide overstates the log target at an unsound point
_MAX_DEPTH = 12.0  # below the lowest particle, in log density, for an example to be of use


class GuideBuilder:
    def __init__(self, rounds: Rounds, num_scouts: int) -> None:
        self.rounds, self.runner, self.workshop = rounds, rounds.runner, rounds.workshop
        self.memory, self.num_scouts = rounds.memory, num_scouts

    @property
    def mixture(self) -> Mixture | None:
        if "mixture_weights" not in self.memory:
            return None
        return Mixture(*(self.memory[f"mixture_{name}"] for name in Mixture._fields))

    def refit_mixture(self, cloud: Cloud) -> None:
        fitted = fit_mixture(cloud, self.workshop.generator, self.mixture)
        self.memory.update({f"mixture_{name}": v for name, v in fitted._asdict().items()})

    def fresh_guide(self, population: Population, target: Target) -> Guide:
        """Bring the scouts to the target, fit the mixture to them and the particles, calibrate."""
        position = np.asarray(population.position)
        log_target = np.asarray(log_density(population, target))
        cloud = Cloud.of(position)
        if self.mixture is None:
            self.refit_mixture(cloud)
        if target.powers.likelihood > 0:
            scouts, log_guide = self._move_scouts(
                self.calibrated_guide(population, target), position
            )
            distinct = distinct_share(position) * len(position)
            share = min(self.memory["trust"], len(scouts) / (len(scouts) + distinct))
            weights = np.append(Cloud.of(scouts).weights * share, cloud.weights * (1 - share))
            cloud, log_target = (
                Cloud(np.vstack([scouts, position]), weights),
                np.append(log_guide, log_target),
            )
        self.refit_mixture(self._favour_frontier(cloud, log_target, target))
        if target.powers.likelihood > 0:
            return self.calibrated_guide(population, target)
        return self.exact_guide(target)

    def _favour_frontier(self, cloud: Cloud, log_target: np.ndarray, target: Target) -> Cloud:
        """Stress the points that the mixture covers worst, and the highest, where cooling leads."""
        excess = log_target - self._log_mixture(self.exact_guide(target), cloud.position)
        uncovered = np.exp(np.clip(excess - np.quantile(excess, 0.8), 0, 2.5))
        highest = np.where(log_target > np.quantile(log_target, 0.97), 4.0, 1.0)
        weights = cloud.weights * np.minimum(uncovered * highest, 20.0)
        return Cloud(cloud.position, weights / weights.sum())

    def _log_mixture(self, guide: Guide, position: np.ndarray) -> np.ndarray:
        zeros = np.zeros((len(position), len(guide.emulator.component_weights)))
        return np.asarray(self.runner.score(guide, position, zeros).log_mixture)

    def exact_guide(self, target: Target) -> Guide:
        """The target itself, while the likelihood has no power; else a guide to fit one from."""
        assert self.mixture is not None
        blank = Emulator.blank(self.mixture, self.workshop.ledger.memory["num_components"])
        return Guide(
            self.workshop.base,
            target,
            self.mixture,
            blank,
            UNBOUNDED,
            Veto.none(*self.mixture.means.shape),
        )

    def calibrated_guide(self, population: Population, target: Target) -> Guide:
        """Fit an emulator to the history, and bound it by what the particles have seen."""
        guide = self.exact_guide(target)
        rows = slice(None, None, -(-len(population.position) // _MAX_REFERENCE))
        reference = take(population, rows)
        log_target = np.asarray(log_density(population, target))[rows]
        excess = log_target - self._log_mixture(guide, np.asarray(reference.position))
        low, typical, high = np.quantile(excess, [0.05, 0.5, 0.99])
        envelope = Envelope(float(low) - 3.5, float(typical), float(high) + 1.5)

        lowest = float(np.quantile(log_target, 0.01))
        known, log_known = self._known(guide, reference)
        depth, dimension = lowest - log_known, known.position.shape[1]
        examples = known._replace(weights=1 / (1 + np.clip(depth, 0, 1e6) ** 2)).rows(
            np.flatnonzero(depth < _MAX_DEPTH + dimension**0.5)[: wanted_examples(dimension)]
        )
        temperature = target.powers.likelihood
        emulator = fit_emulator(examples, guide.mixture, temperature, self.runner.has_surrogate)
        guide = guide._replace(emulator=emulator, envelope=envelope)

        log_guide = self.runner.score(guide, known.position, known.components).log_guide
        tempting = np.asarray(log_guide > lowest - 2 * _DISAPPOINTMENT)
        mixture, centred = guide.mixture, known.position[tempting] - guide.mixture.means[:, None]
        veto = fit_veto(
            known.responsibilities[tempting],
            (centred @ mixture.whiteners).transpose(1, 0, 2),
            (log_guide < log_known + _DISAPPOINTMENT)[tempting],
        )
        return guide._replace(veto=veto)

    def _known(self, guide: Guide, reference: Population) -> tuple[Examples, np.ndarray]:
        """The latest evaluations, rejected proposals included, and the log target at each."""
        ledger, dimension = self.workshop.ledger, reference.position.shape[1]
        count = 2 * wanted_examples(dimension)
        position, values = (field[::-1][:count] for field in ledger.history(dimension))
        position = np.vstack([reference.position, position])
        rows = distinct_rows(position)
        position, values = position[rows], np.append(reference.log_likelihood, values)[rows]

        components = ledger.components(position)
        scored = self.runner.score(guide, position, components)
        known = Examples(
            position,
            values,
            np.asarray(scored.particles.log_prior),
            components,
            np.asarray(scored.responsibilities),
            np.ones(len(values)),
        )
        # The blank emulator predicts 0, so the guide lacks only the likelihood's factor.
        return known, np.asarray(scored.log_guide) + guide.target.powers.likelihood * values

    def enlist_scouts(self, position: np.ndarray, log_guide: np.ndarray) -> None:
        rows = np.arange(self.num_scouts) % len(position)
        self.memory.update(scout_position=position[rows], scout_log_guide=log_guide[rows])

    def _move_scouts(self, guide: Guide, recruits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reweight, resample and move the scouts to follow this guide."""
        if "scout_position" not in self.memory:
            self.enlist_scouts(recruits, np.asarray(self.runner.score(guide, recruits).log_guide))
        size, chain = self.num_scouts, self.runner.start(guide, self.memory["scout_position"])
        # A new emulator can differ wildly from the last, so the weights are tempered.
        step = temper(chain.point.log_guide - self.memory["scout_log_guide"], 0.2 * size)
        rows = np.asarray(
            resample(step.weights, self.workshop.generator.random(size), "systematic")
        )
        itinerary = Itinerary.uniform(size, min(self.rounds.length(guide), _SCOUT_STEPS))
        chain = jax.tree.map(lambda values: values[rows], chain)
        end = self.runner.run(guide, chain, itinerary, self.rounds.step_size(guide)).point
        self.enlist_scouts(np.asarray(end.particles.position), np.asarray(end.log_guide))
        return self.memory["scout_position"], self.memory["scout_log_guide"]
