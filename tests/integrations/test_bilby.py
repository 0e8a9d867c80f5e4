"""The plugin, through bilby's own entry point."""

import logging
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

from smcdar_jax.errors import SamplingError, SmcWarning
from tests.integrations import bilby_runs
from tests.integrations.bilby_runs import Near
from tests.integrations.test_bilby_priors import two_joint_priors_and_a_child
from tests.monte_carlo import assert_within_error

bilby = pytest.importorskip("bilby")


class Toy(bilby.Likelihood):
    calls = 0

    def log_likelihood(self, parameters=None):
        Toy.calls += 1
        assert parameters["a"] - parameters["b"] > parameters["gap"] - 1e-12
        difference = parameters["a"] - parameters["b"]
        return -0.5 * difference**2 + 40 * np.cos(2 * parameters["psi"])

    def noise_log_likelihood(self):
        return -3.0


def priors():
    prior = bilby.core.prior
    found = prior.PriorDict(conversion_function=lambda p: p | {"d": p["a"] - p["b"] - 1})
    found.update(a=prior.Gaussian(0, 1), b=prior.Gaussian(0, 1), gap=prior.DeltaFunction(1.0))
    found.update(psi=prior.Uniform(0, np.pi, boundary="periodic"), d=prior.Constraint(0, np.inf))
    return found


def run(folder, **options):
    return bilby.run_sampler(
        Toy(), priors(), "toy", str(folder), "smcdar", nlive=500, progress=False, **options
    )


def test_priors_constraints_boundaries_and_the_result(tmp_path):
    run(tmp_path, seed=1)
    result, sd = bilby.read_in_result(outdir=str(tmp_path), label="toy"), (2 / 3) ** 0.5
    truth = np.log(stats.norm.sf(1 / sd) / stats.norm.sf(2**-0.5) / 3**0.5 * special.i0(40))
    assert_within_error((result.log_evidence - truth) / result.log_evidence_err, 1)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 3)
    posterior = result.posterior
    assert_within_error((np.mean(posterior["psi"] > np.pi / 2) - 0.5) / 0.5, 250)
    exact = stats.truncnorm(1 / sd, np.inf, 0, sd)
    assert_within_error(
        ((posterior["a"] - posterior["b"]).mean() - exact.mean()) / exact.std(), 250
    )
    assert posterior["log_likelihood"][0] == pytest.approx(
        Toy().log_likelihood_ratio(dict(posterior.iloc[0]))
    )
    assert result.meta_data["smcdar"]["status"] == "complete"


@pytest.mark.filterwarnings("ignore:The run stopped at")
def test_it_resumes_with_its_seed_and_on_a_pool(tmp_path):
    with pytest.raises(SamplingError, match="max_evaluations"):
        run(tmp_path / "parts", seed=2, max_evaluations=800)
    resumed, whole = run(tmp_path / "parts", npool=2), run(tmp_path / "whole", sampling_seed=2)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert resumed.num_likelihood_evaluations == whole.num_likelihood_evaluations


class Evicted(Near):
    """It gets bilby_pipe's alarm at one of its calls."""

    def __init__(self, at_call=None):
        super().__init__(x=(0, 1))
        self.calls, self.at_call = 0, at_call

    def log_likelihood(self, parameters=None):
        self.calls += 1
        if self.calls == self.at_call:
            signal.raise_signal(signal.SIGALRM)
        return super().log_likelihood(parameters)


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="there is no alarm")
def test_a_job_of_bilby_pipe_starts_is_evicted_and_resumes(tmp_path):
    def job(folder, likelihood, seed, **options):
        # bilby_pipe's defaults, most of which are for dynesty.
        options |= {"naccept": 60, "sample": "acceptance-walk", "check_point_delta_t": 1800}
        options |= {"nlive": 50, "method": "mh", "progress": False, "sampling_seed": seed}
        priors = {"x": bilby.prior.Uniform(-50, 50)}
        return bilby.run_sampler(
            likelihood, priors, "a", str(folder), "smcdar", exit_code=77, save="hdf5", **options
        )

    files, _ = bilby.core.sampler.get_sampler_class("smcdar").get_expected_outputs(tmp_path, "a")
    for name in (*files, tmp_path / "a_result.hdf5"):
        Path(name).touch()
    for seed, at_call in [(1, 3), (2, 120), (3, 60)]:  # the first is during the check
        with pytest.raises(SystemExit) as stop:
            job(tmp_path, Evicted(at_call), seed)
        assert stop.value.code == 77
    resumed, whole = job(tmp_path, Evicted(), 4), job(tmp_path / "whole", Evicted(), 2)
    np.testing.assert_array_equal(resumed.samples, whole.samples)

    (tmp_path / "a_result.hdf5").unlink()  # as if it were evicted before it had saved
    finished = job(tmp_path, Evicted(), 5)
    np.testing.assert_array_equal(finished.samples, whole.samples)
    assert finished.sampler_kwargs["seed"] == 2
    (tmp_path / "a_result.hdf5").unlink()
    assert job(tmp_path, Evicted(), 5, resume=False).log_evidence != whole.log_evidence


def test_a_run_leaves_the_process_and_the_priors_as_they_were(tmp_path):
    priors, likelihood, _ = two_joint_priors_and_a_child(np.random.default_rng(0))
    priors["width"].sample()  # as bilby does with what is fixed

    def state():
        return repr(
            [
                [vars(each) for each in (*priors.values(), priors["a"].dist)],
                (bilby.core.utils.random.rng.bit_generator.state, np.random.get_state()),
                [signal.getsignal(number) for number in signal.valid_signals()],
                (bilby.core.utils.logger.level, logging.root.handlers, jax.config.jax_enable_x64),
            ]
        )

    before = state()
    bilby_runs.run(likelihood, priors, tmp_path, nlive=100, method="mh")
    assert state() == before


def test_a_saved_result_that_was_never_checked_warns(tmp_path):
    def again():
        priors = bilby.prior.ConditionalPriorDict({"x": bilby.prior.Uniform(-50, 50)})
        return bilby_runs.run(Evicted(), priors, tmp_path, nlive=50, method="mh", save=True)

    again()
    result = again()
    del result.meta_data["smcdar"]["is_checked"]
    result.save_to_file(overwrite=True)
    with pytest.warns(SmcWarning, match="clean=True"):
        again()
