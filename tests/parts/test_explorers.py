"""The explorers' chains, and real moves that come from them, leave exact draws exact."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcdar_jax as smc
from smcdar_jax.auto.explore.effort import MEASURE, PROPOSE
from smcdar_jax.auto.explore.explorer import Draws, Explorer, ExplorerState
from smcdar_jax.auto.explore.proposal import UNBOUNDED, Envelope, Proposal
from smcdar_jax.auto.explore.subchain import Shares
from smcdar_jax.auto.move.steps import Tuning, step
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import importance
from smcdar_jax.core.mixture_fit import fit_mixture
from smcdar_jax.core.particles import POSTERIOR
from smcdar_jax.core.weights import normalised
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request
from tests.monte_carlo import assert_within_error
from tests.test_kernels import SIZE, SKEWED, SURROGATES, assert_still_exact, at_the_posterior

pytestmark = pytest.mark.usefixtures("module_x64")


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


def burnt_in(explorer, proposal, population):
    points = explorer.runner.score(proposal, np.asarray(population.position)[: explorer.num_chains])
    return explorer.walk(proposal, points, np.full(explorer.num_chains, 60), True).point.position


@pytest.mark.parametrize("name", SURROGATES)
@pytest.mark.parametrize("kind", ["fresh", "subchain", "gradient", "host", "difference"])
def test_real_moves(name, kind, resources):
    settings = {
        "gradient_steps": kind == "gradient",
        "subchain_length": 8 if kind == "fresh" else 3,
    }
    run, start = at_the_posterior(name, resources, **settings)
    explorer, proposal = raw_proposal(run, start, power=0.3 if kind == "fresh" else 1.0)
    population, chains = start, burnt_in(explorer, proposal, start)
    draws = Draws(explorer, proposal, explorer.explore(proposal, PROPOSE, chains), PROPOSE)
    explorer.runner.is_on_host = lambda _: kind == "host"
    shares = np.eye(3)[{"fresh": 0, "difference": 2}.get(kind, 1)]
    for _ in range(4 if kind == "fresh" else 10):
        population, _ = step(draws, Tuning(shares), population, True)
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
        proposal, runner.score(proposal, start), np.full(SIZE, 30), Shares(0.2, 0.0), 1.0
    ).point.position
    assert (ends != start).any(axis=1).mean() > 0.9
    ranks = stats.beta.cdf(special.expit(ends), *shapes)
    errors = [np.mean(ranks < q, axis=0) - q for q in (0.02, 0.5, 0.98)] / np.c_[[0.14, 0.5, 0.14]]
    assert_within_error(errors.ravel(), SIZE)


@pytest.mark.parametrize("shift", [0.4, 3.0], ids=["by a good mixture", "by chains"])
@pytest.mark.parametrize("block_size", [256, SIZE], ids=["in blocks", "all at once"])
def test_weighted_explorers_give_the_posterior_and_the_evidence(shift, block_size, resources):
    run, start = at_the_posterior("good", resources, subchain_length=5)
    run.route.runner.block_size = block_size
    explorer, proposal = raw_proposal(run, start, shift, power=0.3)  # wide, so no weight is wild
    proposal = proposal._replace(envelope=UNBOUNDED)
    points, log_mass, *_ = explorer.explore(proposal, MEASURE, burnt_in(explorer, proposal, start))
    log_weights = (
        points.log_prior + run.context.ledger.log_likelihood(points.position) - points.log_proposal
    )
    evidence, weights = log_mass.times(importance(log_weights)), normalised(log_weights)
    assert_within_error((evidence.value - SKEWED.log_evidence) / evidence.standard_error, 1)
    draws = np.exp(run.context.generator.choice(points.position, 10 * SIZE, p=weights))
    assert_within_error(SKEWED.errors(draws), 1 / (weights @ weights + 0.1 / SIZE + 1 / 200_000))
