"""The best step of a quadratic within a ball, and an ascent by such steps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcdar_jax.auto.find.trust_region import Bend, ascend, best_in_ball

pytestmark = pytest.mark.usefixtures("module_x64")


@given(st.integers(0, 2**32), st.integers(1, 5), st.floats(-6, 12))
def test_no_point_of_the_ball_beats_its_step(seed, dimension, exponent):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(dimension, dimension)) * 10 ** generator.uniform(-2, 2, dimension)
    bend = Bend(10**exponent * generator.normal(size=dimension), root @ root.T)
    others = generator.normal(size=(2000, dimension))
    others *= generator.random((2000, 1)) / np.linalg.norm(others, axis=1, keepdims=True)
    steps = np.vstack([best_in_ball(bend, np.zeros(dimension)), others])
    gains = steps @ bend.gradient - ((steps @ bend.curvature) * steps).sum(axis=1) / 2
    assert np.linalg.norm(steps[0]) < 1 + 1e-9
    assert gains[0] > 0.97 * gains.max()


def test_an_ascent_holds_what_has_no_radius_and_avoids_what_is_impossible():
    def hill(points):
        return np.where(points[:, 1] > 1.5, -np.inf, -((points - [3, 1, 2]) ** 4).sum(axis=1))

    point, height, _ = ascend(hill, np.zeros(3), np.array([0, 9.0, 9.0]), np.full(3, 1e-3), 30)
    np.testing.assert_allclose(point, [0, 1, 2], atol=0.2)
    assert height == hill(point[None])[0]
