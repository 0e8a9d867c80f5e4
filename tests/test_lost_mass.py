"""Bent tails, narrow modes and faulty surrogates: what "auto" finds, and what it owns up to."""

import re
import warnings
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.errors import SamplingError
from smcdar_jax.modelling.priors.relabellings import relabellings
from smcdar_jax.run.checkpoints.file import CheckpointFile
from tests.monte_carlo import assert_within_error
from tests.test_auto import PROMISED_ESS, assert_right

NORMAL = targets.gaussian(2)


def assert_share(events, truth, ess):
    assert_within_error((np.mean(events) - truth) / np.sqrt(truth * (1 - truth)), ess)


@pytest.mark.long
def test_a_bent_tail_keeps_its_far_end():
    target = targets.bent_tail()
    model = target.model()
    far = np.quantile(target.draw(np.random.default_rng(0), 10**6)[:, 0], 0.99)
    results = [smc.sample(model, 4000, seed, progress=False) for seed in range(2)]
    assert_share([result.samples["a"] > far for result in results], 0.01, 4 * PROMISED_ESS)
    for result in results:
        assert_within_error((result.log_evidence - target.log_evidence) / result.log_evidence_se, 1)


@pytest.mark.long
def test_a_wide_search_finds_a_narrow_mode_and_says_how_wide_it_was():
    target = targets.narrow_mode()
    result = smc.sample(target.model(), method=smc.Method(search_draws=6000), progress=False)
    assert_right(target, result)
    assert (1 - result.search_share) ** 6000 == pytest.approx(0.1)
    assert "basin is 0.038% of it" in " ".join(result.summary().split())


@pytest.mark.long
def test_every_labelling_gets_its_share():
    target = targets.label_switching()
    result = smc.sample(target.model(), progress=False)
    assert_right(target, result)
    counts = np.unique(result.samples["x"].argsort(axis=1), axis=0, return_counts=True)[1]
    assert len(counts) == 24
    assert_within_error((counts / 2000 - 1 / 24) / np.sqrt(23 / 24**2), PROMISED_ESS)


@pytest.mark.long
def test_a_labelling_that_nothing_leads_to_is_found():
    target = targets.two_signals()
    assert_right(target, smc.sample(target.model(), progress=False))


def two_specks(slope):
    """Interchangeable angles in a plain. A slope with no mass to speak of may lead to one speck."""
    centres = np.array([[0.8, 5.5], [5.5, 0.8]])

    def log_likelihood(params):
        gaps = (jnp.cos(params["phase"][None] - centres) - 1).sum(axis=1)
        return jnp.maximum(jnp.logaddexp(1e5 * gaps.max(), slope(gaps[0])), -60)

    prior = {"phase": dist.Uniform(0, 2 * np.pi).expand([2])}
    return smc.Model(prior, log_likelihood, periodic=["phase"])


def assert_has_both_specks(result):
    assert_share(result.samples["phase"][:, 0] < np.pi, 0.5, result.num_particles / 2)
    exact = np.log(2 * special.i0e(1e5) ** 2)
    assert_within_error((result.log_evidence - exact) / result.log_evidence_se, 1)


def test_swapped_angles_are_found_across_their_seams():
    # The slope steepens all the way up to its speck.
    model = two_specks(lambda gap: -30 - 3 * jnp.log1p(-1e3 * gap))
    assert_has_both_specks(smc.sample(model, 300, progress=False))


@pytest.mark.long
def test_an_optimum_that_stands_on_a_broad_hill_gets_its_mass():
    model = two_specks(lambda gap: 10 * gap - 30)
    for seed in range(8):
        assert_has_both_specks(smc.sample(model, 300, seed, progress=False))


def test_the_space_knows_which_coordinates_are_logarithms():
    prior = {"a": dist.Normal(), "b": dist.Gamma(2).expand([2]), "c": dist.Beta(2, 2)}
    prior["d"] = dist.TruncatedNormal(high=1.0)
    assert smc.Model(prior, lambda _: 0.0).space.logged.tolist() == [1, 2, 4]


