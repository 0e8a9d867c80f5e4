"""Keeping the guide up to date: the emulator, the mixture, and the scouts that inform it.

Scouts are a large population that follows the guide and never meets the likelihood. They show the
mixture small modes and fine shape that a small working population would lose. They only shape
proposals, so an error in them costs evaluations and nothing else.
"""

import jax
import numpy as np

from smcdar_jax.auto.chain_runner import Itinerary
from smcdar_jax.auto.guide import UNBOUNDED, Guide
from smcdar_jax.auto.guide_calibration import Lesson
from smcdar_jax.auto.guided_rounds import Rounds
from smcdar_jax.auto.leads import rival_peaks
from smcdar_jax.auto.outposts import with_outposts
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_mixture, parameters_per_component, pooled_cholesky
from smcdar_jax.core.particles import Population, Target, distinct_share, log_density
from smcdar_jax.core.resampling import resample
from smcdar_jax.core.tempering import temper
from smcdar_jax.emulation.emulator import Emulator
from smcdar_jax.emulation.veto import Veto

_SCOUT_STEPS = 10
_MAX_LEADS = 3
_MAX_FITTED = 4096  # particles that the mixture is fitted to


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

    def exact_guide(self, target: Target) -> Guide:
        """The target itself, while the likelihood has no power; else a guide to fit one from."""
        mixture = self.mixture
        assert mixture is not None
        blank = Emulator.blank(mixture, self.workshop.ledger.memory["num_components"])
        veto = Veto.none(*mixture.means.shape)
        return Guide(self.workshop.base, target, mixture, blank, UNBOUNDED, veto)

    def calibrated_guide(self, population: Population, target: Target) -> Guide:
        """Calibrate again on the latest evaluations, with the same mixture."""
        guide = self.exact_guide(target)
        return Lesson(self.runner, guide, population).teach(guide)

    def fresh_guide(self, population: Population, target: Target) -> Guide:
        """Bring the scouts to the target, fit the mixture to them and the particles, calibrate."""
        rows = slice(None, None, -(-len(population.position) // _MAX_FITTED))
        cloud = Cloud.of(np.asarray(population.position)[rows])
        log_target = np.asarray(log_density(population, target))[rows]
        if self.mixture is None:
            self.refit_mixture(cloud)
        guide = self.exact_guide(target)
        if target.powers.likelihood == 0:
            self._refit_widely(cloud, log_target, guide)
            return self.exact_guide(target)

        lesson = Lesson(self.runner, guide, population)
        if len(outposts := lesson.explore_outposts(guide)):
            self._note_lead(outposts[0], cloud)
            lesson = Lesson(self.runner, guide, population)
        guide = lesson.teach(guide)
        scouts, log_guide = self._move_scouts(guide, cloud.position)
        # A mixture that is overfitted to the particles it moves would bias them. So they count for
        # less when they are few for its parameters, as long as the scouts can be trusted.
        distinct = distinct_share(cloud.position) * len(cloud.position)
        own = min(distinct / (len(scouts) + distinct), distinct / (20 * _parameters(cloud)))
        share = min(self.memory["trust"], max(1.1 - lesson.trend.regression.loss, 0.3), 1 - own)
        both = Cloud(
            np.vstack([scouts, cloud.position]),
            np.append(Cloud.of(scouts).weights * share, cloud.weights * (1 - share)),
        )
        self._refit_widely(both, np.append(log_guide, log_target), guide)
        return lesson.teach(self.exact_guide(target))

    def _note_lead(self, lead: np.ndarray, cloud: Cloud) -> None:
        leads = np.vstack([self.memory.get("leads", cloud.position[:0]), lead])
        self.memory.update(leads=leads[-_MAX_LEADS:], lead_scale=cloud.position.std(axis=0))

    def revisit_leads(self, population: Population, target: Target) -> None:
        """Evaluate around any rival peak that the mixture misses, to give the next guide strays."""
        if "leads" not in self.memory:
            return
        guide, workshop = self.exact_guide(target), self.workshop
        peaks = rival_peaks(self.memory["leads"], self.memory["lead_scale"], population, workshop)
        points = np.vstack([peaks, np.asarray(population.position)[:_MAX_FITTED]])
        log_mixture = self.runner.score_mixture(guide, points).log_mixture
        for peak in peaks[log_mixture[: len(peaks)] < log_mixture[len(peaks) :].min()][-1:]:
            noise = workshop.generator.standard_normal((24 + 16 * len(peak), len(peak)))
            # Its width is unknown, so the draws range from narrow to as wide as the other modes.
            noise *= np.geomspace(0.1, 1.0, len(noise))[:, None]
            nearby = peak + noise @ pooled_cholesky(guide.mixture).T
            workshop.ledger.log_likelihood(nearby, remember=True)

    def _refit_widely(self, cloud: Cloud, log_target: np.ndarray, guide: Guide) -> None:
        """Stress the points that the mixture covers worst, and the highest, where cooling leads."""
        excess = log_target - self.runner.score_mixture(guide, cloud.position).log_mixture
        uncovered = np.exp(np.clip(excess - np.quantile(excess, 0.8), 0, 2.5))
        highest = np.where(log_target > np.quantile(log_target, 0.97), 4.0, 1.0)
        affordable = min(cloud.ess / (10 * _parameters(cloud)), 1.0)
        weights = cloud.weights * np.minimum(uncovered * highest, 20.0) ** affordable
        cloud = Cloud(cloud.position, weights / weights.sum())
        self.refit_mixture(with_outposts(cloud, log_target, guide, self.rounds))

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
        uniforms = self.workshop.generator.random(size)
        rows = np.asarray(resample(step.weights, uniforms, "systematic"))
        itinerary = Itinerary.uniform(size, min(self.rounds.length(guide), _SCOUT_STEPS))
        chain = jax.tree.map(lambda values: values[rows], chain)
        end = self.runner.run(guide, chain, itinerary, self.rounds.step_size(guide)).point
        self.enlist_scouts(np.asarray(end.particles.position), np.asarray(end.log_guide))
        return self.memory["scout_position"], self.memory["scout_log_guide"]


def _parameters(cloud: Cloud) -> float:
    return parameters_per_component(cloud.position.shape[1])
