import numpy as np
import pytest
from scipy import stats

from smcdar_jax import Method
from smcdar_jax.core.covariance import Cloud
from smcdar_jax.kernels import metropolis
from smcdar_jax.paper import tuning
from smcdar_jax.paper.modes import covariance_about_modes


def test_the_threshold_is_the_papers():
    assert tuning.chi_squared_quantile(5, 0.2) == pytest.approx(2.34, abs=0.005)


@pytest.mark.parametrize("probability", [0.2, 0.5, 0.9])
def test_rules_agree_with_the_gamma_distribution(probability):
    generator = np.random.default_rng(0)
    jumps = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 0.5, scale=0.6)
    cycles = np.arange(1, 100)

    def needed(level):
        return cycles[stats.gamma.sf(4.0, 0.5 * cycles, scale=0.6) >= level][0]

    assert np.ceil(tuning.gamma_cycles(jumps, 4.0, probability)) == needed(probability)
    noise = 4 * np.sqrt(probability * (1 - probability) / 500)
    bootstrap = tuning.bootstrap_cycles(jumps, 4.0, probability, generator, 100)
    assert needed(probability - noise) <= bootstrap <= needed(probability + noise)
    typical = stats.gamma.isf(probability, 0.5, scale=0.6)
    assert tuning.median_cycles(jumps, 4.0, probability) == pytest.approx(4 / typical, rel=0.01)


def test_one_move_cycles():
    assert tuning.one_move_cycles(0.5, 0.875) == pytest.approx(3)
    assert tuning.one_move_cycles(0.0, 0.5) == np.inf


def pilot(jumps, passed):
    groups = np.repeat(np.arange(len(jumps)), 10)
    return tuning.Pilot(groups, *(np.array(values)[groups] for values in (jumps, passed, passed)))


def test_a_cheap_screen_favours_bold_steps():
    method = Method.preset("da", step_sizes=(1.0, 3.0))
    trial = pilot(jumps=[0.5, 0.1], passed=[0.4, 0.02])
    generator = np.random.default_rng(0)
    assert tuning.choose_step(trial, method, 2.0, 1e-3, generator) == (3.0, 20)
    assert tuning.choose_step(trial, method, 2.0, 0.5, generator) == (1.0, 4)


@pytest.mark.parametrize("rule", ["median", "gamma", "bootstrap"])
def test_a_pilot_that_never_moves_takes_the_smallest_step(rule):
    method = Method.preset("mh", step_sizes=(2.0, 0.5), tuning_rule=rule)
    trial = pilot(jumps=[0.0, 0.0], passed=[1.0, 1.0])
    assert tuning.choose_step(trial, method, 2.0, 0.0, np.random.default_rng(0)) == (0.5, 100)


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
    cholesky, found = covariance_about_modes(Cloud.of(points), points, 8, None)
    assert found == count
    np.testing.assert_allclose(np.linalg.norm(cholesky, axis=1), scales, rtol=5 / np.sqrt(2000))
