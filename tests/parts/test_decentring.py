"""The coordinates in which a hierarchy is decentred."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcdar_jax as smc
from smcdar_jax.auto.move.hamiltonian import frame


def nested():
    top = numpyro.sample("top", dist.HalfNormal())
    middle = numpyro.sample("middle", dist.StudentT(4, 0, top).expand([2]))
    low = numpyro.sample("low", dist.LogNormal(middle, top).expand([3, 2]))
    numpyro.sample("y", dist.Normal(low.sum() + numpyro.sample("plain", dist.Normal(top))), obs=0.0)


def test_decentring_is_a_bijection_with_the_stated_stretch(x64):
    hierarchy, generator = smc.Model.from_numpyro(nested).space.hierarchy, np.random.default_rng(0)
    assert (hierarchy.depth, hierarchy.is_effect.tolist()) == (2, [False, *[True] * 8, False])
    centring, points = frame.Centring(*generator.random((2, 10))), generator.normal(size=(1, 10))
    position, log_stretch = frame.to_position(hierarchy, centring, points)
    np.testing.assert_allclose(frame.to_points(hierarchy, centring, position), points)
    slopes = jax.jacobian(lambda at: frame.to_position(hierarchy, centring, at[None])[0][0])(
        points[0]
    )
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(float(log_stretch.sum()))
