"""The chains that widen a small mode, on explorers that have been bunched."""

import numpy as np
import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto import phases
from smcdar_jax.auto.explore.effort import SKETCH
from smcdar_jax.core.particles import POSTERIOR
from tests.test_auto import assert_right


@pytest.mark.long
def test_a_small_mode_whose_few_explorers_are_bunched_gets_its_whole_width(monkeypatch):
    target, widths, confirm = targets.modes(small=0.01), [], phases.confirm

    def bunch_and_confirm(learner, patience):
        position = np.array(learner.state.explorers.position)
        rows = position[:, 0] < 0
        position[rows] = -1.5 + (position[rows] + 1.5) / 10
        learner.state.explorers = learner.state.explorers._replace(position=position)
        mixture = learner.refit(POSTERIOR, SKETCH).proposal.mixture
        small = np.argmax(mixture.weights * (mixture.means[:, 0] < 0))
        widths.extend(np.linalg.norm(mixture.choleskys[small], axis=1))
        return confirm(learner, patience)

    monkeypatch.setattr(phases, "confirm", bunch_and_confirm)
    model = target.with_surrogate(lambda x: 0.8 * target.function(x)).model()
    assert_right(target, smc.sample(model, progress=False))
    # Draws of a normal that is under 1/√2 as wide have weights of infinite variance.
    assert min(widths) > 0.15 / np.sqrt(2)