def test_labels_are_swapped_in_names_and_in_vectors():
    shapes = {"c": (), "p1": (), "k1": (2,), "p2": (), "k2": (2,), "mean": (2,), "sd": (2,)}
    assert [order.tolist() for order in relabellings(shapes)] == [
        [0, 4, 5, 6, 1, 2, 3, 7, 8, 9, 10],
        [0, 1, 2, 3, 4, 5, 6, 8, 7, 10, 9],
    ]


@pytest.mark.long
def test_the_part_of_an_angle_beyond_the_end_of_its_range_is_found():
    # The run starts where the rest is, and so only a look at the other end can find it.
    prior, sd, centre = dist.Uniform(0.0, 4 * np.pi), 0.02, 0.025
    model = smc.Model({"x": prior}, lambda p: (jnp.cos(p["x"] / 2 - centre) - 1) / sd**2)
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        near = smc.sample(
            smc.Model({"x": dist.Uniform(0.0, 1.0)}, model.log_likelihood),
            200,
            method="mh",
            progress=False,
        )
    with pytest.warns(smc.SmcWarning, match=r"both ends.*periodic=\['x'\]"):
        result = smc.sample(model, initial=near, progress=False)
    assert_share(result.samples["x"] > np.pi, stats.norm.cdf(-centre / sd), PROMISED_ESS)
    assert_within_error(
        (result.log_evidence - np.log(special.i0e(sd**-2))) / result.log_evidence_se, 1
    )


@pytest.mark.filterwarnings("ignore:The surrogate did not help")
@pytest.mark.long
def test_a_tail_that_the_surrogate_cuts_off_is_recovered():
    edge = np.quantile(NORMAL.draw(np.random.default_rng(0), 10**5)[:, 0], 0.97)
    cut = NORMAL.with_surrogate(lambda x: NORMAL.function(x) - 1e5 * jnp.maximum(x[0] - edge, 0))
    result = smc.sample(cut.model(), method=smc.Method(screen_bound=1e-6), progress=False)
    assert_share(result.samples["x"][:, 0] > edge, 0.03, PROMISED_ESS)
    assert_within_error((result.log_evidence - NORMAL.log_evidence) / result.log_evidence_se, 1)


@pytest.mark.long
def test_real_particles_can_move_from_the_prior():
    target = targets.banana()
    method = smc.Method(surrogate_temperature=0, working_particles=200)
    result = smc.sample(target.model(), method=method, progress=False)
    assert [stage.num_particles for stage in result.stages[-2:]] == [200, 2000]
    assert all(stage.temperature > 0 for stage in result.stages)
    assert_right(target, result)


@pytest.mark.filterwarnings("ignore:The surrogate did not help")
@pytest.mark.long
def test_particles_are_not_misled_by_a_false_peak_of_the_surrogate():
    misled = NORMAL.with_surrogate(
        lambda x: jnp.logaddexp(NORMAL.function(x), NORMAL.function(x - 0.5) + 20)
    )
    method = smc.Method(surrogate_temperature=0)
    result = smc.sample(misled.model(), 1000, method=method, progress=False)
    assert result.log_evidence_se < 1000**-0.5
    assert_right(NORMAL, result, 500)


@cache
def rough_model():
    return smc.Model(
        {"x": dist.Normal(0, 1).expand([2])},
        lambda params: 100 * jnp.tan(1e12 * params["x"].prod()),
    )


@pytest.mark.filterwarnings("ignore:Particles did not move")  # it may say that first
@pytest.mark.long
def test_a_stuck_run_stops_early_and_saves_its_evaluations():
    with pytest.raises(SamplingError, match="stuck at temperature") as caught:
        smc.sample(rough_model(), 100, method=smc.Method(working_particles=50), progress=False)
    path = Path(re.search(r"saved in (\S+),", str(caught.value))[1])
    snapshot = CheckpointFile(path).read()
    assert 1000 < len(snapshot.arrays["account.history.values"]) < 20_000


def test_particles_that_hardly_move_are_reported_before_the_run_goes_on(tmp_path):
    method, path = smc.Method(working_particles=50, max_cycles=2), tmp_path / "run.checkpoint"
    with pytest.raises(smc.SmcWarning, match="Particles did not move"):
        smc.sample(rough_model(), 100, method=method, progress=False, checkpoint=path)
    assert "result" not in CheckpointFile(path).read().meta
