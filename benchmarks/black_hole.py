"""A binary black hole in two detectors' simulated noise, by our bilby plugin and by dynesty.

It needs ".[bilby]", lalsuite and gwpy.
"""

import tempfile
import time
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import Sine, Uniform

from benchmarks.records import Record, Records, parser, print_table

INJECTION = {
    **dict.fromkeys(("chi_1", "chi_2"), 0.0),
    **{"chirp_mass": 28.1, "mass_ratio": 0.8, "luminosity_distance": 2000.0, "theta_jn": 0.4},
    **{"phase": 1.3, "psi": 2.659, "ra": 1.375, "dec": -1.2108, "geocent_time": 1126259642.413},
}
SETTINGS: dict[str, dict[str, Any]] = {
    "smcdar": {"progress": False},
    # Far lighter than bilby's defaults, which have 1,000 live points.
    "dynesty": {"nlive": 250, "sample": "acceptance-walk", "naccept": 20, "check_point": False},
}
_SECONDS, _RATE = 2, 1024


class Counted(bilby.gw.GravitationalWaveTransient):
    calls = 0

    def log_likelihood_ratio(self, parameters: Any = None) -> float:
        Counted.calls += 1
        return super().log_likelihood_ratio(parameters)


def problem() -> tuple[Counted, Any]:
    bilby.core.utils.random.seed(0)
    waveforms = bilby.gw.WaveformGenerator(
        _SECONDS,
        _RATE,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomD", "reference_frequency": 50.0},
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    start = INJECTION["geocent_time"] - _SECONDS + 0.25
    detectors.set_strain_data_from_power_spectral_densities(_RATE, _SECONDS, start)
    detectors.inject_signal(waveform_generator=waveforms, parameters=dict(INJECTION))
    free = {
        "chirp_mass": Uniform(25, 31),
        "mass_ratio": Uniform(0.25, 1),
        "luminosity_distance": bilby.core.prior.PowerLaw(2, 200, 5000),
        "theta_jn": Sine(),
        "phase": Uniform(0, 2 * np.pi, boundary="periodic"),
        "psi": Uniform(0, np.pi, boundary="periodic"),
    }
    return Counted(detectors, waveforms), bilby.gw.prior.BBHPriorDict(INJECTION | free)


def run(sampler: str, seed: int) -> Record:
    likelihood, priors = problem()
    Counted.calls, start = 0, time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = bilby.run_sampler(
            likelihood, priors, "run", folder, sampler, save=False, seed=seed, **SETTINGS[sampler]
        )
    return {
        "calls": Counted.calls,
        "evidence": [result.log_bayes_factor, result.log_evidence_err],
        "samples": len(result.posterior),
        "mass": [result.posterior["chirp_mass"].mean(), result.posterior["chirp_mass"].std()],
        "seconds": time.perf_counter() - start,
        "warnings": result.meta_data.get("smcdar", {}).get("diagnostics", []),
    }


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--seeds", type=int, default=3, help="for ours; dynesty runs once")
    flags.add_argument("--samplers", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    options = flags.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    records, rows = Records(options, "black_hole"), []
    for sampler in options.samplers:
        for seed in range(options.seeds if sampler == "smcdar" else 1):
            found = records.get({"sampler": sampler, "seed": seed}, run, sampler, seed)
            estimates = ("{:.2f} ± {:.2f}".format(*found[name]) for name in ("evidence", "mass"))
            counts = (f"{found[name]:,.0f}" for name in ("calls", "samples", "seconds"))
            rows.append([sampler, *estimates, *counts, len(found["warnings"])])
    header = ("Log Bayes factor", "Chirp mass", "Evaluations", "Samples", "Seconds", "Warnings")
    print_table("A binary black hole", ("Sampler", *header), rows)


if __name__ == "__main__":
    main()
