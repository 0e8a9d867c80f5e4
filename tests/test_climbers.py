"""The parts of Find, each alone: steps, climbers, and the verdict on a list of optima."""

from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcdar_jax as smc
from smcdar_jax.auto import doubts
from smcdar_jax.auto.find.finder import FindState
from smcdar_jax.auto.find.linear_outputs import LinearOutputs
from smcdar_jax.auto.find.optima import Optimum
from smcdar_jax.auto.find.surface import Soundings
from smcdar_jax.auto.find.trust_region import Bend, ascend, best_in_ball
from smcdar_jax.core.covariance import whitener
from smcdar_jax.run.assembly import open_run
from smcdar_jax.run.request import Request

pytestmark = pytest.mark.usefixtures("module_x64")
TOP = np.array([1.0, -2.0, 0.5])
FACTOR = np.array([[1e-3, 0, 0], [0.2, 0.1, 0], [0, 0.1, 0.3]])
WIDE = {"x": dist.Normal(0.0, 100.0).expand([3])}


@contextmanager
def finder_of(model):
    with open_run(model, Request(smc.Method(), 100, 0), print) as run:
        draws = np.asarray(run.route.begin().population.position)
        run.context.ledger.log_likelihood(draws[:20])
        yield run.route.phases_at(run.place).finder, draws


@given(st.integers(0, 2**32), st.integers(1, 5), st.floats(-6, 12))
def test_no_point_of_the_ball_beats_its_step(seed, dimension, exponent):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(dimension, dimension)) * 10 ** generator.uniform(-2, 2, dimension)
    bend = Bend(10**exponent * generator.normal(size=dimension), root @ root.T)
    others = generator.normal(size=(2000, dimension))
    others *= generator.random((2000, 1)) / np.linalg.norm(others, axis=1, keepdims=True)
    steps = np.vstack([best_in_ball(bend, np.zeros(dimension)), others])
    gains = steps @ bend.gradient - ((steps @ bend.curvature) * steps).sum(axis=1) / 2
    assert np.linalg.norm(steps[0]) < 1 + 1e-9
    assert gains[0] > 0.97 * gains.max()


def test_an_ascent_holds_what_has_no_radius_and_avoids_what_is_impossible():
    def hill(points):
        return np.where(points[:, 1] > 1.5, -np.inf, -((points - [3, 1, 2]) ** 4).sum(axis=1))

    point, height, _ = ascend(hill, np.zeros(3), np.array([0, 9.0, 9.0]), np.full(3, 1e-3), 30)
    np.testing.assert_allclose(point, [0, 1, 2], atol=0.2)
    assert height == hill(point[None])[0]


@pytest.mark.parametrize("form", ["scalar", "forward"])
def test_climbers_reach_a_badly_scaled_peak_together_and_measure_it(form):
    def residuals(params):
        return (params["x"] - TOP) @ whitener(FACTOR)

    def misfit(_, output):
        return -0.5 * jnp.sum(output**2)

    model = smc.Model.from_forward(WIDE, residuals, misfit)
    model = model if form == "forward" else smc.Model(WIDE, lambda p: misfit(p, residuals(p)))
    with finder_of(model) as (finder, draws):
        finder.climb(iter(draws[:6]), 6, np.inf)
        account = finder.ledger.account
    (optimum,) = finder.state.optima
    assert optimum.num_climbs == 6
    assert optimum.log_likelihood > -0.1
    np.testing.assert_allclose(optimum.cholesky(finder.surface.scale), FACTOR, atol=2e-4)
    assert account.num_full > 10 * account.num_rounds


def test_a_noise_level_is_found_with_no_runs_and_a_failed_run_spoils_nothing():
    times, calls = np.linspace(0, 1, 12), []
    observed = 2 + 3 * times + 0.01 * (-1) ** np.arange(12)

    def line(params):
        calls.append((params["a"], params["b"]))
        return params["a"] + params["b"] * times + (np.nan if len(calls) % 7 == 2 else 0)

    def misfit(params, output):
        return dist.Normal(output, 10 ** params["noise"]).log_prob(observed).sum()

    prior = {name: dist.Uniform(-9.0, 9.0) for name in ("a", "b", "noise")}
    model = smc.Model.from_forward(prior, smc.BlackBox(line), misfit, ["a", "b"])
    with finder_of(model) as (finder, draws):
        finder.climb(iter(draws[100:103]), 3, np.inf)
    fit, squares, *_ = np.polyfit(times, observed, 1, full=True)
    best = -6 * (1 + np.log(2 * np.pi * squares[0] / 12))
    assert finder.state.optima[0].log_likelihood == pytest.approx(best, abs=0.1)
    assert len(set(calls)) == len(calls) < 200
    assert np.abs(np.array(calls) - fit[::-1]).sum(axis=1).min() < 0.005


