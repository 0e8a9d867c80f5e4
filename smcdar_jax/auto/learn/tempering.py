"""One step up in temperature, which the emulator leads and a small test secures."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smcdar_jax.auto.explore.effort import PROPOSE, SKETCH
from smcdar_jax.auto.explore.proposal import UNBOUNDED, Proposal, implied_log_likelihood
from smcdar_jax.auto.learn.frontier import frontier
from smcdar_jax.auto.learn.learner import Explorers, Fit, Learner
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.auto.plan import FULL_TEST
from smcdar_jax.core.evidence import PathEvidence
from smcdar_jax.core.particles import POSTERIOR, PRIOR, Population, Powers, Target
from smcdar_jax.core.weights import highest_power
from smcdar_jax.kernels.stage import Place, Step

_FIRST_PASS, _LEAST_PASS = 0.7, 0.35  # the efficiency that a test must show: at first, and at last
_HASTE = 300  # points at one temperature, over which that bar sinks
_PREDICTED = 768  # explorers, at which the emulator's values choose the next temperature
_FIRST_SHARE = 0.3  # of what a budget has left, for the first evaluations around a surrogate's peak


@dataclass
class TemperingState:
    powers: Powers = PRIOR  # of the last stage that counted
    values: np.ndarray = field(default_factory=lambda: np.zeros(1))  # log-likelihoods of its draws
    trusted: Proposal | None = None  # the last to pass short of the posterior
    trusted_seams: np.ndarray | None = None
    trusted_chains: np.ndarray | None = None  # on it
    savings: float = 0.0  # the stages' shares of a budget, less what they have spent

    def begin_at(self, powers: Powers, values: np.ndarray) -> None:
        self.powers, self.values = powers, values


class Stage(NamedTuple):
    step: Step
    has_passed: bool
    powers: Powers
    values: np.ndarray  # the log-likelihood at some draws


class Pass:
    """The goal of a stage: a proposal at rest, whose test clears a falling bar."""

    def __init__(self, start: Powers, powers: Powers, allowance: float) -> None:
        self.powers, self.haste = powers, min(_HASTE, allowance / 2)
        # A run that starts at the posterior has only this stage's frontier to teach it the tails.
        self.effort, self.first_bar = (
            (PROPOSE, 1.0) if start == POSTERIOR else (SKETCH, _FIRST_PASS)
        )
        self.latest: list[np.ndarray] = []  # the log weights of the last two tests

    def is_met(self, trial: Trial) -> bool:
        self.latest = [*self.latest[-1:], trial.weights.logs]
        is_late = trial.tried >= self.haste
        bar = np.interp(trial.tried, [0, self.haste + 1e-9], [self.first_bar, _LEAST_PASS])
        is_ready = trial.fit.is_at_rest or is_late
        is_good = trial.weights.efficiency >= float(bar) and not trial.weights.shows_false_peak
        return is_ready and is_good


def next_stage(learner: Learner, state: TemperingState, allowance: float) -> Stage:
    powers = next_powers(state.powers, state.values, learner.context.method.ess_fraction)
    goal = Pass(state.powers, powers, allowance)
    trial, has_passed = learn(learner, goal, allowance)
    proposal, share = trial.fit.proposal, trial.weights.efficiency
    # A test can pass by luck, so to be fallen back on takes the one before it too.
    both = Weights(np.concatenate(goal.latest), learner.noise)
    if has_passed and powers != POSTERIOR and both.efficiency >= _LEAST_PASS:
        state.trusted, state.trusted_seams = proposal, learner.context.base.seams
        state.trusted_chains = trial.fit.draws.chains
    moves = learner.explorer.moves(proposal, trial.cycle, share, 1.0)
    step = Step(_place(trial.fit), share * learner.explorer.size, moves)
    # Real values are better for the next step: the emulator's small errors would pass for a slope.
    is_enough = np.isfinite(trial.values).any() and len(trial.values) >= FULL_TEST
    return Stage(
        step, has_passed, powers, trial.values if is_enough else _predicted(learner, trial.fit)
    )


def next_powers(powers: Powers, values: np.ndarray, share: float) -> Powers:
    """As far as draws with these log-likelihoods would keep this effective share."""
    if powers == POSTERIOR:
        return powers
    return powers.towards(POSTERIOR, highest_power((1 - powers.likelihood) * values, share))


def evaluate_around(learner: Learner) -> None:
    """In and around the posterior of a surrogate that has so far been taken on trust."""
    fit, half = learner.refit(POSTERIOR, PROPOSE), int(_FIRST_SHARE * learner.plan.remaining / 2)
    far = frontier(learner.runner, fit.proposal, fit.explorers, fit.outskirts, half)
    learner.context.ledger.log_likelihood_once(np.vstack([fit.draws.take(half).position, far]))


def _predicted(learner: Learner, fit: Fit) -> np.ndarray:
    proposal, powers = fit.proposal._replace(envelope=UNBOUNDED), fit.proposal.powers
    free = learner.runner.score(proposal, fit.explorers.position[:_PREDICTED])
    values = implied_log_likelihood(free, powers)
    values = values[np.isfinite(values)]
    if not len(values):
        return np.zeros(1)
    # As in a real test, the top is no more than the best of a few dozen.
    return np.minimum(values, np.quantile(values, 1 - 1 / FULL_TEST))


def _place(fit: Fit) -> Place:
    """The explorers as particles, with the emulator for their surrogate."""
    explorers, log_mass = Explorers.of(fit), fit.draws.log_mass.value
    initial, _, temperature = explorers.powers
    with np.errstate(over="ignore"):
        values = explorers.emulated / temperature
    unknown = np.full(len(values), np.nan)
    return Place(
        Population(explorers.position, explorers.log_prior, explorers.log_initial, values, unknown),
        Target(Powers(initial, temperature, 0.0), 0.0),
        PathEvidence.start(len(values), log_mass),
    )
