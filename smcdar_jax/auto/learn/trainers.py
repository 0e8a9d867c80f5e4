"""What is emulated, and from what. A run has one trainer, which its model and settings choose."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.proposal import Proposal, implied_log_likelihood
from smcdar_jax.auto.find.finder import Finder
from smcdar_jax.auto.learn.output_fits import OutputFit, OutputFits, OutputState
from smcdar_jax.auto.learn.referees import CheapReferee, PredictedReferee, Referee
from smcdar_jax.auto.learn.training import Training, num_corrected
from smcdar_jax.auto.learn.value_fits import PATH_TOLERANCE, ValueFit, ValueState, fit_values
from smcdar_jax.core.particles import POSTERIOR, concatenated
from smcdar_jax.core.weights import effective_share
from smcdar_jax.emulation.fitting import passing_through
from smcdar_jax.evaluation.account import Runs, find_rows

_CHEAP_TOLERANCE = 0.4  # the error in log density up to which a corrected cheap model is believed
_RETRY = 1.3  # one that is not is tried again once the evaluations have grown this much
_NETWORK_TOLERANCE = 0.08  # the error in log density up to which a process on outputs will do
_NETWORK_FAVOUR = 2.0  # it learns the thin arms that a process cannot, and gains more from new runs
_SURE_PASS = 0.85  # the efficiency that an emulator must predict of its test, to be excused it


@dataclass
class TrainerState:
    values: ValueState = field(default_factory=ValueState)
    outputs: OutputState = field(default_factory=OutputState)
    retry_cheap_model_at: int = 0  # evaluations
    network_until: int = 0  # evaluations, at which a network on outputs meets its rivals again


class Trained(NamedTuple):
    proposal: Proposal  # with no envelope yet
    referee: Referee


class Trainer:
    """Emulates the log-likelihood, with the help of any surrogate that explorers may call."""

    def __init__(self, finder: Finder, state: TrainerState) -> None:
        self.runner, self.ledger, self.plan = finder.runner, finder.ledger, finder.plan
        self.state, self.starts, self.spread = state, finder.state.starts, finder.surface.scale
        self.likelihood = Referee(self.runner, self.plan)

    def train(self, training: Training) -> Trained:
        return Trained(self._on_values(training, self._fit_values(training)), self.likelihood)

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
        referee = self._corrected(training)
        if referee is None:
            return super().train(training)
        assert self.ledger.account.surrogate_history is not None
        sites = self.ledger.account.surrogate_history.position
        sites = sites[find_rows(self.ledger.history(sites.shape[1]).position, sites) < 0]
        if len(sites):
            values = referee.function(sites)
            is_finite = np.isfinite(values)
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
        fits = OutputFits(self.runner, self.state.outputs, training, self.spread)
        network = fits.network(None) if self.ledger.num_full < self.state.network_until else None
        if network is not None:
            return Trained(network[0], self.likelihood)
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
        """Of a process on the outputs, a network on them, and the log-likelihood's own emulator."""
        if fit is None:
            return self._on_values(training, self._fit_values(training))
        tolerance = _NETWORK_TOLERANCE if training.powers == POSTERIOR else _CHEAP_TOLERANCE
        network = fits.network(fit.judged) if fit.loss > tolerance else None
        if network is not None and network[1] > _NETWORK_FAVOUR * fit.loss:
            network = None
        loss = fit.loss if network is None else network[1] / _NETWORK_FAVOUR
        if loss > PATH_TOLERANCE:
            rival = self._fit_values(training)
            if rival.loss(fit.judged.position) < loss:
                return self._on_values(training, rival)
        if network is None:
            return fits.proposal(fit)
        self.state.network_until = 2 * self.ledger.num_full
        return network[0]


class CoarseTrainer(OutputTrainer):
    """Corrects a forward model's coarse versions. If dear, they referee and add examples."""

    def train(self, training: Training) -> Trained:
        if not self._may_try_cheap_model:
            return super().train(training)
        fits = OutputFits(self.runner, self.state.outputs, training, self.spread)
        correction = fits.fit_coarse_error(_CHEAP_TOLERANCE)
        if correction is None:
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


def trainer_for(trusts_surrogate: bool, finder: Finder, state: TrainerState) -> Trainer:
    runner, kind = finder.runner, Trainer
    if trusts_surrogate:
        kind = TrustingTrainer
    elif runner.forward is not None:
        kind = CoarseTrainer if runner.forward.coarse else OutputTrainer
    elif runner.has_surrogate and not runner.calls_cheap_model:
        kind = DearSurrogateTrainer
    return kind(finder, state)
