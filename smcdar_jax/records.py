"""What a run records about itself."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

# "complete": the exact posterior. "approximate": a surrogate-only run, as asked for.
# "budget_exhausted": stopped by `max_evaluations` before it reached the posterior.
Status = Literal["complete", "approximate", "budget_exhausted"]


@dataclass(frozen=True)
class Stage:
    """One round of reweighting, resampling and mutation.

    Its target is prior × surrogate^`surrogate_temperature` × likelihood^`temperature`.
    """

    temperature: float
    surrogate_temperature: float
    num_particles: int
    ess: float  # of the weights, before resampling
    step_size: float
    num_cycles: int
    screen_acceptance: float  # share of proposals that passed the screen; 1 without a screen
    second_acceptance: float  # share of those that the target then accepted
    acceptance: float  # share of all proposals accepted
    moved: float  # share of particles that really moved
    distinct: float  # share of distinct particles afterwards
    num_modes: int
    log_evidence: float  # running estimate along the path
    num_full_evaluations: int  # in this stage
    num_surrogate_evaluations: int  # in this stage
    cost: float  # in full evaluations: full + surrogate / cost ratio


@dataclass(frozen=True)
class SurrogateFit:
    """Log-likelihoods at the final particles, each known up to a constant."""

    full: np.ndarray
    raw: np.ndarray | None  # the user's surrogate; None if there is none
    calibrated: np.ndarray | None  # what the screen used; None if nothing was calibrated
