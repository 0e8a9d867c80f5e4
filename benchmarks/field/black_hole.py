"""A merger of black holes with aligned spins, in two detectors' simulated noise, through bilby.

It needs ".[bilby]", lalsuite and gwpy. With phase and distance marginalised, as users run it, nine
parameters are sampled, and bilby first builds a table in about two minutes. Otherwise all 11 are.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import Sine, Uniform
from scipy import special, stats
from sklearn.mixture import GaussianMixture

from benchmarks.records import Record, Records, parser, print_table

TRIGGER = 1126259642.413
INJECTION = {
    **{"chirp_mass": 28.1, "mass_ratio": 0.8, "chi_1": 0.2, "chi_2": -0.1},
    **{"luminosity_distance": 1300.0, "theta_jn": 0.4, "psi": 2.659, "phase": 1.3},
    **{"ra": 1.375, "dec": -1.2108, "geocent_time": TRIGGER},
}
SETTINGS: dict[str, dict[str, Any]] = {
    "smcdar": {"nlive": 1000, "progress": False},
    # Far lighter than bilby's defaults, which have 1,000 live points.
    "dynesty": {"nlive": 250, "sample": "acceptance-walk", "naccept": 20, "check_point": False},
}
HEADER = (
    *("Parameters", "Sampler", "Evaluations", "Log Bayes factor", "Worst mean, in sds"),
    *("sd ratios", "Seconds", "Warnings"),
)
_SECONDS, _RATE = 4, 1024
_COMPONENTS, _REFITS, _WIDE_SHARE = 40, 4, 0.15  # of the reference's proposal


class Counted(bilby.gw.GravitationalWaveTransient):
    calls = 0

    def log_likelihood_ratio(self, parameters: Any = None) -> float:
        Counted.calls += 1
        return super().log_likelihood_ratio(parameters)


@cache
def problem(is_marginalised: bool, folder: Path) -> tuple[Counted, Any]:
    """`folder` keeps bilby's table."""
    bilby.core.utils.random.seed(88170235)
    frequencies = {"reference_frequency": 20.0, "minimum_frequency": 20.0}
    waveforms = bilby.gw.WaveformGenerator(
        _SECONDS,
        _RATE,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomD", **frequencies},
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    detectors.set_strain_data_from_power_spectral_densities(_RATE, _SECONDS, TRIGGER - 2)
    detectors.inject_signal(waveform_generator=waveforms, parameters=dict(INJECTION))
    priors, window = bilby.gw.prior.BBHPriorDict(aligned_spin=True), (TRIGGER - 0.1, TRIGGER + 0.1)
    if not is_marginalised:
        priors["geocent_time"] = Uniform(*window)
        return Counted(detectors, waveforms), priors
    del priors["ra"], priors["dec"]
    priors["zenith"], priors["H1_time"] = Sine(), Uniform(*window)
    priors["azimuth"] = Uniform(0, 2 * np.pi, boundary="periodic")
    likelihood = Counted(
        detectors,
        waveforms,
        priors=priors,
        phase_marginalization=True,
        distance_marginalization=True,
        distance_marginalization_lookup_table=str(folder / "distances.npz"),
        reference_frame="H1L1",
        time_reference="H1",
    )
    return likelihood, priors


def run(likelihood: Counted, priors: Any, sampler: str, seed: int) -> Record:
    Counted.calls, start = 0, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = bilby.run_sampler(
            likelihood, priors, "run", folder, sampler, save=False, seed=seed, **SETTINGS[sampler]
        )
    return {
        "calls": Counted.calls,
        "evidence": [result.log_bayes_factor, result.log_evidence_err],
        "samples": {key: result.posterior[key].to_numpy() for key in result.search_parameter_keys},
        "seconds": time.perf_counter() - start,
        "warnings": result.meta_data.get("smcdar", {}).get("diagnostics", []),
    }


def reference(likelihood: Counted, priors: Any, runs: list[Record], count: int) -> Record:
    """Adaptive importance sampling, in normal scores of the prior. The runs only start it off."""
    keys, generator = list(runs[0]["samples"]), np.random.default_rng(0)
    priors.convert_floats_to_delta_functions()
    fixed = {key: priors[key].peak for key in priors.fixed_keys}
    pooled = {key: np.concatenate([each["samples"][key] for each in runs]) for key in keys}
    pilot = stats.norm.ppf([priors[key].cdf(pooled[key]).clip(1e-9, 1 - 1e-9) for key in keys]).T
    for size in [count // (2 * _REFITS)] * _REFITS + [count // 2]:
        scores, log_proposal = _draws_around(pilot, size, generator)
        cube = stats.norm.cdf(scores).clip(1e-12, 1 - 1e-12)
        draws = {key: priors[key].rescale(at) for key, at in zip(keys, cube.T, strict=True)}
        values = np.full(size, -np.inf)
        for row in np.flatnonzero(priors.evaluate_constraints(dict(draws))):
            point = fixed | {key: draws[key][row] for key in keys}
            values[row] = likelihood.log_likelihood_ratio(point)
        log_weights = values + stats.norm.logpdf(scores).sum(axis=1) - log_proposal
        weights = special.softmax(log_weights)
        # Flattened weights keep the tails, and let no one draw decide the next fit.
        found = generator.choice(scores, 5000, p=special.softmax(0.7 * log_weights))
        pilot = np.vstack([pilot, found])
    means = {key: weights @ draws[key] for key in keys}
    allowed = np.mean(priors.evaluate_constraints(priors.sample_subset(keys, 100_000)))
    log_evidence = special.logsumexp(log_weights) - np.log(size * allowed)
    return {
        "moments": {
            k: [mean, (weights @ (draws[k] - mean) ** 2) ** 0.5] for k, mean in means.items()
        },
        "evidence": [log_evidence, (weights @ weights - 1 / size) ** 0.5],
        "effective_size": 1 / (weights @ weights),
    }


def _draws_around(
    pilot: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """With their log density."""
    centre, spread = pilot.mean(axis=0), pilot.std(axis=0)
    fit = GaussianMixture(_COMPONENTS, reg_covar=1e-5, random_state=0, max_iter=40)
    fit.fit((pilot - centre) / spread)
    parts = [
        stats.multivariate_t(mean, widening * covariance, df=8)
        for widening in (1, 3)
        for mean, covariance in zip(fit.means_, fit.covariances_, strict=True)
    ]
    shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], fit.weights_).ravel()
    sizes = generator.multinomial(count, shares)
    draws = np.vstack([part.rvs(n, generator) for part, n in zip(parts, sizes, strict=True) if n])
    log_density = special.logsumexp([part.logpdf(draws) for part in parts], 0, shares[:, None])
    return centre + spread * draws, log_density - np.log(spread).sum()


def row(sampler: str, found: Record, truth: Record) -> list[str]:
    """On the parameters that it shares with the reference."""
    samples = found["samples"]
    errors, ratios = np.transpose(
        [
            [(np.mean(samples[key]) - mean) / sd, np.std(samples[key]) / sd]
            for key, (mean, sd) in truth["moments"].items()
            if key in samples
        ]
    )
    return [
        *(str(len(samples)), sampler, f"{found['calls']:,}"),
        *("{:.2f} ± {:.2f}".format(*found["evidence"]), f"{abs(errors).max():.2f}"),
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        *(f"{found['seconds']:.0f}", str(len(found["warnings"]))),
    ]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=3, help="for ours with 9; the rest run once")
    flags.add_argument("--samplers", nargs="+", choices=SETTINGS, default=["smcdar"])
    flags.add_argument("--parameters", type=int, nargs="+", choices=(9, 11), default=[9, 11])
    flags.add_argument("--reference-draws", type=int, default=300_000)
    options = flags.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    saved = Records(options, "black_hole")

    def runs(count: int, name: str) -> list[Record]:
        given, key = problem(count == 9, saved.folder), {"parameters": count, "sampler": name}
        seeds = range(options.seeds if (count, name) == (9, "smcdar") else 1)
        return [saved.get(key | {"seed": seed}, run, *given, name, seed) for seed in seeds]

    def rows() -> Iterator[list[str]]:
        # Importance sampling cannot follow the phase, and marginalising it changes nothing else.
        given, pilots = problem(True, saved.folder), runs(9, "smcdar")
        truth = saved.get({"parameters": 9}, reference, *given, pilots, options.reference_draws)
        label = f"The reference, worth {truth['effective_size']:,.0f} draws"
        yield ["9", label, "", "{:.2f} ± {:.2f}".format(*truth["evidence"]), *[""] * 4]
        for count, name in product(options.parameters, options.samplers):
            yield from (row(name, found, truth) for found in runs(count, name))

    print_table("A binary black hole", HEADER, rows())


if __name__ == "__main__":
    main()
