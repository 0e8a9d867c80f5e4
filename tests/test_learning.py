"""The parts of Learn and Confirm, each alone: weights, goals, batches, plans and the loop."""

import math
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto.confirm.sample import draws_needed
from smcdar_jax.auto.explore.effort import SKETCH
from smcdar_jax.auto.learn import trainers
from smcdar_jax.auto.learn.loop import Trial, learn
from smcdar_jax.auto.learn.referees import Batch
from smcdar_jax.auto.learn.tempering import Pass, next_powers
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.auto.plan import Plan
from smcdar_jax.core.particles import POSTERIOR, PRIOR, Powers
from smcdar_jax.core.weights import effective_share
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request
from tests import decay

pytestmark = pytest.mark.usefixtures("module_x64")
NORMALS = np.random.default_rng(0).standard_normal(4000)
WARM = Powers(0.0, 0.0, 0.01)
normal_model = cache(targets.gaussian(2).model)


def weights_of(efficiency, offset=0.0):
    sd = math.sqrt(-math.log(efficiency))
    return Weights(sd * NORMALS - sd**2 / 2 + offset)


@contextmanager
def phases_of(model, budget=None, **settings):
    with open_run(model, Request(smc.Method(**settings), 100, 0, budget=budget), print) as run:
        yield run.route.phases_at(run.place)


def test_weights_tell_noise_and_a_false_peak_from_a_poor_fit():
    assert weights_of(0.6).efficiency == pytest.approx(0.6, abs=0.03)
    assert weights_of(0.6)._replace(noise=0.7).efficiency > 0.99
    assert weights_of(0.9, offset=-2).efficiency == weights_of(0.9, offset=2).efficiency == 0
    assert [weights_of(0.9, offset).shows_false_peak for offset in (-2, 0, 2)] == [1, 0, 0]
    assert Weights(np.append(np.zeros(999), 3.0)).is_heavy
    assert not Weights(np.append(np.zeros(999), 2.0)).is_heavy


def test_draws_are_needed_in_proportion_to_their_waste():
    assert draws_needed(Weights(np.zeros(96)), 1000, 0.8) == pytest.approx(1000)
    assert draws_needed(weights_of(0.8), 1000, 0.8) == pytest.approx(1050 / 0.8, rel=0.03)
    assert draws_needed(weights_of(0.15), 1000, 0.8) == math.inf
    noisy = Weights(np.zeros(96), noise=1.0)
    assert draws_needed(noisy, 1000, 0.8) == pytest.approx(1000 * math.e)


@pytest.mark.parametrize(
    ("start", "efficiency", "tried", "is_at_rest", "is_met"),
    [
        (PRIOR, 0.8, 0, True, True),
        (PRIOR, 0.5, 0, True, False),
        (PRIOR, 0.5, 300, True, True),
        (PRIOR, 0.2, 900, True, False),
        (PRIOR, 0.8, 0, False, False),
        (PRIOR, 0.8, 300, False, True),
        (POSTERIOR, 0.95, 0, True, False),
        (POSTERIOR, 0.95, 900, False, False),
    ],
)
def test_the_bar_for_a_stage_falls(start, efficiency, tried, is_at_rest, is_met):
    fit = SimpleNamespace(is_at_rest=is_at_rest)
    trial = Trial(fit, None, None, weights_of(efficiency), 1, tried, tried)
    assert Pass(start, POSTERIOR, math.inf).is_met(trial) == is_met


@given(st.floats(0.5, 8), st.floats(0, 0.9))
def test_the_next_temperature_keeps_the_share_that_was_asked_for(exponent, start):
    values = -(10**exponent) * NORMALS**2
    end = next_powers(Powers(1 - start, 0.0, start), values, 0.4)
    assert start < end.likelihood <= 1
    assert end.initial == pytest.approx(1 - end.likelihood)
    share = effective_share((end.likelihood - start) * values)
    assert share == pytest.approx(0.4, abs=0.01) or (end == POSTERIOR and share > 0.4)


@given(
    st.integers(100, 10**5), st.floats(0, 1.1), st.sampled_from([None, 7, 64]), st.integers(1, 999)
)
def test_no_batch_eats_into_the_final_test(budget, spent, round_size, wanted):
    ledger = SimpleNamespace(num_full=int(spent * budget))
    method = smc.Method(round_size=round_size)
    plan = Plan(SimpleNamespace(ledger=ledger, method=method, num_particles=100), 3, budget)
    size = plan.batch_size(wanted, math.inf)
    assert size == sum(Batch(48, 24).scaled_to(size))
    assert min(wanted, plan.remaining) <= size <= plan.remaining
    assert size + plan.top_up(size) <= max(budget - plan.final_test - ledger.num_full, 0)


class Recorded:
    powers, effort = WARM, SKETCH

    def __init__(self, met_in=None):
        self.trials, self.met_in = [], met_in

    def is_met(self, trial):
        self.trials.append(trial)
        return trial.cycle == self.met_in


def test_the_loop_ends_at_its_goal_its_allowance_or_its_most_cycles():
    with phases_of(normal_model(), max_cycles=4) as phases:
        phases.search()
        ledger = phases.context.ledger
        for goal, allowance, cycles in [
            (Recorded(2), 1e9, 2),
            (Recorded(), 150, 3),
            (Recorded(), 1e9, 4),
        ]:
            rounds = ledger.account.num_rounds
            trial, is_met = learn(phases.learner, goal, allowance)
            assert (trial.cycle, is_met) == (cycles, goal.met_in is not None)
            assert ledger.account.num_rounds - rounds == cycles
        assert [each.tried for each in goal.trials] == [0, 72, 144, 216]
        assert trial.weights.efficiency > 0.95


def test_a_false_peak_is_not_where_the_next_fit_starts():
    with phases_of(normal_model()) as phases:
        phases.search()
        learner, before = phases.learner, phases.state.learner.explorers
        fit = learner.refit(WARM, SKETCH)
        learner.take_in(fit, weights_of(0.9, offset=-5))
        assert (learner.state.explorers is before, learner.state.trust) == (True, 1)
        learner.take_in(fit, weights_of(0.9))
        assert learner.state.explorers.position is fit.explorers.position
        assert learner.state.trust == 2


def forward(coarse=None):
    return smc.Model.from_forward(
        decay.PRIOR, decay.curve, decay.misfit, decay.INPUTS, coarse, decay.observations()
    )


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (targets.skewed().model, {}, trainers.Trainer),
        (targets.skewed().model, {"cost_ratio": 30}, trainers.DearSurrogateTrainer),
        (forward, {}, trainers.OutputTrainer),
        (lambda: forward(decay.curve), {}, trainers.CoarseTrainer),
    ],
)
def test_the_model_and_its_settings_choose_the_trainer(model, options, kind):
    with phases_of(model(), **options) as phases:
        assert type(phases.learner.trainer) is kind
