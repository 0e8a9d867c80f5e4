"""What is emulated, and from what. A run has one trainer, which its model and settings choose."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from smcdar_jax.auto.explore.effort import PROPOSE, SKETCH
from smcdar_jax.auto.explore.proposal import Proposal, implied_log_likelihood, log_target
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.learn.output_fits import OutputFit, OutputFits, OutputState
from smcdar_jax.auto.learn.referees import CheapReferee, PredictedReferee, Referee
from smcdar_jax.auto.learn.training import Training, num_corrected
from smcdar_jax.auto.learn.value_fits import PATH_TOLERANCE, ValueFit, ValueState, fit_values
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.particles import POSTERIOR, Powers, concatenated
from smcdar_jax.core.weights import effective_share
from smcdar_jax.emulation.fitting import passing_through
from smcdar_jax.evaluation.account import Runs, find_rows

_CHEAP_TOLERANCE = 0.4  # the error in log density up to which a corrected cheap model is believed
_RETRY = 1.3  # one that is not is tried again once the evaluations have grown this much
_SURE_PASS = 0.85  # the efficiency that an emulator must predict of its test, to be excused it
_RIDGE_PATIENCE = 2000  # evaluations for each parameter, that a network may take to learn a ridge
_RIDGE_SPAN = 200  # the same, over which its mass must stand still
_REMEMBERED, _LOW = 2500, 0.02  # evaluations that shape a mixture: above this share of explorers

# "nothing" takes a surrogate as it is, and "ridge" is a forward model with a thin, bent posterior.
Subject = Literal["model", "ridge", "nothing"]


@dataclass
class TrainerState:
    values: ValueState = field(default_factory=ValueState)
    outputs: OutputState = field(default_factory=OutputState)
    retry_cheap_model_at: int = 0  # evaluations


class Trained(NamedTuple):
    proposal: Proposal  # with no envelope yet
    referee: Referee


class Trainer:
    """Emulates the log-likelihood, with the help of any surrogate that explorers may call."""

    sketch, most_sketches = SKETCH, 4  # by which the mixture follows one emulator outwards

    def __init__(self, finder: Finder, state: TrainerState) -> None:
        self.runner, self.ledger, self.plan = finder.runner, finder.ledger, finder.plan
        self.state, self.starts = state, finder.state.starts
        self.likelihood = Referee(self.runner, self.plan)

    @property
    def extra_patience(self) -> int:
        """Evaluations that it may take beyond the usual, before real particles take over."""
        return 0

    @property
    def growth_span(self) -> int:
        """Evaluations over which a proposal's mass must have stopped growing, to be whole."""
        return 0

    def train(self, training: Training) -> Trained:
        return Trained(self._on_values(training, self._fit_values(training)), self.likelihood)

    def cloud_for_mixture(self, cloud: Cloud, powers: Powers, heights: np.ndarray) -> Cloud:
        """Given the explorers, and their log densities."""
        return cloud

    def _fit_values(self, training: Training) -> ValueFit:
        surrogate = self.ledger.components if self.runner.has_cheap_surrogate else None
        return fit_values(self.runner, self.state.values, training, surrogate)

    def _on_values(self, training: Training, fit: ValueFit) -> Proposal:
        """An evaluation far above its prediction may lie on the slope of another mode."""
        is_notable = fit.fitted.errors > training.powers.likelihood
        self.starts.note(fit.position, np.where(is_notable, fit.fitted.scores, 0))
        return Proposal(training.powers, training.mixture, fit.fitted.emulator)

    @property
    def _may_try_cheap_model(self) -> bool:
        return self.ledger.num_full >= self.state.retry_cheap_model_at

    def _rest_cheap_model(self) -> None:
        self.state.retry_cheap_model_at = int(_RETRY * self.ledger.num_full)


class TrustingTrainer(Trainer):
    """Takes the surrogate as it is, and asks for no evaluation."""

    def train(self, training: Training) -> Trained:
        emulator = passing_through(self.runner.blank_emulator(), training.modes[0])
        referee = PredictedReferee(self.runner, self.plan, np.zeros(1), explores=False)
        return Trained(Proposal(training.powers, training.mixture, emulator), referee)


class DearSurrogateTrainer(Trainer):
    """Corrects a surrogate that is too dear for explorers. It then referees, and adds examples."""

    def train(self, training: Training) -> Trained:
        if (referee := self._corrected(training)) is None:
            return super().train(training)
        assert self.ledger.account.surrogate_history is not None
        sites = self.ledger.account.surrogate_history.position
        if len(sites := sites[find_rows(self.ledger.history(sites.shape[1]).position, sites) < 0]):
            is_finite = np.isfinite(values := referee.function(sites))
            training = training.with_values(self.runner, sites[is_finite], values[is_finite])
        return super().train(training)._replace(referee=referee)

    def _corrected(self, training: Training) -> CheapReferee | None:
        if not self._may_try_cheap_model:
            return None
        runner, surrogate, powers = self.runner, self.ledger.components_once, training.powers
        most, state = num_corrected(runner.context.cost_ratio), ValueState(self.state.values.tuning)
        fit = fit_values(runner, state, training, surrogate, most)
        if not fit.fitted.emulator.uses_surrogate or fit.loss() > _CHEAP_TOLERANCE:
            self._rest_cheap_model()
            return None
        corrected = Proposal(powers, training.mixture, fit.fitted.emulator)

        def log_likelihood(position: np.ndarray) -> np.ndarray:
            points = runner.score_given(corrected, position, surrogate(position))
            with np.errstate(invalid="ignore"):
                values = implied_log_likelihood(points, powers)
            return np.where(np.isfinite(values), values, -np.inf)

        return CheapReferee(runner, self.plan, log_likelihood)


