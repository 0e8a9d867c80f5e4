"""Calibrating a guide to the full evaluations that have already been paid for."""

import numpy as np

from smcdar_jax.auto.chain_runner import ChainRunner
from smcdar_jax.auto.guide import Envelope, Guide
from smcdar_jax.auto.outposts import OUTLYING
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import with_component
from smcdar_jax.core.particles import Population, distinct_rows, log_density, take
from smcdar_jax.emulation.residual import Examples, fit_emulator, fit_trend, wanted_examples
from smcdar_jax.emulation.veto import fit_veto

_MAX_REFERENCE = 1000  # particles that set the envelope
_MAX_DEPTH = 12.0  # below the lowest particles, in log density, for an example to be of use
_DISAPPOINTMENT = 3.0  # by which the guide overstates the log target at an unsound point
_STRAY_WEIGHT = 0.08


class Lesson:
    """The latest evaluations, rejected proposals included, as they bear on one target."""

    def __init__(self, runner: ChainRunner, blank: Guide, population: Population) -> None:
        self.runner, ledger = runner, runner.workshop.ledger
        rows = slice(None, None, -(-len(population.position) // _MAX_REFERENCE))
        self.reference = take(population, rows)
        self.log_reference = np.asarray(log_density(population, blank.target))[rows]
        self.lowest = float(np.quantile(self.log_reference, 0.01))

        dimension = population.position.shape[1]
        wanted = wanted_examples(dimension)
        position, values = (field[::-1][: 2 * wanted] for field in ledger.history(dimension))
        position = np.vstack([self.reference.position, position])
        distinct = distinct_rows(position)
        position, values = (
            position[distinct],
            np.append(self.reference.log_likelihood, values)[distinct],
        )
        components = ledger.components(position)
        scored = runner.score(blank, position, components)
        # The blank emulator predicts 0, so the guide lacks only the likelihood's factor.
        temperature = blank.target.powers.likelihood
        self.log_target = np.asarray(scored.log_guide) + temperature * values
        depth = self.lowest - self.log_target
        weights = 1 / (1 + np.clip(depth, 0, 1e6) ** 2)
        self.known = Examples(
            position, values, np.asarray(scored.particles.log_prior), components, weights
        )
        self.useful = np.flatnonzero(depth < _MAX_DEPTH + dimension**0.5)[:wanted]
        self.trend = fit_trend(self.known.rows(self.useful), temperature, runner.has_surrogate)
        self.strays = self._clustered_strays(np.asarray(scored.log_mixture))

    def teach(self, blank: Guide) -> Guide:
        """The guide with an emulator, bounded by what the particles have seen."""
        mixture = self._with_strays(blank.mixture)
        guide, known = blank._replace(mixture=mixture), self.known
        at_particles = self.runner.score_mixture(guide, np.asarray(self.reference.position))
        low, typical, high = np.quantile(
            self.log_reference - at_particles.log_mixture, [0.05, 0.5, 0.99]
        )
        responsibilities = np.asarray(
            self.runner.score_mixture(guide, known.position).responsibilities
        )
        guide = guide._replace(
            emulator=fit_emulator(self.trend, mixture, responsibilities[self.useful]),
            envelope=Envelope(float(low) - 3.5, float(typical), float(high) + 1.5),
        )

        log_guide = np.asarray(self.runner.score(guide, known.position, known.components).log_guide)
        tempting = log_guide > self.lowest - 2 * _DISAPPOINTMENT
        sound = log_guide < self.log_target + _DISAPPOINTMENT
        veto = fit_veto(
            mixture, known.position[tempting], responsibilities[tempting], sound[tempting]
        )
        return guide._replace(veto=veto)

    def explore_outposts(self, blank: Guide) -> np.ndarray:
        """Evaluate in outlying components with few examples, and return their centres.

        They may be small modes, which would die out before the emulator had learnt them.
        """
        mixture, examples = self._with_strays(blank.mixture), self.trend.examples
        scored = self.runner.score_mixture(blank._replace(mixture=mixture), examples.position)
        dimension, workshop = mixture.means.shape[1], self.runner.workshop
        allowance = len(self.reference.position) // 4
        lacking = min(10 * dimension, allowance) - examples.weights @ scored.responsibilities
        distance = (((mixture.means - self.trend.centre) @ self.trend.whiten) ** 2).sum(axis=1)
        labels = np.flatnonzero((mixture.weights > 0) & (distance > OUTLYING) & (lacking > 4))
        if len(labels):
            counts = lacking[labels] * min(1.0, allowance / lacking[labels].sum())
            drawn = np.repeat(labels, np.ceil(counts).astype(int))
            noise = 0.85 * workshop.generator.standard_normal((len(drawn), dimension, 1))
            position = mixture.means[drawn] + (mixture.choleskys[drawn] @ noise)[:, :, 0]
            possible = np.isfinite(self.runner.score_mixture(blank, position).particles.log_prior)
            workshop.ledger.log_likelihood(position[possible], remember=True)
        return mixture.means[labels[np.argsort(-mixture.weights[labels])]]

    def _clustered_strays(self, log_mixture: np.ndarray) -> np.ndarray:
        """Good examples that the trend underrates or the mixture misses, if they lie to one side.

        Those that lie all round the cloud are a heavy tail, not a mode.
        """
        examples, excess = self.trend.examples, (self.log_target - log_mixture)[self.useful]
        missed = excess > np.median(excess) + 3 * _DISAPPOINTMENT
        position = examples.position[(self.trend.underrated() | missed) & (examples.weights > 0.1)]
        if len(position) >= 4:
            whitened = (position - self.trend.centre) @ self.trend.whiten
            noise = whitened.var(axis=0).sum() / len(position)
            if (whitened.mean(axis=0) ** 2).sum() > 2 + 2 * noise:
                return position
        return position[:0]

    def _with_strays(self, mixture: Mixture) -> Mixture:
        return with_component(mixture, self.strays, _STRAY_WEIGHT) if len(self.strays) else mixture
