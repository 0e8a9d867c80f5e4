"""The lifted step, on a ridge that is far too thin for any straight one."""

import jax
import numpy as np
import pytest
from scipy import stats

from smcdar_jax.auto.explore.lift import Lift, lifted_step
from smcdar_jax.emulation.emulator import Frame, Inputs
from smcdar_jax.emulation.outputs import OutputBlock, OutputEmulator, predict_outputs
from tests.monte_carlo import assert_within_error

pytestmark = pytest.mark.usefixtures("module_x64")
SIZE, NONE = 4000, np.arange(0)


def ridge():
    """An output of 300 (y + xy / 4 - x²), and a few bumps, so that its slope varies."""
    frame = Frame(np.zeros(2), np.eye(2), np.array(0.0), np.ones(2))
    trend = 300 * np.array([[0, 0, 1, -1, 0, 0.25]]).T
    centres = np.array([[[0.0, 0.0], [0.5, 0.5], [-0.5, 0.5]]])
    blocks = OutputBlock(centres, np.array([[[40.0], [-30.0], [20.0]]]))
    return OutputEmulator(
        np.arange(2), Inputs(NONE, NONE), frame, np.eye(2), blocks, np.array(1), trend, np.eye(1),
        np.zeros(1), np.zeros(1, bool), np.array(0),
    )  # fmt: skip


def test_chains_cross_the_ridge_and_keep_its_distribution():
    """In the target, x is uniform and the output is a standard normal, independently."""
    generator, lift = np.random.default_rng(0), Lift(ridge(), np.ones(2))
    up = np.tile([0.0, 1.0], (SIZE, 1))
    sloped = jax.jit(
        lambda at: jax.jvp(lambda p: predict_outputs(lift.outputs, p, None)[:, 0], (at,), (up,))
    )
    step = jax.jit(lambda *arguments: lifted_step(lift, lambda point: point, *arguments))

    def log_density(points):
        output, slope = sloped(points)
        return np.where(abs(points[:, 0]) < 1, np.log(abs(slope)) - output**2 / 2, -np.inf)

    start, wanted = (
        up * 0 + [1, 0] * generator.uniform(-1, 1, (SIZE, 1)),
        generator.normal(size=SIZE),
    )
    for _ in range(8):
        output, slope = sloped(start)
        start = start + up * np.asarray((wanted - output) / slope)[:, None]
    points = start
    for _ in range(150):
        offer, correction = step(points, generator.normal(size=(SIZE, 2)), generator.random(SIZE))
        log_ratio = log_density(offer) - log_density(points) + correction
        points = np.where((np.log(generator.random(SIZE)) < log_ratio)[:, None], offer, points)
    assert np.corrcoef(start[:, 0], points[:, 0])[0, 1] < 0.5
    ranks = np.column_stack([(points[:, 0] + 1) / 2, stats.norm.cdf(sloped(points)[0])])
    levels = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
    errors = (np.mean(ranks[:, :, None] < levels, axis=0) - levels) / np.sqrt(levels * (1 - levels))
    assert_within_error(errors.ravel(), SIZE)
