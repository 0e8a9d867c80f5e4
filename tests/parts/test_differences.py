import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smcdar_jax.auto.move.steps import differences


@given(st.integers(20, 200), st.floats(0.3, 1), st.integers(0, 99))
def test_no_step_depends_on_a_particle_that_takes_one(size, share, seed):
    position, count = np.random.default_rng(seed).normal(size=(size, 3)), round(share * size)
    steps = differences(position, count, 0.3, np.random.default_rng(seed))
    assert steps.any(axis=1).mean() > 0.25
    position[-count:] += steps
    again = differences(position, count, 0.3, np.random.default_rng(seed))
    np.testing.assert_array_equal(again, steps)
