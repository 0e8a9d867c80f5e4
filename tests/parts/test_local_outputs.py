"""How one more run corrects a climber's outputs."""

import numpy as np
import pytest

from smcdar_jax.auto.find.local_outputs import LocalOutputs
from smcdar_jax.auto.find.surface import Soundings

pytestmark = pytest.mark.usefixtures("module_x64")


def soundings(points, outputs):
    return Soundings(points, np.zeros(len(points)), np.zeros(len(points)), outputs)


def test_a_far_run_corrects_the_slopes_along_its_step_alone():
    matrix, points = np.array([[2.0, -1.0], [0.5, 3.0]]), np.array([[0, 0], [0.1, 0], [0, 0.1]])
    first = soundings(points, points @ matrix - 1)
    along, across, seen = np.array([[1.0, 1.0]]), np.array([[1.0, -1.0]]), np.array([[7.0, 4.0]])
    corrected = LocalOutputs.through(first, np.arange(2), None).corrected(
        first, soundings(along, seen)
    )
    np.testing.assert_allclose(corrected.at(along), seen)
    np.testing.assert_allclose(corrected.at(across), across @ matrix - 1)


def test_a_near_run_shows_the_bend_on_both_sides():
    def valley(points):
        return soundings(points, points[:, 1:] - 50 * points[:, :1] ** 2)

    first, step = valley(np.vstack([np.zeros(2), 1e-6 * np.eye(2)])), np.array([[0.05, 0.0]])
    bent = LocalOutputs.through(first, np.arange(2), None).corrected(first, valley(step))
    points = np.array([[-0.05, 0.1], [0.1, 0.0]])
    np.testing.assert_allclose(bent.at(points), valley(points).outputs, atol=5e-3)
    np.testing.assert_allclose(bent.tangent_at(valley(step)).slopes[0, :, 0], [-5, 1], rtol=5e-3)
