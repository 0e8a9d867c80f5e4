"""Each of the paper's kernels, started at exact draws of a skewed target, leaves them exact."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import POSTERIOR, Powers, Target
from smcdar_jax.kernels import metropolis
from smcdar_jax.kernels.selection import Selection, Weighing
from smcdar_jax.paper.calibration import Calibration
from smcdar_jax.paper.cycle import Rules, Style
from smcdar_jax.paper.modes import Shape
from smcdar_jax.paper.random_walk import inline_functions
from smcdar_jax.paper.tuning import Goal
from smcdar_jax.paper.walks import Orders, walk_compiled, walk_stepwise
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request
from tests.monte_carlo import assert_within_error

pytestmark = pytest.mark.usefixtures("module_x64")
SIZE = 10_240
SKEWED = targets.skewed()
# One compiled surrogate serves all three: data holds its (bias, edge of the NaN region).
SURROGATES = {"good": (1.0, np.inf), "biased": (2.5, np.inf), "partly NaN": (1.0, 0.45)}


def surrogate(params, data):
    x = params["x"]
    return jnp.where(x[2] > data[1], jnp.nan, SKEWED.surrogate(data[0] * x))


@cache
def base_model():
    return smc.Model(
        {"x": SKEWED.prior}, lambda p, _: SKEWED.function(p["x"]), surrogate, np.ones(2)
    )


def at_the_posterior(name, resources, **settings):
    model, method = base_model().with_data(np.array(SURROGATES[name])), smc.Method(**settings)
    run = resources.enter_context(open_run(model, Request(method, SIZE, 1), print))
    ledger = run.context.ledger
    position = np.log(SKEWED.draw(np.random.default_rng(2), SIZE))
    population = metropolis.place_on_host(position, run.context.base)._replace(
        log_likelihood=ledger.log_likelihood(position), surrogate=ledger.surrogate(position)
    )
    return run, population


def assert_still_exact(before, after):
    assert (np.asarray(before.position) != np.asarray(after.position)).any(axis=1).mean() > 0.3
    assert_within_error(SKEWED.errors(np.exp(after.position)), 1 / (1 / SIZE + 1 / 200_000))


def walked(run, population, target, calibration, cycles, *, compiled=True, pieces=None, seed=5.0):
    """So many cycles of the paper's kernel, since no particle can reach the threshold."""
    ledger, cholesky = run.context.ledger, np.diag(population.position.std(axis=0))
    weighing = Packed.of(Weighing(0, 0, 0, 0))
    selection = Selection(population, None, None, None, cholesky, target, seed, weighing)
    orders = Orders(
        Packed.of(Rules(Goal(1e9, 0.5, cycles, 0.0), 0.1, False, 0.0, np.inf)),
        Style((0.5, 1.5), "median", True, calibration is not None),
        Shape(cholesky, pieces, None if pieces is None else np.linalg.inv(cholesky)),
    )
    if calibration is not None:
        values = calibration.apply(ledger, population.position)
        orders = orders._replace(calibration=calibration.filled(3, 3), screen_values=values)
    if compiled:
        return walk_compiled(selection, orders, inline_functions(run.context)).population
    return walk_stepwise(selection, orders, run.context.base, ledger).population


CALIBRATED = Calibration(np.array([0.3, -0.2, 0.1]), np.array([0.5, 1.0, 2.0]))


@pytest.mark.parametrize("name", SURROGATES)
@pytest.mark.parametrize(
    "calibration", [None, Calibration(), CALIBRATED], ids=["mh", "delayed", "calibrated"]
)
def test_random_walks(name, calibration, resources):
    run, population = at_the_posterior(name, resources)
    given = run, population, Target(POSTERIOR, 0.0), calibration, 30
    assert_still_exact(population, moved := walked(*given))
    np.testing.assert_allclose(walked(*given, compiled=False).position, moved.position, rtol=1e-9)


@pytest.mark.parametrize("calibration", [None, CALIBRATED], ids=["mh", "calibrated"])
def test_walks_whose_steps_follow_pieces_of_very_different_sizes(calibration, resources):
    run, population = at_the_posterior("good", resources)
    centre, scale = population.position.mean(axis=0), population.position.std(axis=0)
    factors = np.array([np.diag(scale / 3), np.diag(2 * scale)])
    means = np.array([centre + scale / 2, centre - scale])
    pieces = Mixture(np.array([0.5, 0.5]), means, factors, np.linalg.inv(factors))
    moved = walked(run, population, Target(POSTERIOR, 0.0), calibration, 30, pieces=pieces)
    assert_still_exact(population, moved)


def test_delayed_acceptance_on_the_bridge_from_the_surrogate(resources):
    """Here the target holds the raw surrogate while the screen holds a calibrated one too."""
    run, population = at_the_posterior("good", resources)
    target = Target(Powers(0.0, 0.3, 0.5), 0.0)
    ends = [
        np.asarray(walked(run, population, target, calibration, 80, seed=seed).position)
        for calibration, seed in [(None, 1.0), (Calibration(np.full(3, 0.3)), 2.0)]
    ]
    assert_within_error(
        (ends[0].mean(axis=0) - ends[1].mean(axis=0)) / ends[0].std(axis=0), SIZE / 2
    )
