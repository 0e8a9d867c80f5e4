"""What the last phase of a run knows, beyond its particles."""

from typing import NamedTuple

import numpy as np

from smcdar_jax.core.evidence import Estimate
from smcdar_jax.results.records import EmulationTest


class Ending(NamedTuple):
    evidence: Estimate  # its error bar includes the allowance
    allowance: float  # for bias
    doubts: list[str]
    emulation_test: EmulationTest | None = None  # if the likelihood has not confirmed the draws
    output_codes: np.ndarray | None = None  # at those, unless the proposal has them
    ess: float = np.nan  # of the worst parameter's mean, where draws of one chain are alike
    pareto_k: float = np.nan  # of importance weights
