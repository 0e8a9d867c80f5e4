"""The measure of an emulator's error, from the weights of its test."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smcdar_jax.auto.confirm import emulated


@given(st.floats(-2, 3), st.integers(0, 2**16))
def test_the_error_is_the_size_of_the_errors_however_large(exponent, seed):
    errors = 10**exponent * np.random.default_rng(seed).normal(size=200)
    found = emulated.judged(errors - np.median(errors), 0.0).error
    # The weights of 200 draws understate an sd near 1 by up to a third.
    assert 0.6 < found / errors.std() < 1.6
