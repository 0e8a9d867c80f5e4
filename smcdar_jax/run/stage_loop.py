"""The stage loop that every method shares. The route says what a stage does."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from smcdar_jax.core.particles import distinct_share
from smcdar_jax.kernels.stage import Context, Place, Route, Step, stalled
from smcdar_jax.modelling.parameters import Parameters
from smcdar_jax.results.records import Stage


@dataclass
class Run:
    """A method's parts, and how far they have come."""

    context: Context
    route: Route
    parameters: Parameters
    alerts: list[str]  # warnings that were given on the way
    prior_error: float = 0.0  # in the log of the share of the prior that a constraint allows
    stages: list[Stage] = field(default_factory=list)

    @cached_property
    def place(self) -> Place:
        """The first draws, made when they are first needed; each stage then replaces them."""
        return self.route.begin()

    @property
    def is_finished(self) -> bool:
        return self.route.is_finished(self.place)

    def begin_stage(self) -> None:
        if len(self.stages) >= self.context.method.max_stages:
            raise stalled(self.place.target.powers, f" after {len(self.stages)} stages")
        ledger = self.context.ledger
        self._counted = ledger.num_full, ledger.num_surrogate
        ledger.begin_stage()

    def end_stage(self, step: Step) -> Stage:
        self.place, ledger = step.place, self.context.ledger
        population, target, evidence = step.place
        ledger.absorb()
        ledger.take_late_runs()
        ledger.retain(population.position)
        num_full = ledger.num_full - self._counted[0]
        num_surrogate = ledger.num_surrogate - self._counted[1]
        stage = Stage(
            temperature=target.powers.likelihood,
            surrogate_temperature=target.powers.surrogate,
            num_particles=len(population.position),
            ess=step.ess,
            distinct=step.distinct or distinct_share(population.position),
            log_evidence=evidence.log_evidence,
            num_full_evaluations=num_full,
            num_surrogate_evaluations=num_surrogate,
            cost=num_full + num_surrogate / self.context.cost_ratio,
            **step.moves._asdict(),
        )
        self.stages.append(stage)
        if self.context.method.cost_ratio == "measure" and ledger.observed_cost_ratio > 0:
            self.context.cost_ratio = ledger.observed_cost_ratio
        return stage


def run_stages(run: Run) -> Iterator[Stage]:
    """Advance to the end of the route, pausing after each stage."""
    while not run.is_finished:
        run.begin_stage()
        yield run.end_stage(run.route.advance(run.place))