class OutputTrainer(Trainer):
    """Emulates a forward model's outputs, unless its log-likelihood has smaller held-out errors."""

    def train(self, training: Training) -> Trained:
        fits = OutputFits(self.runner, self.state.outputs, training)
        fit = fits.fit(fits.real_runs(), PATH_TOLERANCE)
        errors = np.empty(0) if fit is None else fits.likely_errors(fit)
        # Error bars can be too small for rough outputs, so at the posterior they excuse nothing.
        if fit is None or effective_share(errors) < _SURE_PASS or training.powers == POSTERIOR:
            return Trained(self._better(fits, fit, training), self.likelihood)
        if training.particles is not None:
            return Trained(fits.proposal(fit), self.likelihood)
        # Earlier runs have looked beyond the explorers already.
        explores = self.ledger.account.num_reused == self.ledger.account.num_designed
        return Trained(
            fits.proposal(fit), PredictedReferee(self.runner, self.plan, errors, explores)
        )

    def _better(self, fits: OutputFits, fit: OutputFit | None, training: Training) -> Proposal:
        if fit is not None and fit.loss <= PATH_TOLERANCE:
            return fits.proposal(fit)
        rival = self._fit_values(training)
        if fit is None or rival.loss(fit.judged) < fit.loss:
            return self._on_values(training, rival)
        return fits.proposal(fit)


class CoarseTrainer(OutputTrainer):
    """Corrects a forward model's coarse versions. If dear, they referee and add examples."""

    def train(self, training: Training) -> Trained:
        if not self._may_try_cheap_model:
            return super().train(training)
        fits = OutputFits(self.runner, self.state.outputs, training)
        if (correction := fits.fit_coarse_error(_CHEAP_TOLERANCE)) is None:
            self._rest_cheap_model()
            return super().train(training)
        if self.runner.calls_cheap_model:
            return Trained(fits.proposal(correction), self.likelihood)
        corrected: Runs = fits.corrected_runs(correction)
        fit = fits.fit(concatenated(fits.real_runs(), corrected), PATH_TOLERANCE)
        training = training.with_values(self.runner, corrected.position, corrected.values)
        referee = CheapReferee(
            self.runner, self.plan, lambda at: fits.corrected_misfit(correction, at)
        )
        return Trained(self._better(fits, fit, training), referee)


class RidgeTrainer(Trainer):
    """Emulates a forward model's outputs by a network, which grows along a thin, bent ridge."""

    sketch, most_sketches = PROPOSE, 2  # a rougher sketch does not reach so thin a ridge

    @property
    def extra_patience(self) -> int:
        return _RIDGE_PATIENCE * self.plan.dimension

    @property
    def growth_span(self) -> int:
        """Probes fall off a thin ridge, and a long arm comes in by only a little at each fit."""
        return int(min(_RIDGE_SPAN * self.plan.dimension, self.plan.remaining / 4))

    def train(self, training: Training) -> Trained:
        fits = OutputFits(self.runner, self.state.outputs, training)
        return Trained(fits.proposal_by(fits.fit_network(fits.real_runs())), self.likelihood)

    def cloud_for_mixture(self, cloud: Cloud, powers: Powers, heights: np.ndarray) -> Cloud:
        """Explorers of a thin ridge share few ancestors, and alone would lose its smaller arms."""
        position, values = self.ledger.history(cloud.position.shape[1])
        position, values = position[-2 * _REMEMBERED :], values[-2 * _REMEMBERED :]
        seen = log_target(self.runner.as_particles(position), powers, values)
        good = position[seen > np.quantile(heights, _LOW)][-_REMEMBERED:]
        return cloud.joined(good, len(good) / (len(good) + _REMEMBERED)) if len(good) else cloud


def trainer_for(subject: Subject, finder: Finder, state: TrainerState) -> Trainer:
    runner, kind = finder.runner, Trainer
    if subject != "model":
        kind = RidgeTrainer if subject == "ridge" else TrustingTrainer
    elif runner.forward is not None:
        kind = CoarseTrainer if runner.forward.coarse else OutputTrainer
    elif runner.has_surrogate and not runner.calls_cheap_model:
        kind = DearSurrogateTrainer
    return kind(finder, state)
