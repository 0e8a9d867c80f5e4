"""A small mode whose explorers have been bunched."""

import numpy as np
import pytest
from scipy import stats

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto import phases
from smcdar_jax.auto.confirm.sample import Sample
from smcdar_jax.core.weights import normalised
from tests.monte_carlo import assert_within_error
from tests.test_auto import assert_right


@pytest.mark.long
def test_a_small_mode_whose_few_explorers_are_bunched_gets_its_whole_width(monkeypatch):
    target, found = targets.modes(small=0.01), []
    confirm, resampled = phases.confirm, Sample.resampled

    def bunch_and_confirm(learner, patience):
        position = np.array(learner.state.explorers.position)
        rows = position[:, 0] < 0
        position[rows] = -1.5 + (position[rows] + 1.5) / 10
        learner.state.explorers = learner.state.explorers._replace(position=position)
        return confirm(learner, patience)

    def with_many_more(sample):
        particles = resampled(sample)
        sample.extend(20_000)
        rows = sample.points.position[:, 0] < 0
        found.extend([sample.points.position[rows], normalised(sample.weights.logs[rows])])
        return particles

    monkeypatch.setattr(phases, "confirm", bunch_and_confirm)
    monkeypatch.setattr(Sample, "resampled", with_many_more)
    model = target.with_surrogate(lambda x: 0.8 * target.function(x)).model()
    assert_right(target, smc.sample(model, progress=False))
    position, weights = found
    is_outer = (((position + 1.5) / 0.15) ** 2).sum(axis=1) > stats.chi2.median(position.shape[1])
    assert_within_error(2 * weights @ is_outer - 1, 1 / (weights @ weights))
    assert 1 / (weights @ weights) > 100  # half of the mode's draws
