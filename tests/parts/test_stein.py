"""Weights that make draws meet Stein's identities."""

import numpy as np

from smcdar_jax.auto.move.hamiltonian import gaussian, stein


def test_steins_weights_cut_the_error_and_stand_down_beside_a_wall():
    shape = gaussian.Gaussian(np.zeros(3), np.ones(3), np.eye(3), np.ones(3))
    points = np.random.default_rng(0).standard_normal((2000, 3))
    weights = stein.stein_weights(points, -points, shape, 200)
    np.testing.assert_allclose(np.average(points**2, 0, weights), 1, atol=1e-6)
    assert (stein.stein_weights(abs(points), -abs(points), shape, 200) == 1).all()
