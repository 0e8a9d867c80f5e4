"""The test for a false peak, on a proposal that has been moved off the posterior."""

import pytest

import smcdar_jax as smc
from smcdar_jax.auto.explore.effort import MEASURE
from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Envelope
from smcdar_jax.auto.learn.learner import Learner
from tests.monte_carlo import assert_within_error
from tests.test_lost_mass import NORMAL


@pytest.mark.long
def test_the_evidence_of_particles_is_not_taken_from_a_false_peak(monkeypatch):
    refit, planted = Learner.refit, []

    def astray(learner, powers, effort, particles=None):
        found = refit(learner, powers, effort, particles)
        if effort != MEASURE or planted:
            return found
        planted.append(
            mixture := found.proposal.mixture._replace(means=found.proposal.mixture.means + 9)
        )
        proposal = found.proposal._replace(mixture=mixture, envelope=Envelope(20.0, 20.0, 20.0))
        explorers = learner.explorer.explore(proposal, effort, found.draws.chains + 9)
        draws = Draws(learner.explorer, proposal, explorers, effort)
        return found._replace(proposal=proposal, draws=draws)

    monkeypatch.setattr(Learner, "refit", astray)
    method = smc.Method(surrogate_temperature=0)
    result = smc.sample(NORMAL.model(), 1000, method=method, progress=False)
    assert planted
    assert result.log_evidence_se < 1000**-0.5
    assert_within_error((result.log_evidence - NORMAL.log_evidence) / result.log_evidence_se, 1)
