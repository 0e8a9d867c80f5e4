"""Broyden's update of the outputs' slopes."""

import numpy as np
import pytest

from smcdar_jax.auto.find.linear_outputs import LinearOutputs
from smcdar_jax.auto.find.surface import Soundings

pytestmark = pytest.mark.usefixtures("module_x64")


def test_one_more_run_corrects_the_slopes_along_its_step_alone():
    matrix, points = np.array([[2.0, -1.0], [0.5, 3.0]]), np.array([[0, 0], [0.1, 0], [0, 0.1]])

    def soundings(points, outputs):
        return Soundings(points, np.zeros(len(points)), np.zeros(len(points)), outputs)

    linear = LinearOutputs.through(soundings(points, points @ matrix - 1), np.arange(2), None)
    along, across, seen = np.array([[1.0, 1.0]]), np.array([[1.0, -1.0]]), np.array([[7.0, 4.0]])
    corrected = linear.corrected(soundings(along, seen))
    np.testing.assert_allclose(corrected.at(along), seen)
    np.testing.assert_allclose(corrected.at(across), across @ matrix - 1)
