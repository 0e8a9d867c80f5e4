"""The choice of the next temperature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcdar_jax.auto.learn.tempering import next_powers
from smcdar_jax.core.particles import POSTERIOR, Powers
from smcdar_jax.core.weights import effective_share

pytestmark = pytest.mark.usefixtures("module_x64")
NORMALS = np.random.default_rng(0).standard_normal(4000)


@given(st.floats(0.5, 8), st.floats(0, 0.9))
def test_the_next_temperature_keeps_the_share_that_was_asked_for(exponent, start):
    values = -(10**exponent) * NORMALS**2
    end = next_powers(Powers(1 - start, 0.0, start), values, 0.4)
    assert start < end.likelihood <= 1
    assert end.initial == pytest.approx(1 - end.likelihood)
    share = effective_share((end.likelihood - start) * values)
    assert share == pytest.approx(0.4, abs=0.01) or (end == POSTERIOR and share > 0.4)
