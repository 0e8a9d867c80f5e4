"""Where the probes for witnesses go."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import targets
from smcdar_jax.auto.confirm import probes
from smcdar_jax.auto.explore.proposal import Scored
from smcdar_jax.modelling.priors.relabellings import relabellings
from tests.monte_carlo import assert_within_error


def test_one_missing_labelling_among_many_is_probed():
    target = targets.label_switching()
    draws, missing = target.draw(np.random.default_rng(0), 2000), np.arange(4)

    def is_missing(position):
        return (position.argsort(axis=1) == missing).all(axis=1)

    def scored(position):
        log_proposal = np.where(is_missing(position), -50.0, np.sin(99 * position[:, 1]))
        return Scored(position, np.zeros(len(position)), None, log_proposal, None, None, None)

    sample = draws[~is_missing(draws)]
    for order in relabellings({"x": (4,)}):
        rows, steps, shares = probes.relabel(scored(sample), scored(sample[:, order]))
        assert len(rows) and is_missing(sample[rows] + steps).all()
        assert_within_error((shares.sum() - 1 / 23) / (22**0.5 / 23), len(sample))


@given(st.floats(0.1, 5), st.floats(-2, 2), st.floats(0.1, 2))
def test_a_push_in_natural_units_stays_on_a_ridge_that_bends_in_logarithms(offset, start, length):
    def on_ridge(x):
        return np.stack([x, np.log(np.exp(x) + offset)], axis=-1)

    units, sizes = probes.Units(np.ones(2, bool), np.zeros(2, bool)), np.array([0.4, 1.0])
    neck, tip = on_ridge(np.array([start, start + length]))
    steps = probes.onwards(neck, tip, np.array([1.0, 0]), units, sizes)
    np.testing.assert_allclose(tip + steps, on_ridge(tip[0] + sizes * length), atol=1e-9)