@pytest.mark.parametrize("factor", [1.0, 0.0, np.nan])
def test_a_climber_is_told_the_outputs_that_its_own_batch_pushed_out(monkeypatch, factor):
    monkeypatch.setattr("smcdar_jax.evaluation.forward_ledger._SLICE_NUMBERS", 1)
    monkeypatch.setattr("smcdar_jax.evaluation.forward_ledger._LEAST_SLICE", 20)
    matrix = factor * np.random.default_rng(0).normal(size=(3, 3000))
    model = smc.Model.from_forward(WIDE, lambda p: p["x"] @ matrix, lambda _, y: -y @ y / 2)
    with finder_of(model) as (finder, draws):
        position, before = draws[[0, 20, 21]], finder.ledger.num_full  # 0 is the oldest run
        finder.ledger.likelihood_evaluator.cost = lambda count: count  # with no padding
        outputs = finder.ledger.probe(position, np.ones(3, bool))[1]
        assert finder.ledger.num_full == before + 2
    np.testing.assert_allclose(outputs, position @ matrix, atol=1e-6)


def test_a_climber_gets_off_a_plateau_that_has_no_slope():
    def rates(params):
        return 10.0 ** jnp.maximum(params["x"], -1.0)

    prior = {"x": dist.Uniform(-12.0, 2.0).expand([2])}
    model = smc.Model.from_forward(prior, rates, lambda _, y: -50 * jnp.sum(jnp.log10(y / 3) ** 2))
    with finder_of(model) as (finder, _):
        finder.climb(iter(np.array([[-1.0, -2.0]])), 1, np.inf)
    assert finder.state.optima[0].log_likelihood > -0.5


def test_climbs_keep_within_their_allowance():
    model = smc.Model(WIDE, lambda p: -jnp.sum(jnp.abs(p["x"]) ** 1.2))
    with finder_of(model) as (finder, draws):
        before = finder.ledger.num_full
        finder.ledger.likelihood_evaluator.cost = lambda count: count  # with no padding
        finder.plan.total = before + 60
        finder.climb(iter(draws), 4, 60)
        assert 40 < finder.ledger.num_full - before <= 60
    assert finder.state.optima


def test_one_more_run_corrects_the_slopes_along_its_step_alone():
    matrix, points = np.array([[2.0, -1.0], [0.5, 3.0]]), np.array([[0, 0], [0.1, 0], [0, 0.1]])

    def soundings(points, outputs):
        return Soundings(points, np.zeros(len(points)), np.zeros(len(points)), outputs)

    linear = LinearOutputs.through(soundings(points, points @ matrix - 1), np.arange(2), None)
    along, across, seen = np.array([[1.0, 1.0]]), np.array([[1.0, -1.0]]), np.array([[7.0, 4.0]])
    corrected = linear.corrected(soundings(along, seen))
    np.testing.assert_allclose(corrected.at(along), seen)
    np.testing.assert_allclose(corrected.at(across), across @ matrix - 1)


def found(*levels):
    """From pairs of a height and its climbs. The search's best draw is at -100."""
    optima = [Optimum(np.zeros(2), height, height, np.eye(2), count) for height, count in levels]
    return FindState(ground=-100.0, optima=optima, has_surveyed=True)


@pytest.mark.parametrize(
    ("levels", "is_settled"),
    [
        ([(0, 6)], True),
        ([(0, 2)], False),
        ([(0, 3), (-80, 1), (-90, 1), (-95, 3)], True),  # poor optima are no rivals
        ([(0, 3), (-8, 1), (-9, 1), (-15, 3)], False),
        ([(0, 1), (-0.01, 1), (-0.02, 1), (-0.5, 1), (-1, 1)], True),  # along one ridge
        ([(0, 1), (-80, 7)], False),
        ([(0, 1), (-80, 30)], True),
    ],
)
def test_when_a_search_has_settled(levels, is_settled):
    assert found(*levels).is_settled == is_settled


def test_a_best_optimum_that_was_reached_once_warns_unless_tempering_did_better():
    (warning,) = doubts.about_search(found((0, 1), (-80, 30)), 0.5)
    assert "reached only once, in 31 climbs" in warning
    assert not list(doubts.about_search(found((0, 1), (-80, 30)), 10.0))
    assert not list(doubts.about_search(found((0, 2), (-80, 30)), 0.5))
