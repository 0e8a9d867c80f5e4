"""The outcome of a run."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smcdar_jax.errors import SmcWarning
from smcdar_jax.records import Stage, Status, SurrogateFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Samples, evidence and the record of a run."""

    particles: dict[str, np.ndarray]
    status: Status
    log_evidence: float  # NaN if the budget ran out; the surrogate's if approximate
    log_evidence_se: float
    num_full_evaluations: int
    num_surrogate_evaluations: int
    stages: tuple[Stage, ...]
    method: str  # the preset's name, or "custom"
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)  # plain JSON values
    log_likelihood: np.ndarray | None = None  # at each particle; None if never evaluated
    surrogate_fit: SurrogateFit | None = None
    diagnostics: tuple[str, ...] = ()  # the run's warnings; empty for a healthy run
    num_nan_evaluations: int = 0
    num_failed_evaluations: int = 0
    observed_cost_ratio: float = float("nan")  # seconds a full evaluation / a surrogate one
    seconds: float = float("nan")  # wall time
    function_seconds: float = float("nan")  # the part spent evaluating the user's functions

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Equally weighted draws in natural units, with the particles on the leading axis."""
        if self.status == "budget_exhausted":
            warnings.warn(
                "These particles are not the posterior: the run stopped at max_evaluations. "
                "Run it again with a larger budget.",
                SmcWarning,
                stacklevel=2,
            )
        return self.particles
