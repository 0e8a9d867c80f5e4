import jax
import numpy as np
import pytest
from scipy import stats

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.keys import key_at
from smcdar_jax.core.mixture import mixture_terms
from smcdar_jax.kernels import metropolis
from smcdar_jax.paper import tuning
from smcdar_jax.paper.modes import proposal_shape
from tests.monte_carlo import FALSE_ALARM

pytestmark = pytest.mark.usefixtures("module_x64")


def test_the_threshold_is_the_papers():
    assert tuning.chi_squared_quantile(5, 0.2) == pytest.approx(2.34, abs=0.005)


@pytest.mark.parametrize("probability", [0.2, 0.5, 0.9])
def test_rules_agree_with_the_gamma_distribution(probability):
    jumps = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 0.5, scale=0.6)[None]
    cycles, goal = np.arange(1, 100), tuning.Goal(4.0, probability, 100, 0.0)

    def needed(level):
        return cycles[stats.gamma.sf(4.0, 0.5 * cycles, scale=0.6) >= level][0]

    assert np.ceil(jax.jit(tuning.gamma_cycles)(jumps, goal)) == needed(probability)
    noise = 4 * np.sqrt(probability * (1 - probability) / 500)
    bootstrap = jax.jit(tuning.bootstrap_cycles)(jumps, goal, 0)
    assert needed(probability - noise) <= bootstrap <= needed(probability + noise)
    typical = stats.gamma.isf(probability, 0.5, scale=0.6)
    assert float(tuning.median_cycles(jumps, goal)[0]) == pytest.approx(4 / typical, rel=0.01)


def test_one_move_cycles():
    found = tuning.one_move_cycles(np.array([[0.5], [0.0]]), tuning.Goal(1.0, 0.875, 100, 0.0))
    np.testing.assert_allclose(found, [3, np.inf])


def chosen(step_sizes, jumps, passed, screen_cost, rule="median"):
    pilot = tuning.Pilot(*(np.outer(values, np.ones(10)) for values in (jumps, passed, passed)))
    goal = tuning.Goal(2.0, 0.5, 100, screen_cost)
    choose = jax.jit(tuning.choose_step, static_argnums=3)
    return tuple(map(float, choose(pilot, np.array(step_sizes), goal, rule, 0)))


def test_a_cheap_screen_favours_bold_steps():
    assert chosen((1.0, 3.0), [0.5, 0.1], [0.4, 0.02], 1e-3) == (3.0, 20)
    assert chosen((1.0, 3.0), [0.5, 0.1], [0.4, 0.02], 0.5) == (1.0, 4)


@pytest.mark.parametrize("rule", ["median", "gamma", "bootstrap"])
def test_a_pilot_that_never_moves_takes_the_smallest_step(rule):
    assert chosen((2.0, 0.5), [0.0, 0.0], [1.0, 1.0], 0.0, rule) == (0.5, 100)


def test_imputed_acceptance_extends_the_line(x64):
    generator = np.random.default_rng(0)
    screen, steps = generator.normal(-2, 2, 200), generator.choice([1.0, 2.0], 200)
    full, passed = 1.5 * screen - 0.3 * steps, screen > -2
    screening = metropolis.Screening(passed, screen, screen)
    imputed = np.asarray(
        metropolis.imputed_acceptance(screening, np.where(passed, full, -np.inf), steps)
    )
    np.testing.assert_allclose(imputed[~passed], np.exp(full[~passed]), rtol=1e-6)
    both_stages = np.minimum(np.exp(screen), 1) * np.minimum(np.exp(full - screen), 1)
    np.testing.assert_allclose(imputed[passed], both_stages[passed])


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("dimension", [2, 10])
def test_covariance_is_taken_about_the_modes(count, dimension):
    generator = np.random.default_rng(0)
    scales = np.logspace(-4, 4, dimension)
    centres = 30 * np.eye(3, dimension)[generator.integers(count, size=1000)]
    points = (centres + generator.normal(size=(1000, dimension))) * scales
    shape = proposal_shape(Cloud.of(points), points, 8, None, generator)
    assert shape.num_pieces == count
    np.testing.assert_allclose(
        np.linalg.norm(shape.cholesky, axis=1), scales, rtol=5 / np.sqrt(2000)
    )


@pytest.mark.parametrize("kind", ["banana", "thin arm"])
def test_a_bent_ridge_is_cut_into_pieces_that_follow_it(kind):
    generator = np.random.default_rng(0)
    points = generator.normal(size=(2000, 5))
    if kind == "banana":
        points[:, 1] = points[:, 0] ** 2 + 0.2 * points[:, 1]
    else:
        points[:150] *= 0.2
        points[:150, :2] += np.outer(generator.uniform(0, 20, 150), [1, -1])
        points = generator.permutation(points)
    shape = proposal_shape(Cloud.of(points), points, 8, None, generator)
    overall = stats.multivariate_normal(points.mean(axis=0), np.cov(points.T)).logpdf(points)
    # Pieces are widened by a quarter, which costs a normal this much log density in 5 dimensions.
    cost = 5 * (np.log(1.25) - (1 - 1.25**-2) / 2)
    assert (mixture_terms(shape.pieces, points)[0] - overall).mean() > 0.8 - cost


def test_steps_come_in_opposite_pairs_with_the_covariance_asked_for():
    cholesky, size = np.array([[2.0, 0.0], [1.0, 0.5]]), 20_001
    steps, lengths, uniforms = metropolis.draw_steps(key_at(3, 1), cholesky, size, 2)
    whitened = np.linalg.solve(cholesky, steps.T)
    np.testing.assert_allclose((whitened**2).sum(axis=0), lengths)
    np.testing.assert_array_equal(steps[:10_000], -steps[10_001:])
    assert stats.kstest(whitened[:, :10_000].ravel(), "norm").pvalue > FALSE_ALARM
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > FALSE_ALARM
