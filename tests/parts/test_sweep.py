"""A sweep lasts until the particles have forgotten where it began."""

import numpy as np
import pytest

from smcdar_jax.auto.move.sweep import sweep

SIZE = 1000


def swept_with(acceptance, most_steps=100, affordable=100):
    """Fresh draws, of which each column accepts its own share. Returns the move and the steps."""
    generator, steps = np.random.default_rng(0), []

    def step(points):
        steps.append(1)
        fresh = np.where(
            generator.random(points.shape) < acceptance, generator.normal(size=points.shape), points
        )
        return fresh if len(steps) <= affordable else None

    return sweep(step, np.array, generator.normal(size=(10 * SIZE, 30)), 0.8, most_steps)[1], len(
        steps
    )


def test_a_sweep_lasts_until_its_slowest_column_has_forgotten_its_start():
    assert swept_with(0.5)[1] == 3  # after two steps a quarter are left, and after three an eighth
    assert swept_with(np.r_[0.3, np.ones(29)])[1] == 5
    assert swept_with(np.r_[0, np.ones(29)], most_steps=20) == (pytest.approx(0, abs=1e-9), 20)
    assert swept_with(0.1, affordable=4)[1] == 5


def test_a_change_of_sign_alone_is_no_move():
    points = np.random.default_rng(0).normal(size=(SIZE, 3))
    assert sweep(np.negative, np.array, points, 0.8, 1)[1] < 0.01
