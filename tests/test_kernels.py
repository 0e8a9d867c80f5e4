"""Every kernel, started at exact draws of a skewed target, leaves them exact."""

from contextlib import ExitStack
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto.chain_runner import Itinerary
from smcdar_jax.auto.guide import Envelope
from smcdar_jax.auto.multiple_try import draw_tries
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.particles import POSTERIOR, Powers, Target, to_host
from smcdar_jax.kernels import metropolis
from smcdar_jax.paper.calibration import Calibration
from smcdar_jax.paper.random_walk import RandomWalk
from smcdar_jax.run.assembly import assemble, open_ledger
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
    options = {"max_evaluations": None, "raise_on_nan": False, "reject_errors": False}
    ledger = open_ledger(model, method, SIZE, resources, batch_size=None, **options)
    run = assemble(model, method, ledger, SIZE, 1, None)
    position = np.log(SKEWED.draw(np.random.default_rng(2), SIZE))
    population = to_host(metropolis.place(position, run.workshop.base))._replace(
        log_likelihood=ledger.log_likelihood(position), surrogate=ledger.surrogate(position)
    )
    return run, population


def assert_still_exact(before, after):
    assert (np.asarray(before.position) != np.asarray(after.position)).any(axis=1).mean() > 0.3
    assert_within_error(SKEWED.errors(np.exp(after.position)), 1 / (1 / SIZE + 1 / 200_000))


@pytest.fixture
def resources():
    with ExitStack() as stack:
        yield stack


@pytest.mark.parametrize("name", SURROGATES)
@pytest.mark.parametrize(
    "calibration",
    [None, Calibration(), Calibration(np.array([0.3, -0.2, 0.1]), np.array([0.5, 1.0, 2.0]))],
    ids=["mh", "delayed", "calibrated"],
)
def test_random_walks(name, calibration, resources):
    run, population = at_the_posterior(name, resources)
    cholesky = np.diag(population.position.std(axis=0))
    walk = RandomWalk(run.workshop, population, Target(POSTERIOR, 0.0), cholesky, calibration, 0.1)
    for _ in range(30):
        walk.cycle(np.resize([0.5, 1.5], SIZE))
    assert_still_exact(population, walk.population)


def test_delayed_acceptance_on_the_bridge_from_the_surrogate(resources):
    """Here the target holds the raw surrogate while the screen holds a calibrated one too."""
    run, population = at_the_posterior("good", resources)
    target = Target(Powers(0.0, 0.3, 0.5), 0.0)
    cholesky = np.diag(population.position.std(axis=0))
    ends = []
    for calibration in (None, Calibration(np.full(3, 0.3))):
        walk = RandomWalk(run.workshop, population, target, cholesky, calibration, 0.1)
        for _ in range(80):
            walk.cycle(np.ones(SIZE))
        ends.append(np.asarray(walk.population.position))
    assert_within_error(
        (ends[0].mean(axis=0) - ends[1].mean(axis=0)) / ends[0].std(axis=0), SIZE / 2
    )


def raw_guide(run, population):
    """The surrogate as it is, with a mixture fitted off centre: calibration would hide a fault."""
    builder = run.mutator.builder
    builder.refit_mixture(Cloud.of(1.2 * population.position[:1000] + 0.4))
    guide = builder.exact_guide(Target(POSTERIOR, 0.0))
    guide = guide._replace(emulator=guide.emulator._replace(component_weights=np.ones(3)))
    scored = run.mutator.runner.score(guide, population.position)
    excess = scored.log_guide - scored.log_mixture
    return guide._replace(
        envelope=Envelope(*np.quantile(excess[np.isfinite(excess)], [0.2, 0.5, 0.9]).tolist())
    )


def confirm(run, guide, population, ends, passed, credit):
    ends = ends._replace(log_likelihood=run.workshop.ledger.log_likelihood(ends.position))
    log_uniform = -run.workshop.generator.standard_exponential(SIZE)
    moved, *_ = metropolis.second_stage(population, ends, guide.target, passed, credit, log_uniform)
    return to_host(moved)


@pytest.mark.parametrize("name", SURROGATES)
@pytest.mark.parametrize("kind", ["long", "clipped", "gradient", "host"])
def test_subchains(name, kind, resources):
    run, start = at_the_posterior(name, resources, gradient_steps=kind == "gradient")
    guide, runner, population = raw_guide(run, start), run.mutator.runner, start
    runner.on_host = kind == "host"
    length, jumps, bound = (1, 0.0, 1.0) if kind == "clipped" else (3, 0.25, np.inf)
    itinerary = Itinerary(*(np.full(SIZE, value) for value in (length, jumps, bound)))
    for _ in range(12 if kind == "clipped" else 6):
        chain = runner.run(guide, runner.start(guide, population.position), itinerary, 1.5)
        passed = chain.jumps + chain.local_moves > 0
        population = confirm(run, guide, population, chain.point.particles, passed, chain.credit)
    assert_still_exact(start, population)


@pytest.mark.parametrize("name", SURROGATES)
def test_multiple_tries(name, resources):
    run, start = at_the_posterior(name, resources)
    guide, runner, population = raw_guide(run, start), run.mutator.runner, start
    for _ in range(5):
        tries = draw_tries(runner, guide, SIZE, 3)
        credit = tries.credit(runner.score(guide, population.position))
        passed = np.ones(SIZE, bool)
        population = confirm(run, guide, population, tries.pick.particles, passed, credit)
    assert_still_exact(start, population)
