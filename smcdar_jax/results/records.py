"""What a run records about itself."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from smcdar_jax.evaluation.codec import Codec
from smcdar_jax.evaluation.layout import unpack

# "complete": the exact posterior. "emulated": the emulator's, since `budget` could not confirm it.
# "approximate": a surrogate-only run, as asked for. "budget_exhausted": stopped by
# `max_evaluations` before it reached the posterior. "failed": a run of `sample_many` that raised.
Status = Literal["complete", "emulated", "approximate", "budget_exhausted", "failed"]
# Why these have no posterior and no evidence, and what to do.
UNFINISHED = {
    "budget_exhausted": "it stopped at max_evaluations. Run it again with a larger one",
    "failed": "it failed. Mend what its diagnostics name",
}
OPTIMA_COLUMNS = ("log_likelihood", "num_climbs")  # after the parameters
FAR_COST_RATIO = 10.0  # the factor from which an observed cost ratio is far from the assumed one


def _least_share_hit(num_draws: int) -> float:
    """The smallest share that so many draws hit nine times in ten."""
    return 1 - 0.1 ** (1 / num_draws)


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


@dataclass(frozen=True)
class EmulationTest:
    """How the final emulator did on evaluations that it had not seen."""

    limit: ClassVar[float] = 0.3
    reach: ClassVar[float] = 1.0  # from here up, so few draws cannot measure what it does
    size: int
    error: float  # the typical size of its error in log-likelihood
    num_impossible: int = 0  # of the tested draws

    @property
    def is_measured(self) -> bool:
        """Whether the test can say how far off the evidence is."""
        return self.error < self.reach

    @property
    def unseen_share(self) -> float:
        """The share of the draws that a test of this size misses one time in ten."""
        return _least_share_hit(max(self.size, 1))

    @property
    def passed(self) -> bool:
        return self.error <= self.limit


@dataclass(frozen=True, eq=False)
class Climbs:
    """Where the climbs ended, with the optima on the leading axis and the best first."""

    parameters: dict[str, np.ndarray]  # in natural units
    log_likelihood: np.ndarray
    num_climbs: np.ndarray
    num_at_best: int  # of the climbs, those that reached the best optimum or one as good


@dataclass(frozen=True, eq=False, repr=False)
class KeptEvaluations:
    """The full evaluations of a run, with the points on the leading axis."""

    parameters: dict[str, np.ndarray]  # the sampled ones, in natural units
    log_likelihood: np.ndarray
    output_codes: np.ndarray | None = None
    codec: Codec | None = None
    is_design: bool = False  # if no run chose them, so that they may be far from the posterior

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __repr__(self) -> str:
        return f"KeptEvaluations({len(self):,} points)"

    @property
    def outputs(self) -> Any:
        """A forward model's outputs; None for any other model."""
        return self.decoded(self.output_codes)

    def decoded(self, codes: np.ndarray | None) -> Any:
        if codes is None or self.codec is None:
            return None
        return unpack(self.codec.decode(codes), self.codec.layout)


class Observations(Protocol):
    """The observed sites of another package's model."""

    space: Any  # whose `dims` name their axes

    def pointwise(
        self, draws: dict[str, np.ndarray], totals: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """Each one's log-likelihood at draws, whose `totals` the run may have found."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunRecord:
    """The contents of a `Result`, which is all that its tables, plots and files need."""

    particles: dict[str, np.ndarray]
    status: Status
    log_evidence: float  # NaN if the budget ran out; the surrogate's if approximate
    log_evidence_se: float  # the whole error bar; inf if the evidence is unknown
    log_evidence_allowance: float = float("nan")  # its part for bias; NaN if it was not recorded
    num_full_evaluations: int
    num_surrogate_evaluations: int
    stages: tuple[Stage, ...]
    method: str  # the preset's name, or "custom"
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)  # plain JSON values
    log_likelihood: np.ndarray | None = None  # at each particle; None if never evaluated
    families: np.ndarray | None = None  # numbers that are close for particles of close descent
    surrogate_fit: SurrogateFit | None = None
    diagnostics: tuple[str, ...] = ()  # the run's warnings; empty for a healthy run
    notes: tuple[str, ...] = ()  # the model's, such as the scale of its parameters
    num_gradient_evaluations: int = 0  # of the full ones, those that came with a gradient
    gradient_fault: str = ""  # why a gradient that was tried was not used
    num_nan_evaluations: int = 0
    num_failed_evaluations: int = 0
    num_reused_evaluations: int = 0  # of an earlier run, which are not among the full ones
    num_given_up: int = 0  # runs that a study went on without
    given_up_share: float = 0.0  # of the samples, that rests on the emulator in their place
    num_rounds: int = 0  # batches of full evaluations, each of which waited for the last
    likelihood_noise: float = 0.0  # the sd of repeated calls of a black box
    ancestral_ess: float = float("nan")  # from the spread between families, or between chains
    pareto_k: float = float("nan")  # the shape of the tail of the final weights, if there are any
    search_draws: int = 0  # of the prior, at which the likelihood ran; 0 if none, or not recorded
    observed_cost_ratio: float = float("nan")  # seconds a full evaluation / a surrogate one
    assumed_cost_ratio: float = float("nan")  # what the run planned with
    seconds: float = float("nan")  # wall time
    function_seconds: float = float("nan")  # the part spent evaluating the user's functions
    emulation_test: EmulationTest | None = None
    dims: dict[str, list[str | None]] = field(default_factory=dict)  # the names of axes
    coords: dict[str, list[Any]] = field(default_factory=dict)  # the labels along them
    periods: dict[str, tuple[float, float]] = field(default_factory=dict)  # the ends, by label
    evaluations: KeptEvaluations | None = None
    climbs: Climbs | None = None
    output_codes: np.ndarray | None = None  # at each particle, for the evaluations' codec
    observations: Observations | None = None  # in this process only

    def __getstate__(self) -> dict[str, Any]:
        """A model need not be picklable."""
        return vars(self) | {"observations": None}

    @property
    def num_particles(self) -> int:
        """The number of draws."""
        return next((len(draws) for draws in self.particles.values()), 0)

    @property
    def log_evidence_mc_error(self) -> float:
        """The part of the error bar that is Monte Carlo error. The two add in quadrature."""
        whole, allowance = self.log_evidence_se, np.nan_to_num(self.log_evidence_allowance)
        return whole if math.isinf(whole) else math.sqrt(max(whole**2 - allowance**2, 0))

    @property
    def search_share(self) -> float:
        """The smallest share of the prior that the search would hit nine times in ten."""
        return _least_share_hit(self.search_draws) if self.search_draws else float("nan")
