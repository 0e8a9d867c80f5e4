"""Bent tails, narrow modes and faulty emulators: what "auto" finds, and what it owns up to."""

import re
import warnings
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import smcdar_jax as smc
from benchmarks import targets
from smcdar_jax.auto import doubts
from smcdar_jax.auto.confirm import look, probes
from smcdar_jax.auto.confirm.sample import Sample
from smcdar_jax.auto.explore.effort import MEASURE
from smcdar_jax.auto.explore.explorer import Draws
from smcdar_jax.auto.explore.proposal import Envelope, Scored
from smcdar_jax.auto.learn import value_fits
from smcdar_jax.auto.learn.learner import Learner
from smcdar_jax.auto.learn.weights import Weights
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.errors import SamplingError
from smcdar_jax.modelling.priors.relabellings import relabellings
from smcdar_jax.run.checkpoints.file import CheckpointFile
from tests.monte_carlo import assert_within_error
from tests.test_auto import PROMISED_ESS, assert_right

NORMAL = targets.gaussian(2)
normal_model = cache(NORMAL.model)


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


def test_swapped_angles_are_probed_across_their_seams(monkeypatch):
    relabel, found = look.relabel, []
    monkeypatch.setattr(look, "relabel", lambda *a: found.append(relabel(*a)) or found[-1])
    model = smc.Model(
        {"phase": dist.Uniform(0, 2 * np.pi).expand([2])},
        lambda params: 50 * jnp.cos(params["phase"] - jnp.array([0.8, 5.5])).sum(),
        periodic=["phase"],
    )
    smc.sample(model, 100, progress=False)
    assert len(found[0].rows)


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
        rows, steps, shares = look.relabel(scored(sample), scored(sample[:, order]))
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


@pytest.mark.parametrize("lasting", [False, True], ids=["once", "always"])
@pytest.mark.long
def test_a_truncated_emulator_is_caught_and_its_tail_recovered(lasting, monkeypatch):
    edge = np.quantile(NORMAL.draw(np.random.default_rng(0), 10**5)[:, 0], 0.97)
    fit, looked, found = value_fits.fit_emulator, look.look, []

    def truncated(*arguments):
        fitted = fit(*arguments)
        regions = fitted.emulator.regions
        if lasting or not found:  # the first whitened coordinate is x₀
            regions.wall.constant[0] = 1e5 * (edge - regions.frame.centre[0, 0])
            regions.wall.slopes[0] = [-1e5 / regions.frame.whitener[0, 0, 0], 0]
        return fitted

    monkeypatch.setattr(value_fits, "fit_emulator", truncated)
    monkeypatch.setattr(look, "look", lambda *a: found.append(looked(*a)) or found[-1])
    # With next to no floor under the proposal, its own draws cannot show what it lacks.
    result = smc.sample(normal_model(), method=smc.Method(screen_bound=1e-6), progress=False)
    assert found[0].lost > look.MAX_LOST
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


@pytest.mark.long
def test_the_evidence_of_particles_is_not_taken_from_a_false_peak(monkeypatch):
    refit, planted = Learner.refit, []

    def astray(learner, powers, effort, particles=None):
        found = refit(learner, powers, effort, particles)
        if effort != MEASURE or planted:
            return found
        planted.append(
            mixture := found.proposal.mixture._replace(means=found.proposal.mixture.means + 9)
        )
        proposal = found.proposal._replace(mixture=mixture, envelope=Envelope(20.0, 20.0, 20.0))
        draws = Draws(
            learner.explorer, proposal, learner.explorer.explore(proposal, effort), effort
        )
        return found._replace(proposal=proposal, draws=draws)

    monkeypatch.setattr(Learner, "refit", astray)
    method = smc.Method(surrogate_temperature=0)
    result = smc.sample(normal_model(), 1000, method=method, progress=False)
    assert planted
    assert result.log_evidence_se < 1000**-0.5
    assert_within_error((result.log_evidence - NORMAL.log_evidence) / result.log_evidence_se, 1)


BRIDGED = Estimate(-10.0, 0.01)


def ending(path, path_is_whole=True):
    return doubts.ending_of_particles(BRIDGED, Estimate(path, 0.2), path_is_whole, True, 0.0)


@pytest.mark.parametrize("gap", [-2.0, 2.0])
def test_estimates_that_disagree_either_way_widen_the_bar_and_warn(gap):
    evidence, allowance, (warning,) = ending(-10.0 + gap)[:3]
    assert evidence.value == -10.0
    assert evidence.standard_error > allowance == 1
    assert ("above" if gap > 0 else "below") in warning
    assert ending(-10.0 + gap / 10)[:3] == (BRIDGED, 0, [])


def test_a_path_that_missed_nearly_all_the_mass_warns_of_other_modes():
    assert ending(-12.0, path_is_whole=False)[:3] == (BRIDGED, 0, [])
    evidence, _, (warning,) = ending(-35.0, path_is_whole=False)[:3]
    assert evidence == BRIDGED
    assert "found late: it raised the log evidence by 25" in warning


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
    path = Path(re.search(r"saved in (.*)\.$", str(caught.value))[1])
    snapshot = CheckpointFile(path).read()
    assert 1000 < len(snapshot.arrays["account.history.values"]) < 20_000


def test_particles_that_hardly_move_are_reported_before_the_run_goes_on(tmp_path):
    method, path = smc.Method(working_particles=50, max_cycles=2), tmp_path / "run.checkpoint"
    with pytest.raises(smc.SmcWarning, match="Particles did not move"):
        smc.sample(rough_model(), 100, method=method, progress=False, checkpoint=path)
    assert "result" not in CheckpointFile(path).read().meta


def test_after_heavy_weights_the_kept_draws_are_not_those_that_were_judged(monkeypatch):
    judged, kept, resampled = [], [], Sample.resampled

    def is_heavy(weights):
        judged.append(weights.logs)
        return weights.logs is judged[0]

    monkeypatch.setattr(Weights, "is_heavy", property(is_heavy))
    monkeypatch.setattr(Sample, "resampled", lambda s: kept.append(s) or resampled(s))
    result = smc.sample(normal_model(), progress=False)
    assert not any(logs is kept[0].log_weights for logs in judged)
    assert result.log_evidence_allowance >= 0.02 > result.log_evidence_mc_error
    assert_right(NORMAL, result)
