"""Fitting a proposal: a mixture from the explorers, and an emulator from the evaluations."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smcdar_jax.auto.explore.effort import MEASURE, Effort
from smcdar_jax.auto.explore.explorer import Draws, Explorer
from smcdar_jax.auto.explore.proposal import Proposal, Scored, log_target
from smcdar_jax.auto.find.coverage import Coverage
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.learn.envelope import REFERENCE_POINTS, enveloped
from smcdar_jax.auto.learn.referees import Referee, weighed
from smcdar_jax.auto.learn.ridges import as_one_mode, may_need_shear, shear_of
from smcdar_jax.auto.learn.settling import Settled, Starts, settle
from smcdar_jax.auto.learn.trainers import TrainerState, trainer_for
from smcdar_jax.auto.learn.training import Training, recall, split_into_modes
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.circle import wrap
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import Mixture, draw_from_mixture
from smcdar_jax.core.particles import Population, Powers, take
from smcdar_jax.core.weights import draw_rows, highest_power, normalised

_KEPT_SHARE = 0.25  # of effective explorers, when they are reweighted to a new temperature
_REAL_SHARE = 0.35  # of the mixture's cloud, for real particles if there are any
_FULL_REACH, _MAX_TRUST = 2.5, 4  # the trust at which the envelope is at its widest, and the most
_TRUST_BESIDE_PARTICLES = 2  # at the most: enough for a wide envelope


class Explorers(NamedTuple):
    """A cheap population, and the density that it follows."""

    position: Any
    log_prior: Any
    log_initial: Any
    log_proposal: np.ndarray
    powers: Powers

    @classmethod
    def of(cls, fit: "Fit") -> "Explorers":
        position, log_prior, log_initial, log_proposal, *_ = fit.explorers
        return cls(position, log_prior, log_initial, log_proposal, fit.proposal.powers)

    @property
    def emulated(self) -> np.ndarray:
        """The tempered log-likelihood that the proposal implies."""
        return self.log_proposal - self.log_prior - self.powers.initial * self.log_initial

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
        return Cloud(self.position, weights), self.log_proposal + change


@dataclass
class LearnerState:
    explorers: Explorers | None = None  # from which the next fit starts
    mixture: Mixture | None = None  # that they came from
    proposal: Proposal | None = None  # the latest
    trusts_surrogate: bool = False  # whether it is taken as it is, with no evaluation
    trainer: TrainerState = field(default_factory=TrainerState)
    # The envelope's width, and how many times the mixture may follow one emulator outwards.
    trust: int = 2

    def wrap(self, seams: np.ndarray) -> None:
        """The proposal then serves only as a start for the next."""
        if self.explorers is not None:
            self.explorers = self.explorers._replace(position=wrap(self.explorers.position, seams))
        if self.mixture is not None:
            self.mixture = _wrapped(self.mixture, seams)
        if self.proposal is not None:
            self.proposal = self.proposal._replace(mixture=_wrapped(self.proposal.mixture, seams))


def _wrapped(mixture: Mixture, seams: np.ndarray) -> Mixture:
    return mixture._replace(means=wrap(mixture.means, seams))


class Fit(NamedTuple):
    proposal: Proposal
    explorers: Scored
    draws: Draws  # which begin with those
    outskirts: np.ndarray  # of a flattened proposal
    is_at_rest: bool  # whether two populations of chains came to agree
    referee: Referee
    starts: np.ndarray  # for outer chains
    num_seen: int  # evaluations in the history, when it was made


class Learner:
    def __init__(self, explorer: Explorer, finder: Finder, state: LearnerState) -> None:
        self.explorer, self.finder, self.plan, self.state = explorer, finder, finder.plan, state
        self.runner, self.context = explorer.runner, explorer.context
        self.trainer = trainer_for(state.trusts_surrogate, finder, state.trainer)

    @property
    def noise(self) -> float:
        """That of the tempered log-likelihood, at the latest proposal."""
        proposal = self.state.proposal
        return 0.0 if proposal is None else proposal.powers.likelihood * self.context.ledger.noise

    @property
    def num_spent(self) -> int:
        """Evaluations, without those of climbs, which teach the emulator nothing."""
        return self.context.ledger.num_full - self.finder.state.num_evaluations

    def coverage(self) -> Coverage:
        """Of the optima, by the latest proposal."""
        proposal = self.state.proposal
        assert proposal is not None
        return Coverage(self.finder, proposal, proposal.envelope.typical)

    def adopt(self, population: Population, log_density: np.ndarray, powers: Powers) -> None:
        """Take these particles, which follow that density, as the explorers."""
        rows = np.isfinite(log_density) & np.isfinite(population.log_initial)
        position, log_prior, log_initial, *_ = take(population, rows)
        self.state.explorers = Explorers(
            position, log_prior, log_initial, log_density[rows], powers
        )

    def refit(self, powers: Powers, effort: Effort, particles: Population | None = None) -> Fit:
        """A proposal for this target from all that is known, and new explorers that follow it.

        Real `particles` shape the mixture. The emulator is kept from their values, because a
        move that knows the very points that it starts from is biased.
        """
        state = self.state
        if particles is not None:
            state.trust = min(state.trust, _TRUST_BESIDE_PARTICLES)
        training = self._training(powers, particles)
        proposal, referee = self.trainer.train(training)
        proposal = enveloped(self.runner, proposal, training.reference, self._reach)
        spread = [mode.position for mode in training.modes]
        others = np.vstack([training.witnesses, self._explorers.position, *spread])
        # Real particles hold the mixture in place.
        settled = self._settle(
            proposal, effort, Starts(training.reference, others), particles is None
        )
        num_seen = len(self.context.ledger.history(self.plan.dimension).values)
        return Fit(*settled, referee, others, num_seen)

    def measured(self, fit: Fit) -> Fit:
        """With the same emulator, and explorers that are fit for final draws."""
        settled = self._settle(fit.proposal, MEASURE, Starts(fit.draws.chains, fit.starts), True)
        return Fit(*settled, fit.referee, fit.starts, fit.num_seen)

    def take_in(self, fit: Fit, weights: Weights) -> None:
        """The outcome of a test. After a false peak, the next fit starts where this one did."""
        state = self.state
        if weights.shows_false_peak:
            state.trust = int(state.trust > 1)
        else:
            state.trust = min(state.trust + 1, _MAX_TRUST)
            state.explorers, state.mixture = Explorers.of(fit), fit.proposal.mixture

    def weigh(self, proposal: Proposal, points: Scored) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the points. Returns log(target / proposal), and the log-likelihood."""
        values = self.context.ledger.log_likelihood_once(points.position)
        return weighed(self.runner, proposal, points, values)

    def points_to_fill_round(self, count: int) -> np.ndarray:
        """Points that are worth evaluating on the workers that a batch of `count` leaves idle."""
        context, proposal, wanted = self.context, self.state.proposal, self.plan.top_up(count)
        if not wanted:
            return np.empty((0, self.runner.space.dimension))
        if proposal is None:
            drawn = context.draw(self.explorer.size).population
            return np.asarray(drawn.position)[np.isfinite(drawn.log_initial)][:wanted]
        position = context.wrap(draw_from_mixture(proposal.mixture, context.generator, 4 * wanted))
        return self.runner.possible(proposal.mixture, position)[:wanted]

    @property
    def _explorers(self) -> Explorers:
        assert self.state.explorers is not None
        return self.state.explorers

    @property
    def _num_references(self) -> int:
        return min(REFERENCE_POINTS, self.explorer.size)

    def _training(self, powers: Powers, particles: Population | None) -> Training:
        """With a new mixture."""
        state, runner = self.state, self.runner
        cloud, reference, expected = self._cloud(powers, particles)
        mixture = runner.fit_mixture(cloud, state.mixture)
        if may_need_shear(runner, cloud, state.mixture):
            shear = shear_of(runner, recall(runner, mixture, powers, expected, particles))
            mixture = mixture if shear is None else runner.fit_mixture(cloud, mixture, shear)
        log_mixture = runner.locate(mixture, reference).log_mixture
        log_mass = float(np.median(expected - log_mixture))
        bare = Proposal(powers, mixture, runner.blank_emulator())
        mixture, cloud = Coverage(self.finder, bare, log_mass).include(cloud)
        known = recall(runner, mixture, powers, expected, particles)
        return Training(
            powers=powers,
            mixture=mixture,
            modes=as_one_mode(mixture, known, split_into_modes(runner, mixture, cloud)),
            reference=reference,
            log_mixture=log_mixture,
            known=known,
            particles=particles,
        )

    def _cloud(
        self, powers: Powers, particles: Population | None
    ) -> tuple[Cloud, np.ndarray, np.ndarray]:
        """Points that follow the target roughly, some draws of them, and the log density there."""
        cloud, expected = self._explorers.towards(powers)
        if particles is not None:
            real = take(particles, slice(2 * self.explorer.size))
            cloud = cloud.joined(np.asarray(real.position), _REAL_SHARE)
            expected = np.append(expected, log_target(real, powers, real.log_likelihood))
        rows = draw_rows(cloud.weights, self._num_references, self.context.generator)
        return cloud, cloud.position[rows], expected[rows]

    @property
    def _reach(self) -> float:
        return min(self.state.trust / _FULL_REACH, 1.0)

    def _settle(self, proposal: Proposal, effort: Effort, starts: Starts, is_free: bool) -> Settled:
        """An emulator that needs a ceiling is followed only as far as it is trusted."""
        trusted = max(self.state.trust, 1 + effort.is_final)
        races = trusted if proposal.lift is None else min(2 * trusted, effort.most_races)
        settled = settle(
            self.explorer, proposal, effort, starts, races if is_free else 1, self._reach
        )
        self.state.proposal = settled.proposal
        return settled
