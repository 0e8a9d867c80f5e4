"""Each rung of the emulator, judged on points that it has not seen."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.emulation import gaussian_process
from smcdar_jax.emulation.emulator import Emulator, Inputs, Warp, predict, similarity
from smcdar_jax.emulation.fitting import FitRequest, fit_emulator
from smcdar_jax.emulation.gaussian_process import Examples, fit_process
from smcdar_jax.emulation.ladder import TrainingSet

pytestmark = pytest.mark.usefixtures("module_x64")
DIMENSION, UNSEEN = 4, 200
compiled_predict = jax.jit(predict)


def normal_draws(generator, count):
    return generator.normal(size=(count, DIMENSION))


def bowl(x):
    return -0.5 * (x**2).sum(axis=1) + 0.4 * x[:, 0] * x[:, 1]


def fit(
    function,
    count,
    surrogate=None,
    draw=normal_draws,
    split=lambda x: [x],
    bounded=(),
    previous=None,
):
    """The fit, some unseen points, and the predictions there."""
    generator = np.random.default_rng(0)
    seen, unseen = draw(generator, count), draw(generator, UNSEEN)

    def components(x):
        return np.zeros((len(x), 1)) if surrogate is None else surrogate(x).reshape(len(x), -1)

    values = function(seen)
    drop = np.maximum(values.max() - 12 - values, 0)
    inputs = Inputs(np.array(bounded, int), np.empty(0, int))
    blank = Emulator.blank(inputs, DIMENSION, 2, components(seen).shape[1])
    modes = [Cloud.of(part) for part in split(draw(generator, 2000))]
    training_set = TrainingSet(seen, values, components(seen), drop)
    fitted = fit_emulator(blank, training_set, modes, FitRequest(0.05, previous=previous))
    return fitted, unseen, np.asarray(compiled_predict(fitted.emulator, unseen, components(unseen)))


def typical_error(function, *arguments, **options):
    fitted, unseen, predicted = fit(function, *arguments, **options)
    return fitted.emulator, np.quantile(abs(predicted - function(unseen)), 0.9)


@given(st.floats(-1e6, 1e6), st.floats(0.1, 3))
def test_a_quadratic_needs_no_gaussian_process(offset, size):
    emulator, error = typical_error(lambda x: offset + size * bowl(x), 60)
    assert error < 1e-3
    assert not emulator.num_blocks


def test_a_gaussian_process_finds_the_one_direction_that_bends():
    def wavy(x):
        return bowl(x) + 2 * np.sin(x @ [1.5, -1.5, 1.0, 1.0])

    emulator, error = typical_error(wavy, 300)
    assert error < 0.02
    direction = np.linalg.svd(emulator.regions.projection[0])[0][:, 0]
    assert abs(direction @ [1.5, -1.5, 1.0, 1.0]) > 0.99 * 6.5**0.5


def test_the_gradient_of_its_tuning(monkeypatch):
    losses = []

    def minimise(loss, start, **_):
        losses.append((loss, start))
        return optimize.OptimizeResult(x=start)

    monkeypatch.setattr(gaussian_process.optimize, "minimize", minimise)
    fit(lambda x: bowl(x) + np.sin(2 * x[:, 0]), 80, bounded=[1])
    (loss, start), generator = losses[0], np.random.default_rng(1)
    point = start + 0.3 * generator.normal(size=len(start))
    steps = 1e-4 * np.eye(len(point))
    slopes = [(loss(point + step)[0] - loss(point - step)[0]) / 2e-4 for step in steps]
    np.testing.assert_allclose(loss(point)[1], slopes, atol=1e-4)


def test_a_network_takes_over_from_many_examples_and_can_be_trained_further():
    def creased(x):
        return bowl(x) - 2 * abs(x[:, 0] * x[:, 1] - x[:, 2])

    first, error = typical_error(creased, 4000)
    assert first.has_network
    assert error < 0.3
    assert typical_error(creased, 4000, previous=first)[1] < error


def test_a_bounded_parameter_is_learnt_on_its_own_scale():
    def natural(x):
        return bowl(np.column_stack([6 * special.expit(x[:, 0]) - 3, x[:, 1:]]))

    assert typical_error(natural, 60, bounded=[0])[1] < 1e-3


def test_each_mode_has_its_own_quadratic():
    def draw(generator, count):
        narrow = generator.random((count, 1)) < 0.5
        return np.where(
            narrow, 8 + 0.01 * normal_draws(generator, count), normal_draws(generator, count)
        )

    def two(x):
        return np.maximum(bowl(x), bowl(100 * (x - 8)))

    emulator, error = typical_error(
        two, 120, draw=draw, split=lambda x: [x[x[:, 0] < 7], x[x[:, 0] > 7]]
    )
    assert (emulator.num_regions, emulator.num_blocks) == (2, 0)
    assert error < 1e-3


@pytest.mark.parametrize("beyond", [-np.inf, -1e300])
def test_a_wall_is_learnt(beyond):
    _, unseen, predicted = fit(lambda x: np.where(x[:, 0] > 0.5, beyond, bowl(x)), 400)
    errors = predicted - bowl(unseen)
    assert errors[unseen[:, 0] > 1.2].max() < -3
    assert abs(errors[unseen[:, 0] < 0.5]).max() < 1e-3


def test_a_cliff_is_learnt_on_a_logarithmic_scale():
    def steep(x):
        return bowl(x) - np.exp(6 * x[:, 0])

    fitted, unseen, predicted = fit(steep, 400)
    deep = steep(unseen) < -200
    assert fitted.emulator.regions.warp.width[0] < 100
    np.testing.assert_allclose(predicted[deep], steep(unseen)[deep], rtol=0.5)


@given(st.floats(-1e8, 0))
def test_a_warp_can_be_undone(value):
    warp = Warp(np.array(3.0), np.array(15.0))
    assert warp.expand(warp.compress(np.array([value]))) == pytest.approx(
        value, rel=1e-12, abs=1e-9
    )


def test_a_surrogate_is_corrected_despite_wild_values_and_dropped_if_it_has_holes():
    def ripples(x):
        return bowl(x) + np.sin(20 * x).sum(axis=1)

    def wild(x):
        return np.where(1e6 * x[:, 0] % 1 < 0.03, -1e9, 0.7 * ripples(x) + x[:, 1])

    emulator, error = typical_error(ripples, 200, wild)
    assert emulator.regions.component_weights[0] == pytest.approx(1 / 0.7, rel=1e-2)
    assert error < 0.05
    holed, _ = typical_error(ripples, 200, lambda x: np.where(x[:, 0] > 1, np.nan, ripples(x)))
    assert not holed.uses_surrogate


def test_a_surrogate_that_will_do_is_believed_far_from_the_examples():
    def wells(x):  # most draws are hopeless, and there is a second well at 40
        return np.maximum(30 * bowl(x), bowl(x - 40))

    def truth(x):
        return wells(x) - 0.01 * np.minimum((x**2).sum(axis=1), 9)

    fitted, *_ = fit(truth, 400, wells)
    far = np.full((1, DIMENSION), 40.0)
    assert abs(compiled_predict(fitted.emulator, far, wells(far)[:, None]) - truth(far)) < 0.2


def test_collinear_components_keep_modest_weights():
    def components(x):
        return np.column_stack([bowl(x) / 2 + sign * 1e-5 * x[:, 0] ** 3 for sign in (1, -1)])

    fitted, *_ = fit(lambda x: bowl(x) + 0.01 * x[:, 0] ** 3, 200, components)
    np.testing.assert_allclose(fitted.emulator.regions.component_weights[0], 1, atol=0.5)


def test_an_outlier_stands_out_in_the_scores():
    fitted, *_ = fit(lambda x: bowl(x) + 5.0 * (np.arange(len(x)) == 17), 300)
    assert fitted.scores.argmax() == 17
    assert fitted.scores[17] > 10


def test_a_process_that_is_tuned_no_finer_than_matters_holds_further_beyond_its_examples():
    generator, times = np.random.default_rng(0), np.linspace(0, 3, 12)

    def decay(points):
        return np.exp(points[:, :1] - np.exp(points[:, 1:]) * times)

    points, weights = generator.uniform(-0.3, 0.3, (300, 2)), np.ones(300)
    # A few wild runs, which count for little unless the errors at the rest are taken to be nil.
    points[:20], weights[:20] = generator.uniform(-4, 4, (20, 2)), 1e-4
    beyond = 0.5 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])

    def error(resolution):
        spread, tuning = np.full(2, 0.2), None
        examples = Examples(points, spread, np.diag(1 / spread), points, 2, decay(points), weights)
        for _ in range(3):
            fit = fit_process(examples._replace(resolution=resolution), tuning)
            tuning = fit.tuning
        near = similarity(beyond @ fit.projection, points @ fit.projection)
        found = near @ fit.coefficients + beyond @ fit.trend + fit.constant
        return abs(found - decay(beyond)).max()

    assert error(1e-5) < error(0.0) / 3
