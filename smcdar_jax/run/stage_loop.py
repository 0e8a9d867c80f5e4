"""The stage loop that every method shares. The route says what a stage does."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from smcdar_jax.core.particles import distinct_share
from smcdar_jax.kernels.stage import Place, Route, Workshop, stalled
from smcdar_jax.results.records import Stage


@dataclass
class Run:
    """A method's parts, and how far they have come."""

    workshop: Workshop
    route: Route
    place: Place
    alerts: list[str]  # warnings that were given on the way
    prior_error: float = 0.0  # in the log of the share of the prior that a constraint allows
    stages: list[Stage] = field(default_factory=list)

    @property
    def is_finished(self) -> bool:
        return self.route.is_finished(self.place)


def run_stages(run: Run) -> Iterator[Stage]:
    """Advance to the end of the route, pausing after each stage."""
    ledger = run.workshop.ledger
    while not run.is_finished:
        if len(run.stages) >= run.workshop.method.max_stages:
            raise stalled(run.place.target.powers, f" after {len(run.stages)} stages")
        full_before, surrogate_before = ledger.num_full, ledger.num_surrogate
        ledger.begin_stage()
        run.place, ess, moves = run.route.advance(run.place)
        population, target, evidence = run.place
        ledger.retain(population.position)
        num_full = ledger.num_full - full_before
        num_surrogate = ledger.num_surrogate - surrogate_before
        run.stages.append(
            Stage(
                temperature=target.powers.likelihood,
                surrogate_temperature=target.powers.surrogate,
                num_particles=len(population.position),
                ess=ess,
                distinct=distinct_share(population.position),
                log_evidence=evidence.log_evidence,
                num_full_evaluations=num_full,
                num_surrogate_evaluations=num_surrogate,
                cost=num_full + num_surrogate / run.workshop.cost_ratio,
                **moves._asdict(),
            )
        )
        yield run.stages[-1]
