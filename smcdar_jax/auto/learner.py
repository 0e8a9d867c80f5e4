"""Keeping the guide up to date: a mixture from the explorers, an emulator from the evaluations."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.auto.effort import MEASURE, PROPOSE, SKETCH, Effort
from smcdar_jax.auto.envelope import REFERENCE_POINTS, enveloped, with_outliers, withheld_mass
from smcdar_jax.auto.explore import Draws, Exploration, Explorer
from smcdar_jax.auto.find.coverage import Coverage
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.find.starts import follow_leads
from smcdar_jax.auto.guide import Guide, Scored, log_target
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.auto.small_modes import with_small_modes
from smcdar_jax.auto.teacher import StandIn, Teacher, TeacherState
from smcdar_jax.auto.training import Lesson, recall, split_into_modes
from smcdar_jax.core.circle import wrap
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import draw_from_mixture
from smcdar_jax.core.particles import Population, Powers, take
from smcdar_jax.core.weights import draw_rows, highest_power, log_mean, normalised

_KEPT_SHARE = 0.25  # of effective explorers, when they are reweighted to a new temperature
_REAL_SHARE = 0.35  # of the mixture's cloud, for real particles if there are any
_FULL_REACH, _MAX_TRUST = 2.5, 4  # the trust at which the envelope is at its widest, and the most
_CROSSING_TRUST = 2  # the most beside real particles: enough for a wide envelope
_MAX_FITS = 4  # in a row, beside real particles
# By which a prediction may top the best evaluation: at the least, and for each degree of trust.
_LEAST_HEADROOM, _HEADROOM = 0.45, 1.5
_REMEMBERED, _LOW = 2500, 0.02  # evaluations that shape a mixture: above this share of explorers
_FALSE_PEAK = 1.0  # log(guide's mass / real mass), from which a guide has chased a false peak


class Explorers(NamedTuple):
    """The latest cheap population, and the density that it follows."""

    position: Any
    log_prior: Any
    log_initial: Any
    log_guide: np.ndarray
    powers: Powers

    @property
    def emulated(self) -> np.ndarray:
        """The tempered log-likelihood that the guide implies."""
        return self.log_guide - self.log_prior - self.powers.initial * self.log_initial

    def towards(self, powers: Powers) -> tuple[Cloud, np.ndarray]:
        """Weighted towards a later target as far as their number allows, with its log density."""
        if self.powers.likelihood == 0:
            return Cloud.of(self.position), np.full(len(self.position), np.inf)
        with np.errstate(over="ignore"):
            change = (powers.likelihood / self.powers.likelihood - 1) * self.emulated
        change = (
            np.clip(change, -1e300, 1e300)
            + (powers.initial - self.powers.initial) * self.log_initial
        )
        weights = normalised(highest_power(change, _KEPT_SHARE) * change)
        return Cloud(self.position, weights), self.log_guide + change


@dataclass
class LearnerState:
    explorers: Explorers | None = None
    guide: Guide | None = None
    teacher: TeacherState = field(default_factory=TeacherState)
    # The envelope's width, and how many times the mixture may follow one emulator outwards.
    trust: int = 2

    def wrap(self, seams: np.ndarray) -> None:
        """The guide then serves only as a start for the next."""
        if self.explorers is not None:
            self.explorers = self.explorers._replace(position=wrap(self.explorers.position, seams))
        if self.guide is not None:
            mixture = self.guide.mixture._replace(means=wrap(self.guide.mixture.means, seams))
            self.guide = self.guide._replace(mixture=mixture)


class Refit(NamedTuple):
    guide: Guide
    exploration: Exploration
    at_rest: bool  # false if the explorers are still pressing on the envelope
    foreseen: np.ndarray | None = None  # log(target / guide), as it may be at the explorers


def _overrates(log_weights: np.ndarray) -> bool:
    """Whether a guide has far more mass than the target, given log(target / guide) at its draws."""
    return log_mean(log_weights) < -_FALSE_PEAK


class Learner:
    def __init__(self, explorer: Explorer, finder: Finder, state: LearnerState) -> None:
        self.explorer, self.finder, self.plan, self.state = explorer, finder, finder.plan, state
        self.runner, self.context = explorer.runner, explorer.context
        latest = None if state.guide is None else state.guide.emulator
        self._teacher = Teacher(self.runner, state.teacher, finder.state.leads, latest)
        self._before = state.guide, state.explorers  # the last refit
        self.stand_in: StandIn | None = None  # as of the last refit

    @property
    def noise(self) -> float:
        """That of the tempered log-likelihood, at the latest guide."""
        guide = self.state.guide
        return 0.0 if guide is None else guide.powers.likelihood * self.context.ledger.noise

    def adopt(self, population: Population, log_density: np.ndarray, powers: Powers) -> None:
        """Take these particles, which follow that density, as the explorers."""
        rows = np.isfinite(log_density) & np.isfinite(population.log_initial)
        position, log_prior, log_initial, *_ = take(population, rows)
        self.state.explorers = Explorers(
            position, log_prior, log_initial, log_density[rows], powers
        )

    def refit(self, powers: Powers, effort: Effort, particles: Population | None = None) -> Refit:
        """A guide to this target from all that is known, and new explorers that follow it.

        Real `particles` shape the mixture. The emulator is kept from their values, because a
        kernel that knows the very points that it moves is biased.
        """
        state = self.state
        cloud, reference, expected = self._cloud(powers, particles)
        previous = None if state.guide is None else state.guide.mixture
        mixture = self.runner.fit_mixture(cloud, previous)
        log_mixture = self.runner.locate(mixture, reference).log_mixture
        typical = float(np.median(expected - log_mixture))
        bare = Guide(powers, mixture, self.runner.blank_emulator())
        mixture, cloud = Coverage(self.finder, bare, typical).include(cloud)

        known = recall(self.runner, mixture, powers, expected, particles)
        modes = split_into_modes(self.runner, mixture, cloud)
        guide, foreseen, self.stand_in = self._teacher.teach(
            Lesson(powers, mixture, modes, reference, log_mixture, known, particles),
            _LEAST_HEADROOM + _HEADROOM * max(state.trust - 1, 0),
        )
        guide = self._enveloped(guide, reference)
        if (wider := with_outliers(cloud, guide, known)) is not None:
            guide = self._enveloped(guide, reference, wider)
        if particles is None:
            refit = self._follow_emulator(guide, effort)
        else:  # they hold the mixture in place
            refit = Refit(guide, self.explorer.explore(guide, effort), True)

        self._before = state.guide, state.explorers
        position, log_prior, log_initial, log_guide, *_ = refit.exploration.points
        state.guide = refit.guide
        state.explorers = Explorers(position, log_prior, log_initial, log_guide, powers)
        return refit._replace(foreseen=foreseen)

    def refit_around(self, particles: Population, powers: Powers, effort: Effort) -> Draws:
        """A tested guide. One that has chased a false peak is fitted again, close to the particles.

        If even that one fails it may serve for moves, which it only slows. No bridge reaches it.
        """
        state = self.state
        for _ in range(_MAX_FITS):
            trust = state.trust = min(state.trust, _CROSSING_TRUST)
            guide, exploration, *_ = self.refit(powers, effort, particles)
            draws = Draws(self.explorer, guide, exploration, effort)
            if not _overrates(self.weigh(guide, draws.take(FULL_TEST))[0]):
                self.gain_trust()
                break
            self.adopt(particles, log_target(particles, powers, particles.log_likelihood), powers)
            state.trust = 0
            if not trust and effort != MEASURE:
                break
        return draws

    def follow_leads(self, guide: Guide, log_mass: float, allowance: float) -> float:
        return follow_leads(Coverage(self.finder, guide, log_mass), allowance)

    def is_false_peak(self, log_weights: np.ndarray) -> bool:
        """Judge the latest refit, and take its explorers back if they chased a false peak."""
        if is_false := _overrates(log_weights):
            (self.state.guide, self.state.explorers), self.state.trust = self._before, 1
        else:
            self.gain_trust()
        return is_false

    def gain_trust(self) -> None:
        self.state.trust = min(self.state.trust + 1, _MAX_TRUST)

    def spare_points(self, count: int) -> np.ndarray:
        """Points that are worth evaluating on the workers that a batch of `count` leaves idle."""
        context, guide, wanted = self.context, self.state.guide, self.plan.top_up(count)
        if not wanted:
            return np.empty((0, self.runner.space.dimension))
        if guide is None:
            drawn = context.draw(self.explorer.size).population
            return np.asarray(drawn.position)[np.isfinite(drawn.log_initial)][:wanted]
        position = context.wrap(draw_from_mixture(guide.mixture, context.generator, 4 * wanted))
        return self.runner.possible(guide.mixture, position)[:wanted]

    def weigh(self, guide: Guide, points: Scored) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the points. Returns log(target / guide), and the log-likelihood."""
        values = self.context.ledger.log_likelihood_once(points.position)
        return log_target(points, guide.powers, values) - points.log_guide, values

    def _cloud(
        self, powers: Powers, particles: Population | None
    ) -> tuple[Cloud, np.ndarray, np.ndarray]:
        """Points that follow the target roughly, some draws of them, and the log density there."""
        assert self.state.explorers is not None
        cloud, expected = self.state.explorers.towards(powers)
        if particles is not None:
            real = take(particles, slice(2 * self.explorer.size))
            cloud = cloud.joined(np.asarray(real.position), _REAL_SHARE)
            expected = np.append(expected, log_target(real, powers, real.log_likelihood))
        rows = draw_rows(cloud.weights, REFERENCE_POINTS, self.context.generator)
        reference = cloud.position[rows]
        cloud = self._remembering(cloud, powers, expected)
        if (guide := self.state.guide) is not None:
            cloud = with_small_modes(self.explorer, guide, self.state.explorers.position, cloud)
        return cloud, reference, expected[rows]

    def _remembering(self, cloud: Cloud, powers: Powers, expected: np.ndarray) -> Cloud:
        """Explorers of a thin ridge share few ancestors, and alone would lose its smaller arms."""
        if not self.state.teacher.follows_ridge:
            return cloud
        position, values = self.context.ledger.history(cloud.position.shape[1])
        position, values = position[-2 * _REMEMBERED :], values[-2 * _REMEMBERED :]
        heights = log_target(self.runner.as_particles(position), powers, values)
        good = position[heights > np.quantile(expected, _LOW)][-_REMEMBERED:]
        return cloud.joined(good, len(good) / (len(good) + _REMEMBERED)) if len(good) else cloud

    def _enveloped(self, guide: Guide, reference: np.ndarray, cloud: Cloud | None = None) -> Guide:
        """With a new envelope, and a new mixture too if there is a cloud to fit it to."""
        if cloud is not None:
            guide = guide._replace(mixture=self.runner.fit_mixture(cloud, guide.mixture))
        return enveloped(self.runner, guide, reference, min(self.state.trust / _FULL_REACH, 1.0))

    def _follow_emulator(self, guide: Guide, effort: Effort) -> Refit:
        """Let the mixture grow towards what its envelope withholds, as far as trust allows."""
        # A sketch does not reach a thin ridge.
        rough, most = (PROPOSE, 2) if self.state.teacher.follows_ridge else (SKETCH, _MAX_TRUST)
        for remaining in reversed(range(np.clip(self.state.trust, 1, most))):
            exploration = self.explorer.explore(guide, rough)
            if (
                wider := withheld_mass(self.runner, guide, exploration.points)
            ) is None or not remaining:
                break
            rows = draw_rows(wider.weights, REFERENCE_POINTS, self.context.generator)
            reference, heights = wider.position[rows], exploration.points.log_guide
            guide = self._enveloped(
                guide, reference, self._remembering(wider, guide.powers, heights)
            )
        if effort != rough:
            exploration = self.explorer.explore(guide, effort)
        return Refit(guide, exploration, wider is None)
