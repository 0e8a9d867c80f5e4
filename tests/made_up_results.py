"""Results built from NumPy draws, for tests that need no sampler."""

import numpy as np

from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.layout import Field
from smcdar_jax.results.records import EmulationTest, KeptEvaluations, Stage, SurrogateFit
from smcdar_jax.results.result import Result


def make_stage(temperature, surrogate_temperature=0.0, full=900, size=400):
    return Stage(
        temperature=temperature,
        surrogate_temperature=surrogate_temperature,
        num_particles=size,
        ess=0.51 * size,
        step_size=0.7,
        num_cycles=5,
        screen_acceptance=0.4,
        second_acceptance=0.75,
        acceptance=0.3,
        moved=0.85,
        distinct=0.93,
        num_modes=1,
        log_evidence=-12.0 * temperature,
        num_full_evaluations=full,
        num_surrogate_evaluations=2000,
        cost=full + 200.0,
    )


def make_result(seed=0, size=400, **changes):
    generator = np.random.default_rng(seed)
    full = -generator.chisquare(4, size) / 2 - 100
    values = {
        "particles": {
            "sigma": generator.gamma(20, 0.05, size),
            "ar": generator.normal([0.5, -0.2], 0.03, (size, 2)),
            "ma": np.empty((size, 0)),
            "L": generator.normal(size=(size, 2, 2)),
        },
        "status": "complete",
        "log_evidence": -123.456,
        "log_evidence_se": 0.08,
        "num_full_evaluations": 3100,
        "num_surrogate_evaluations": 8400,
        "stages": (make_stage(0.0, 0.1, full=0), *map(make_stage, [0.003, 0.2, 1.0])),
        "method": "auto",
        "seed": seed,
        "settings": {"ess_fraction": 0.5, "step_sizes": [0.1, 1.0], "cost_ratio": None},
        "log_likelihood": full,
        "surrogate_fit": SurrogateFit(
            full=full[:50],
            raw=0.7 * full[:50] + generator.normal(size=50)[:size],
            calibrated=full[:50] + 0.1 * generator.normal(size=50)[:size],
        ),
        "seconds": 12.5,
        "function_seconds": 10.0,
    }
    values |= changes
    count = len(next(iter(values["particles"].values())))
    return Result(**{"families": np.arange(count) % 7} | values)


def make_emulated():
    """With all that format 2 added. It draws nothing at random."""
    ramp, layout = np.arange(6) / 7, [Field("a/b", [2]), Field("c", [])]
    codec = Codec(layout, np.eye(3)[:2], np.array([1.0, 2.0, 3.0]), 1e-9)
    return make_result(
        particles={"phase": ramp, "means": np.stack([ramp, -ramp], axis=1)},
        status="emulated",
        log_likelihood=None,
        surrogate_fit=None,
        emulation_test=EmulationTest(30, 0.125),
        periods={"phase": (0.0, 1.0)},
        dims={"means": ["site"]},
        coords={"site": ["north", "<south>"]},
        evaluations=KeptEvaluations({"phase": ramp[:4]}, -ramp[:4], np.eye(4)[:, :2], codec),
        output_codes=np.stack([ramp, ramp], axis=1),
        num_rounds=7,
    )


def make_unfinished():
    return make_result(
        status="budget_exhausted",
        log_evidence=np.nan,
        log_evidence_se=np.nan,
        stages=(),
        log_likelihood=None,
        surrogate_fit=None,
    )


def make_awkward():
    """Every name and type that a file format might trip over. It draws nothing at random."""
    ramp = np.arange(6) / 7
    names = ["z/b", "z_b", "draw", "chain", "stages", "point", "σ²", "e\u0301", "\xe9", "", " a "]
    names += ["_FillValue", "v_dim_0", "$\\bad{$ <b>", "line\nbreak\0", ".", "n" * 300, "sample"]
    particles = {name: ramp + index for index, name in enumerate(names)} | {
        "v": np.stack([ramp, -ramp], axis=1),
        "v[0]": ramp + 100,
        "none": np.empty((6, 0, 3)),
        "flag": ramp > 0.3,
        "count": np.arange(6) + 2**62,
        "half": ramp.astype(np.float16),
        "root": ramp + 2j * ramp,
        "odd": np.array([np.nan, np.inf, -np.inf, -0.0, 5e-324, 9.969209968386869e36]),
    }
    return make_result(
        particles=particles,
        log_likelihood=-ramp,
        surrogate_fit=SurrogateFit(full=-ramp[:4], raw=None, calibrated=ramp[:4]),
        diagnostics=("Failed at <script>\nx = 1\0", "Zweite Warnung: größer"),
        seed=2**100 + 1,
        num_nan_evaluations=3,
    )
