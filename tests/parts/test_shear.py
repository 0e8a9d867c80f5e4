"""The shear that straightens a thin ridge, and the mixture in its coordinates."""

import jax
import numpy as np
import pytest
from scipy import stats

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.mixture import draw_from_mixture, mixture_terms
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.shear import fit_shear
from tests.monte_carlo import assert_within_error

WIDTH = 1e-4


def on_ridge(normals, bend=0.01):
    """A map that multiplies volumes by a constant."""
    along, across, free = normals.T
    return np.column_stack([along, along + 100 * bend * np.cosh(along / 10) + WIDTH * across, free])


@pytest.mark.parametrize("seed", range(3))
def test_a_shear_keeps_volumes_and_has_an_inverse_even_far_from_its_points(seed, x64):
    generator = np.random.default_rng(seed)
    shear = fit_shear(on_ridge(generator.standard_normal((500, 3))))
    points = on_ridge(generator.standard_normal((8, 3)) * np.geomspace(1, 30, 8)[:, None])
    np.testing.assert_allclose(shear.bent(shear.straightened(points)), points, atol=1e-8)
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda at: shear.straightened(at[None])[0])))(points)
    np.testing.assert_allclose(np.linalg.det(slopes), 1, 1e-6)


def test_the_ridge_is_straight_beyond_the_points_though_some_lie_far_off_it():
    generator = np.random.default_rng(0)
    normals = generator.standard_normal((1000, 3))
    normals[:20, 1] *= 50
    shear = fit_shear(on_ridge(normals[normals[:, 0] < 1]))
    crest = shear.straightened(on_ridge(np.outer(np.linspace(-2, 2, 9), [1, 0, 0])))
    # Draws along a line must reach the crest. Unsheared, it leaves any line by 100 widths.
    assert abs(crest[:, 1] - np.polyval(np.polyfit(*crest.T[:2], 1), crest[:, 0])).max() < 2 * WIDTH


def test_a_straight_ridge_or_a_stout_bend_needs_no_shear():
    normals = np.random.default_rng(0).standard_normal((500, 3))
    assert fit_shear(on_ridge(normals, bend=0)) is None
    assert fit_shear(on_ridge(normals * [1, 1000, 1], bend=0.2)) is None


def test_the_draws_of_a_sheared_mixture_have_its_density(x64):
    generator, size = np.random.default_rng(0), 20_000
    points = on_ridge(generator.standard_normal((2000, 3)))
    mixture = fit_mixture(Cloud.of(points), generator, shear=fit_shear(points))
    draws = draw_from_mixture(mixture, generator, size)
    across = (draws[:, 1] - on_ridge(draws * [1, 0, 1])[:, 1]) / WIDTH
    log_target = stats.norm.logpdf([draws[:, 0], across, draws[:, 2]]).sum(axis=0) - np.log(WIDTH)
    weights = np.exp(log_target - jax.jit(mixture_terms)(mixture, draws)[0])
    assert weights.std() < 0.5
    assert_within_error((weights.mean() - 1) / weights.std(), size)
