"""What the stage loop needs from a mutation step, and what it gives to one."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from smcdar_jax.core.covariance import Cloud
from smcdar_jax.core.evidence import Estimate
from smcdar_jax.core.particles import BaseDensities, Population, Target
from smcdar_jax.evaluation.ledger import Ledger

FIT_POINTS = 500  # final particles at which the result compares surrogate and likelihood


@dataclass
class Workshop:
    """What the parts of one run share."""

    base: BaseDensities
    ledger: Ledger
    generator: np.random.Generator
    cost_ratio: float  # ρ; it changes between stages only when it is measured


class Resampled(NamedTuple):
    """The particles that a mutation starts from."""

    population: Population
    parents: np.ndarray
    weighted: Cloud  # the same distribution before resampling


class Moves(NamedTuple):
    """What a mutation did; the fields are those of `Stage`."""

    step_size: float
    num_cycles: int
    screen_acceptance: float
    second_acceptance: float
    acceptance: float
    moved: float
    num_modes: int


class Findings(NamedTuple):
    """What a mutator learnt at the posterior, beyond the particles."""

    evidence: Estimate | None = None  # sharper than the path's
    calibrated: np.ndarray | None = None  # the screen's log-likelihood at the first particles
    importance_ess: float | None = None  # of the evidence's weights, as a share of their number
    surrogate_ignored: bool = False
    settled: bool = True  # False if the particles were still drifting at the end
    least_travel: float = np.inf  # a stage's mean accepted squared jump over the usual threshold


class Mutator(Protocol):
    # Everything carried between stages, as arrays and JSON scalars, for the checkpoint.
    memory: dict[str, Any]
    findings: Findings

    def __call__(self, start: Resampled, target: Target) -> tuple[Population, Moves]:
        """Move the particles, leaving the target invariant."""
        ...
