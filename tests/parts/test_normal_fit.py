"""The normal that is fitted to points and their gradients."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcdar_jax.auto.move.hamiltonian import gaussian


@given(st.integers(1, 12), st.integers(0, 1000))
def test_the_fit_to_a_normal_is_exact_from_points_that_are_not_its_draws(dimension, seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(dimension, dimension)) + 3 * np.eye(dimension) * dimension**0.5
    root *= 10 ** generator.uniform(-4, 4, dimension)
    points = generator.uniform(-8, 8, (400, dimension)) @ root
    slopes = -np.linalg.solve(root.T @ root, points.T).T
    fit = gaussian.fit_gaussian(points, slopes, np.arange(400) % 4 == 0)
    widths = np.linalg.svd(fit.whitened(fit.mean + root), compute_uv=False)
    np.testing.assert_allclose(widths, 1, atol=0.02)


def test_with_many_parameters_the_fit_keeps_the_narrowest_axes(monkeypatch):
    monkeypatch.setattr(gaussian, "MOST_AXES", 8)
    generator = np.random.default_rng(0)
    axes = np.linalg.qr(generator.normal(size=(200, 3))).Q
    truth = gaussian.Gaussian(np.zeros(200), np.ones(200), axes, np.full(3, 0.3))
    points = truth.at(generator.normal(size=(2000, 200)))
    fit = gaussian.fit_gaussian(points, -truth.stretched(points, -2), np.arange(2000) % 4 == 0)
    assert fit.axes.shape == (200, 8)
    assert fit.log_volume == pytest.approx(truth.log_volume, abs=0.5)  # a diagonal is off by 8
