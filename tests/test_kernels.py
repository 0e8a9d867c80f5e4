"""Every kernel, started at exact draws of a skewed target, leaves them exact."""

from contextlib import ExitStack
from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto.explore.distance import Travel
from smcdar_jax.auto.explore.effort import MEASURE, PROPOSE
from smcdar_jax.auto.explore.explorer import Draws, Explorer, ExplorerState
from smcdar_jax.auto.explore.proposal import UNBOUNDED, Envelope, Proposal
from smcdar_jax.auto.move.steps import Tuning, step
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import importance
from smcdar_jax.core.mixture import Mixture
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.packing import Packed
from smcdar_jax.core.particles import POSTERIOR, Powers, Target
from smcdar_jax.core.weights import normalised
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


@pytest.fixture
def resources():
    with ExitStack() as stack:
        yield stack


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


def raw_proposal(run, population, shift=0.4, power=1.0):
    """The surrogate as it is, with a mixture fitted off centre: calibration would hide a fault."""
    runner = run.route.runner
    mixture = fit_mixture(Cloud.of(1.2 * population.position[:1000] + shift), run.context.generator)
    emulator = runner.blank_emulator()
    emulator.num_regions[...] = 1
    emulator.regions.component_weights[0] = power
    emulator.regions.ceiling[0] = emulator.regions.correction_ceiling[0] = np.inf
    proposal = Proposal(POSTERIOR, mixture, emulator)
    excess = runner.score(proposal, population.position).excess
    bounds = np.quantile(excess[np.isfinite(excess)], [0.2, 0.5, 0.9])
    return Explorer(runner, SIZE, ExplorerState()), proposal._replace(envelope=Envelope(*bounds))


@pytest.mark.parametrize("name", SURROGATES)
@pytest.mark.parametrize("kind", ["fresh", "subchain", "gradient", "host", "difference"])
def test_real_moves(name, kind, resources):
    settings = {
        "gradient_steps": kind == "gradient",
        "subchain_length": 8 if kind == "fresh" else 3,
    }
    run, start = at_the_posterior(name, resources, **settings)
    explorer, proposal = raw_proposal(run, start, power=0.3 if kind == "fresh" else 1.0)
    population = start
    draws = Draws(explorer, proposal, explorer.explore(proposal, PROPOSE), PROPOSE)
    explorer.runner.is_on_host = lambda _: kind == "host"
    shares = np.eye(3)[{"fresh": 0, "difference": 2}.get(kind, 1)]
    travel = Travel(start.position, proposal.mixture)
    for _ in range(4 if kind == "fresh" else 10):
        population, _ = step(draws, Tuning(shares), population, travel)
    assert_still_exact(start, population)


@pytest.mark.parametrize("gradients", [False, True])
def test_chains_in_box_coordinates_keep_a_bounded_target_exact(gradients, resources):
    """Its mass lies on both sides of where the coordinates turn from linear to logarithmic."""
    shapes = np.array([0.7, 3.0]), np.array([12.0, 0.6])
    model = smc.Model({"x": dist.Beta(*shapes)}, lambda _: 0.0)
    method = smc.Method(gradient_steps=gradients)
    runner = resources.enter_context(open_run(model, Request(method, SIZE, 1), print)).route.runner
    start = special.logit(np.random.default_rng(0).beta(*shapes, (SIZE, 2)))
    emulator = runner.blank_emulator()
    emulator.num_regions[...] = 1
    proposal = Proposal(POSTERIOR, runner.fit_mixture(Cloud.of(1.2 * start[:1000] + 0.4)), emulator)
    ends = runner.run(
        proposal, runner.score(proposal, start), np.full(SIZE, 30), 0.2, 1.0
    ).point.position
    assert (ends != start).any(axis=1).mean() > 0.9
    ranks = stats.beta.cdf(special.expit(ends), *shapes)
    errors = [np.mean(ranks < q, axis=0) - q for q in (0.02, 0.5, 0.98)] / np.c_[[0.14, 0.5, 0.14]]
    assert_within_error(errors.ravel(), SIZE)


@pytest.mark.parametrize("shift", [0.4, 3.0], ids=["in one step", "by annealing"])
@pytest.mark.parametrize("block_size", [256, SIZE], ids=["in blocks", "all at once"])
def test_weighted_explorers_give_the_posterior_and_the_evidence(shift, block_size, resources):
    run, start = at_the_posterior("good", resources, subchain_length=5)
    run.route.runner.block_size = block_size
    explorer, proposal = raw_proposal(
        run, start, shift, power=0.3
    )  # wide, so that no weight is wild
    proposal = proposal._replace(envelope=UNBOUNDED)
    points, log_mass = explorer.explore(proposal, MEASURE)
    log_weights = (
        points.log_prior + run.context.ledger.log_likelihood(points.position) - points.log_proposal
    )
    evidence, weights = log_mass.times(importance(log_weights)), normalised(log_weights)
    assert_within_error((evidence.value - SKEWED.log_evidence) / evidence.standard_error, 1)
    draws = np.exp(run.context.generator.choice(points.position, 10 * SIZE, p=weights))
    assert_within_error(SKEWED.errors(draws), 1 / (weights @ weights + 0.1 / SIZE + 1 / 200_000))
